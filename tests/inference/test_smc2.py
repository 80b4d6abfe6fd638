"""`smc2`, and a posterior's paths and forecasts, against closed forms and quadrature."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from sqmc_xp.inference.smc2.mixture import Mixture
from sqmc_xp.inference.smc2.population import Population
from tests.inference.problems import Factor, Offset, local_level, local_level_log_likelihood
from tests.inference.test_particle_mcmc import Window, interrupted_at
from tests.montecarlo import assert_agrees, replicates

Y = np.array([1.0, 2.5, 0.2, 1.9, 3.0, 0.7, 1.2, 2.2, 1.6, 0.9])
PRIOR = {"offset": stats.norm(0, 3)}


def evidence(y, prior_variance=9):
    return stats.multivariate_normal(cov=2 * np.eye(len(y)) + prior_variance).logpdf(y)


@pytest.mark.slow
def test_the_evidence_of_the_nile():
    y = sx.datasets.nile()
    prior = {"level": stats.lognorm(1.5, scale=1000), "noise": stats.invgamma(2, scale=10_000)}
    logs = np.meshgrid(np.arange(1, 12, 0.05), np.arange(7, 12, 0.025))
    level, noise = np.exp(logs)
    log_density = local_level_log_likelihood(y, level, noise) + sum(logs)
    log_density += prior["level"].logpdf(level) + prior["noise"].logpdf(noise)
    result = sx.smc2(local_level, y, prior, n_draws=500, seed=0)
    # Two sweeps of importance sampling, whose ESS is half, give an error of 1 / sqrt(2 * 500).
    exact = np.logaddexp.reduce(log_density.ravel()) + np.log(0.05 * 0.025)
    assert result.log_evidence == pytest.approx(exact, abs=4.5 / np.sqrt(1000))
    assert result.log_evidence_steps.sum() == pytest.approx(result.log_evidence)
    assert result.draws["level"].shape == (1, 500)


def test_each_steps_evidence_and_the_posterior():
    def estimates(seed):
        result = sx.smc2(Offset, Y, PRIOR, n_draws=150, seed=seed)
        draws, steps = result.draws["offset"], result.log_evidence_steps
        return {"mean": draws.mean(), "var": draws.var(), "ratio": np.exp(steps.cumsum() - exact)}

    exact, variance = [evidence(Y[:t]) for t in range(1, 11)], 1 / (1 / 9 + 5)
    answers = {"mean": variance * Y.sum() / 2, "var": variance, "ratio": np.ones(10)}
    assert_agrees(replicates(estimates, 12), answers)


@pytest.mark.slow
def test_on_every_backend_and_for_a_panel(backend):
    result = sx.smc2(Offset, sx.Panel({"a": Y[:2], "b": Y[2:3]}), PRIOR, n_draws=40, seed=0)
    assert result.log_evidence == pytest.approx(evidence(Y[:3]), abs=5 / np.sqrt(40))
    assert result.log_evidence_steps.shape == (2,)
    few = type(result)(**vars(result) | {"draws": {"offset": result.draws["offset"][:, :2]}})
    assert [each.paths.shape for each in few.sample_paths(3, seed=0).values()] == [
        (3, 2, 1),
        (3, 1, 1),
    ]
    assert few.forecast(2, seed=0)["b"].observations.mean.shape == (2, 1)


def test_mirror_images_get_a_half_each():
    y = 3 * stats.norm.ppf(np.random.default_rng(0).permutation(np.linspace(0.02, 0.98, 25)))
    result = sx.smc2(Factor, y, {"h": stats.norm(0, 5)}, seed=0)
    assert (result.draws["h"] > 0).mean() == pytest.approx(0.5, abs=5 * 0.5 / np.sqrt(500))


def test_a_first_observation_that_leaves_almost_nothing_of_the_prior():
    result = sx.smc2(Offset, Y[:2], {"offset": stats.norm(0, 1e5)}, n_draws=400, seed=0)
    exact = stats.norm.logpdf(Y[0], 0, 1e5) + stats.norm.logpdf(Y[1], Y[0], 2)
    assert result.log_evidence == pytest.approx(exact, abs=5 / np.sqrt(400))


def test_parameters_that_the_data_rule_out():
    y = np.r_[np.full(9, 0.5), 1.0]  # the last is past the first horizon
    result = sx.smc2(Window, y, {"offset": stats.uniform(-3, 6)}, n_draws=400, seed=0)
    exact = np.log(0.5 ** np.arange(1, 11) * np.r_[np.full(9, 2), 1.5] / 6)
    np.testing.assert_allclose(result.log_evidence_steps.cumsum(), exact, atol=5 / np.sqrt(400))
    assert 0 <= result.draws["offset"].min() < result.draws["offset"].max() <= 1.5
    with pytest.raises(sx.DegenerateWeightsError, match="t=1"):
        sx.smc2(Window, [0.0, 9.0], {"offset": stats.uniform(-1, 1.5)}, n_draws=20, seed=0)


@pytest.mark.slow
def test_it_raises_the_particles_or_says_that_they_are_too_few():
    problem = Offset, np.tile([3.5, -3.5], 8), PRIOR
    result = sx.smc2(*problem, n_draws=200, method="smc", seed=0)
    assert result.n_particles > 32
    assert result.log_evidence == pytest.approx(evidence(problem[1]), abs=5 * np.sqrt(2 / 200))
    with pytest.warns(RuntimeWarning, match="unreliable"):
        sx.smc2(*problem, n_draws=40, n_particles=1, method="smc", seed=0)


def test_ctrl_c_keeps_the_posterior_of_the_first_steps(monkeypatch):
    monkeypatch.setattr(Population, "_look_farther", interrupted_at(1, None))
    with pytest.warns(RuntimeWarning, match="first 8 steps"):
        result = sx.smc2(Offset, Y, PRIOR, n_draws=200, seed=0)
    assert result.interrupted
    assert result.log_evidence == pytest.approx(evidence(Y[:8]), abs=6 / np.sqrt(200))


def test_the_guess_draws_from_its_density():
    rng = np.random.default_rng(0)
    guess = Mixture.of(rng.normal(rng.choice([-4, 9], (300, 1)), 0.5), rng)
    grid = np.sinh(np.linspace(-7, 7, 8001))
    cdf = integrate.cumulative_trapezoid(np.exp(guess.log_density(grid[:, None])), grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-3)
    assert (
        stats.kstest(guess.draw(rng, 4000)[:, 0], lambda x: np.interp(x, grid, cdf)).pvalue > 1e-4
    )


@dataclass(frozen=True)
class Drifting(sx.StateSpaceModel):
    drift: float

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, t, x_prev):
        return dist.Normal(x_prev + self.drift, 0.5)

    def observation(self, t, x):
        return dist.Normal(x, 1.0)


@pytest.mark.parametrize("twist", [False, True])
def test_paths_and_forecasts_carry_the_parameters_uncertainty(twist):
    y = pd.Series([0.0, 1.5, 1.8], range(2001, 2004))
    # With the drift as a constant in the state, Kalman's smoother has the exact answers.
    whole = sx.models.LinearGaussian([[1, 1], [0, 1]], np.diag([0.25, 0]), [1, 0], 1, 0, np.eye(2))
    exact = sx.kalman_smoother(whole, np.r_[y, np.full(4, np.nan)])
    mean, var = exact.mean[:, 0], exact.var[:, 0]
    posterior = sx.pmmh(Drifting, y, {"drift": stats.norm()}, n_draws=250, twist=twist, seed=0)
    posterior = pickle.loads(pickle.dumps(posterior))
    paths, forecast = posterior.sample_paths(300, seed=0), posterior.forecast(4, seed=0)
    for result, rows, noise in ((paths, np.s_[:3], 0), (forecast.observations, np.s_[3:], 1)):
        # 256 draws of the drift, which are nearly independent
        assert (abs(result.mean[:, 0] - mean[rows]) < 5 * np.sqrt(var[rows] / 256)).all()
        np.testing.assert_allclose(result.var[:, 0], var[rows] + noise, rtol=5 * np.sqrt(2 / 256))
    assert list(forecast.states.to_dataframe().index) == [2004, 2005, 2006, 2007]


def test_an_observation_that_leaves_a_handful_of_draws_is_reported():
    with pytest.warns(RuntimeWarning, match=r"only \d draw"):
        sx.smc2(Window, [0.5], {"offset": stats.uniform(-32, 64)}, n_draws=64, seed=0)
