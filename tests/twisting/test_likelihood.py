"""The twisted likelihood: exact where it can be, unbiased always, and never a harm."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from tests import exact, plain
from tests.examples import Autoregression, Differenced, case
from tests.models.test_simulators import READINGS, TIMES, Diffusion
from tests.montecarlo import assert_unbiased

TREND = sx.models.LinearGaussian(
    F=[[1, 1, 0], [0, 1, 0], [0, 0, 1]],
    Q=np.diag([0, 0.01, 0]),
    H=[[1, 0, 1], [0, 1, 0]],
    R=np.diag([0.3, 1e-3]),
    mean0=0,
    cov0=100 * np.eye(3),
)


def with_gaps(n_steps):
    y = sx.simulate(TREND, n_steps, seed=0)[1]
    y[2:4], y[5:7, 0] = np.nan, np.nan
    return y


def test_it_is_kalmans_with_singular_noise_a_constant_and_gaps():
    y = with_gaps(60)
    expected = sx.kalman_smoother(TREND, y).log_likelihood
    assert sx.log_likelihood(TREND, y, seed=0) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["three_d", "differenced", "feynman_kac"])
def test_also_on_every_backend_and_where_the_potential_couples_states(backend, name):
    model, y, answers = case(name, 4)
    found = sx.log_likelihood(model, y, n_particles=16, seed=0)
    assert found == pytest.approx(
        answers["log_likelihood"], abs=1e-6 if backend.itemsize == 8 else 1e-3
    )


def test_and_for_a_linear_simulator():
    model = Diffusion(TIMES, longest=10.0)
    expected = model.kalman(READINGS)["log_likelihood"]
    assert sx.log_likelihood(model, READINGS, seed=0) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kind", [Autoregression, Differenced])
def test_each_row_and_series_of_a_batch_gets_its_own(kind):
    y, noises = case("autoregression", 9).y, [0.1, 1.0, 3.0]
    series, extra = [y, y[:6] + 1], {"H_prev": -0.8} if kind is Differenced else {}
    expected = [
        sum(kind(noise=s).exact(y, **extra)["log_likelihood"] for y in series) for s in noises
    ]
    found = sx.log_likelihoods(kind, sx.Panel(series), {"noise": noises}, n_particles=16, seed=0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


def volatility_by_quadrature(y, phi=0.96, sigma=0.18):
    return exact.quadrature(
        (-5, 8),
        len(y),
        stats.norm(-0.3, sigma / np.sqrt(1 - phi**2)).pdf,
        lambda x_prev, x: stats.norm.pdf(x, -0.3 + phi * (x_prev + 0.3), sigma),
        lambda t, x_prev, x: stats.norm.pdf(y[t], 0, np.exp(x / 2)),
    )


def crash():
    model = sx.models.StochasticVolatility(-0.3, 0.96, 0.18**2)
    y = sx.simulate(model, 120, seed=0)[1][:, 0]
    y[70] = -22.8
    return model, y


@pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")
def test_a_crash_that_defeats_the_plain_filter():
    model, y = crash()
    expected = volatility_by_quadrature(y)["log_likelihood"]
    assert sx.log_likelihood(model, y, seed=0) == pytest.approx(expected, abs=0.03)
    assert np.median([plain.log_likelihood(model, y, seed=k) for k in range(7)]) < expected - 1


@pytest.mark.slow
def test_learning_goes_on_until_a_crash_in_a_long_series_is_reached():
    y = sx.simulate(crash()[0], 1500, seed=0)[1]
    y[300] = -22.8
    model = sx.models.StochasticVolatility(-0.3, 0.87, 0.33**2)
    found = sx.log_likelihoods(lambda k: model, y, {"k": np.zeros(12)}, n_particles=32, seed=0)
    assert np.ptp(found) < 3  # their deviation is 0.2, and a twist that falls short loses 4 to 30


def test_it_is_unbiased_with_five_particles():
    def build(sigma):
        return sx.models.PoissonAR(0.0, 0.8, sigma)

    y = np.array([0, 7, 1, 0])
    expected = exact.quadrature(
        (-9, 6),
        len(y),
        stats.norm(0, 0.9 / 0.6).pdf,
        lambda x_prev, x: stats.norm.pdf(x, 0.8 * x_prev, 0.9),
        lambda t, x_prev, x: stats.poisson.pmf(y[t], np.exp(x)),
    )["log_likelihood"]
    found = sx.log_likelihoods(
        build, y, {"sigma": np.full(300, 0.9)}, n_particles=5, twist=True, seed=0
    )
    assert_unbiased(found, expected)
    assert found.var() < 0.2  # without a twist it is above 1


@dataclass(frozen=True)
class TwoModes(sx.StateSpaceModel):
    start: float = 0.3

    def initial(self):
        return dist.Normal(self.start, 2.0)

    def transition(self, t, x_prev):
        return dist.Normal(0.97 * x_prev, 0.4)

    def observation(self, t, x):
        return dist.Normal(abs(x), 0.3)


NEAR_THREE = 3 + 0.3 * np.sin(np.arange(15))


def test_a_twist_that_locks_onto_one_mode_is_refused_or_reported():
    for seed in range(4):
        found = sx.log_likelihood(TwoModes(), NEAR_THREE, seed=seed)
        assert found == plain.log_likelihood(TwoModes(), NEAR_THREE, seed=seed)
    with pytest.warns(sx.DegeneracyWarning, match="second mode"):
        locked = sx.log_likelihood(TwoModes(), NEAR_THREE, twist=True, seed=0)
    assert locked < found - 0.3


def test_rows_choose_for_themselves():
    params = {"start": [0.3, 6.5]}  # from the second, the other mode is out of reach
    found = sx.log_likelihoods(TwoModes, NEAR_THREE, params, seed=0)
    untwisted = plain.log_likelihoods(TwoModes, NEAR_THREE, params, seed=0)
    assert (found == untwisted).tolist() == [True, False]
    assert sx.log_likelihoods(TwoModes, NEAR_THREE, {"start": [0.3]}, seed=0)[0] == pytest.approx(
        found[0]
    )


@dataclass(frozen=True)
class Wavy(sx.StateSpaceModel):
    height: float

    def initial(self):
        return dist.Normal(1.0, 1.0)

    def transition(self, t, x_prev):
        return dist.Normal(0.8 * x_prev + self.height * sx.array_namespace(x_prev).sin(x_prev), 0.5)

    def observation(self, t, x):
        return dist.Poisson(sx.array_namespace(x).exp(x))


def test_a_linear_row_is_the_same_beside_a_nonlinear_one():
    alone, beside = (
        sx.log_likelihoods(Wavy, [3, 40, 22, 5], {"height": heights}, twist=True, seed=0)[0]
        for heights in ([0.0], [0.0, 0.3])
    )
    assert alone == pytest.approx(beside, abs=1e-9)


@pytest.mark.parametrize("y", [[3, 40, 22, 5], [900, 700, 0, 60]])
def test_counts_far_above_the_priors_level(y):
    expected = exact.quadrature(
        (-3, 8),
        len(y),
        stats.norm(1, 1).pdf,
        lambda x_prev, x: stats.norm.pdf(x, 0.8 * x_prev, 0.5),
        lambda t, x_prev, x: stats.poisson.pmf(y[t], np.exp(x)),
    )["log_likelihood"]
    for seed in range(4):
        assert sx.log_likelihood(Wavy(0.0), y, seed=seed) == pytest.approx(expected, abs=0.03)


def test_a_simulator_whose_later_steps_take_more_draws():
    times, y = np.array([0, 0.1, 1.0, 3.0]), READINGS[:4]
    model = Diffusion(times, longest=0.4)
    assert sx.log_likelihood(model, y, seed=0) == pytest.approx(
        model.kalman(y)["log_likelihood"], abs=1e-6
    )


class Cauchy(Autoregression):
    def observation(self, t, x):
        return dist.StudentT(1, x, 0.3)


class Bounded(Autoregression):
    def observation(self, t, x):
        return dist.Uniform(x - 1, x + 1)


@pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")
@pytest.mark.parametrize(
    "model",
    [sx.models.NonlinearGrowth(), case("chain", 2).model, Cauchy(), Bounded()],
    ids=lambda model: type(model).__name__,
)
def test_where_no_quadratic_fits_it_is_the_plain_filter(model):
    y = sx.simulate(model, 30, seed=0)[1]
    assert sx.log_likelihood(model, y, seed=0) == plain.log_likelihood(model, y, seed=0)


def test_impossible_data_and_faults_are_as_without_it():
    assert sx.log_likelihood(Bounded(), [4.0, 90.0, 4.0], seed=0) == -np.inf

    class Faulty(Autoregression):
        def observation(self, t, x):
            return dist.Normal(x, 1 - t / 4 + 0 * x)

    with pytest.raises(sx.ModelError, match="observation at t=4"):
        sx.log_likelihood(Faulty(), np.full(7, 4.0), seed=0)
    with pytest.raises(ValueError, match="twist must be 'auto', True or False"):
        sx.log_likelihood(Bounded(), [4.0], twist="yes")


def test_widening_cuts_the_variance_where_the_posterior_has_the_heavier_tail(monkeypatch):
    model = sx.models.PoissonAR(0, 0.8, 0.7)
    y = sx.simulate(model, 20, seed=0)[1]

    def spread():
        values = sx.log_likelihoods(lambda k: model, y, {"k": range(40)}, twist=True, seed=0)
        return stats.iqr(values)

    widened = spread()
    monkeypatch.setattr("sqmc_xp.twisting.choice._MOST_WIDENING", 1.0)
    assert widened < spread() / 1.3
