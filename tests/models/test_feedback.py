"""Models that take `y_prev`, and a model that changes between an online filter's updates."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from tests import exact, plain
from tests.examples import Autoregression, assert_exact
from tests.montecarlo import assert_agrees, replicates

pytestmark = pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")
Y = np.array([0.5, -0.8, np.nan, 0.9, 1.2, -0.3])


def or_zero(y_prev):
    xp = sx.array_namespace(y_prev)
    return xp.where(xp.isnan(y_prev), 0.0, y_prev)


@dataclass(frozen=True)
class Feedback(sx.StateSpaceModel):
    gain: float = -0.6

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, t, x_prev, y_prev):
        return dist.Normal(0.7 * x_prev + self.gain * or_zero(y_prev), 1.0)

    def observation(self, t, x, y_prev):
        return dist.Normal(x + 0.5 * or_zero(y_prev), 1.0)

    def marginal(self, t):
        return dist.Normal(0.0, 2.0)

    def reverse_transition(self, t, x_next):
        return dist.Normal(0.5 * x_next, 1.5)

    def exact(self, y):
        x, width = np.linspace(-9, 9, 301, retstep=True)
        before = np.nan_to_num(np.append(0, y))

        def fit(t):
            return 1.0 if np.isnan(y[t]) else stats.norm.pdf(y[t], x + 0.5 * before[t])

        def step(t):
            return stats.norm.pdf(x, 0.7 * x[:, None] + self.gain * before[t]) * width * fit(t)

        return exact.forward_backward(x, stats.norm.pdf(x) * width * fit(0), step, len(y))


class SimulatedFeedback(Feedback):
    def simulate_transition(self, t, x_prev, draw, y_prev):
        return draw(self.transition(t, x_prev, y_prev))


@pytest.mark.slow
def test_the_filter_and_the_smoothers_agree_with_quadrature(backend):
    assert_exact(Feedback(), Y, Feedback().exact(Y), n_runs=8)


def test_so_do_the_other_smoothers():
    smoothers = [lambda run, seed: sx.smooth_two_filter(run, seed=seed)]
    smoothers.append(lambda run, seed: sx.sample_paths(run, method="mcmc", seed=seed))
    assert_exact(Feedback(), Y, Feedback().exact(Y), smoothers=smoothers)


@pytest.mark.parametrize("kind", [Feedback, SimulatedFeedback])
def test_each_series_of_a_panel_feeds_back_its_own(kind):
    series, gains = [Y, Y[::-1], 2 * Y[:4]], [-0.6, 0.4]
    answers = [sum(kind(g).exact(y)["log_likelihood"] for y in series) for g in gains]
    found = replicates(
        lambda seed: {0: plain.log_likelihoods(kind, sx.Panel(series), {"gain": gains}, seed=seed)},
        10,
    )
    assert_agrees(found, {0: np.array(answers)})


@pytest.mark.parametrize("kind", [Feedback, SimulatedFeedback])
def test_a_forecast_feeds_back_each_particles_own_draw(kind):
    answers = Feedback().exact(Y)
    mean, cov = np.array([answers["mean"][-1, 0], Y[-1]]), np.diag([answers["var"][-1, 0], 0])
    move, moments = np.array([[0.7, -0.6], [0.7, -0.1]]), []
    for _ in range(4):
        mean, cov = move @ mean, move @ cov @ move.T + [[1, 1], [1, 2]]
        moments.append([*mean, *np.diag(cov), cov[0, 1] + mean.prod()])

    def estimates(seed):
        ahead = sx.forecast(sx.particle_filter(kind(), Y, seed=seed), 4, seed=seed)
        x, y = ahead.states, ahead.observations
        return {0: np.hstack([x.mean, y.mean, x.var, y.var, (x.particles * y.particles).mean(1)])}

    assert_agrees(replicates(estimates, 12), {0: np.array(moments)})


class TwoColumns(Feedback):
    swap = np.array([[0.0, 0.5], [-0.5, 0.0]])

    def transition(self, t, x_prev, y_prev):
        return dist.Normal(0.3 * or_zero(y_prev[..., 1:2]), 1.0)

    def observation(self, t, x, y_prev):
        return dist.Normal(x + or_zero(y_prev) @ self.swap, 1.0)


def test_simulate_finds_the_number_of_columns_and_feeds_them_back():
    x, y = sx.simulate(TwoColumns(), 600, seed=0)
    noise = np.hstack([x[1:] - 0.3 * y[:-1, 1:], y[1:] - x[1:] - y[:-1] @ TwoColumns.swap])
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-4
    assert np.abs(noise.T @ y[:-1] / np.linalg.norm(y[:-1], axis=0)).max() < 4.5


def test_the_online_filter_keeps_and_saves_it(tmp_path):
    y = np.array([[np.nan] * 2, [1, 2], [np.nan, 0.5], [np.nan] * 2, [0.3, -1], [2, 1]])
    run, online = sx.particle_filter(TwoColumns(), y, seed=0), sx.OnlineFilter(TwoColumns(), seed=0)
    for row, mean in zip(y, run.mean, strict=True):
        online.save(tmp_path / "filter.npz")
        online = sx.OnlineFilter.load(tmp_path / "filter.npz", TwoColumns())
        np.testing.assert_array_equal(
            online.update(None if np.isnan(row).all() else row).mean, mean
        )
    ours, theirs = (sx.forecast(each, 2, seed=0).observations.mean for each in (online, run))
    np.testing.assert_array_equal(ours, theirs)


def test_a_nan_that_is_not_handled_is_explained():
    class Careless(Feedback):
        def transition(self, t, x_prev, y_prev):
            return dist.Normal(x_prev + y_prev, 1.0)

    with pytest.raises(sx.ModelError, match=r"transition at t=3 .*y_prev holds NaN"):
        sx.particle_filter(Careless(), Y, seed=0)


def test_a_control_that_comes_with_each_update_is_a_covariate():
    @dataclass(frozen=True)
    class Planned(Autoregression):
        drifts: tuple = (0, 1.0, -2.0, -2.0, 0.5, 0.5)

        def transition(self, t, x_prev):
            return dist.Normal(self.rho * x_prev + self.drifts[t], 1.0)

    online, means = sx.OnlineFilter(Autoregression(), seed=0), []
    for y, drift in zip(Y, (None, 1.0, -2.0, None, 0.5, None), strict=True):
        means.append(online.update(y, model=drift and Autoregression(drift=drift)).mean)
    np.testing.assert_array_equal(means, sx.particle_filter(Planned(), Y, seed=0).mean)


class Dropping(Autoregression):
    def transition(self, t, x_prev):
        return dist.Normal(x_prev - x_prev.mean(axis=0), 1.0)


@pytest.mark.parametrize(
    ("model", "error", "words"),
    [
        (Autoregression, TypeError, "must be an instance"),
        (
            sx.models.BearingsOnly(),
            sx.ModelError,
            "length 1, but the new BearingsOnly has length 4",
        ),
        (Autoregression(noise=-1.0), sx.ModelError, "scale of Normal"),
        (Dropping(), sx.ModelError, "another arrangement"),
    ],
)
def test_a_refused_model_leaves_the_filter_as_it_was(model, error, words):
    online = sx.OnlineFilter(Autoregression(), seed=0)
    online.update(Y[0]), online.update(Y[1])
    with pytest.raises(error, match=words):
        online.update(1.0, model=model)
    expected = sx.particle_filter(Autoregression(), [Y[0], Y[1], 1.0], seed=0)
    assert online.update(1.0).log_likelihood == expected.log_likelihood


def test_a_static_method_gets_it_too():
    class Static(Feedback):
        @staticmethod
        def observation(t, x, y_prev=None):
            return Feedback().observation(t, x, y_prev)

    assert plain.log_likelihood(Static(), Y, seed=0) == plain.log_likelihood(Feedback(), Y, seed=0)
