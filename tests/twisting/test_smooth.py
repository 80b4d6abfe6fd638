"""`sx.smooth`, against exact answers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import sqmc_xp as sx
from benchmarks.real_series import VanDrivers
from sqmc_xp.backends import Backend
from tests import exact
from tests.examples import case, smoother_estimates
from tests.models.test_simulators import HOUSEHOLD, REPORTS, household_answers
from tests.montecarlo import assert_agrees, replicates
from tests.twisting.test_likelihood import (
    NEAR_THREE,
    TREND,
    TwoModes,
    crash,
    volatility_by_quadrature,
    with_gaps,
)


def assert_within_its_errors(result, answers):
    """The errors of all the steps together have enough degrees of freedom for a firm bound."""
    error = np.sqrt(np.mean((result.mean - answers["mean"]) ** 2 / answers["var"]))
    assert error < 5 * np.sqrt(np.mean(result.mc_error**2 / answers["var"])) < 0.2
    np.testing.assert_allclose(result.var, answers["var"], rtol=0.2)


def test_through_a_crash():
    model, y = crash()
    result, answers = sx.smooth(model, y, n_particles=256, seed=0), volatility_by_quadrature(y)
    assert result.twisted
    assert_within_its_errors(result, answers)
    assert result.log_likelihood == pytest.approx(answers["log_likelihood"], abs=0.03)


def test_a_constant_and_singular_noise():
    y = with_gaps(40)
    result = sx.smooth(TREND, y, seed=0)
    assert result.twisted
    assert_within_its_errors(result, exact.kalman(TREND, y))


def test_a_simulator():
    answers = household_answers()
    found = replicates(
        lambda seed: {"mean": sx.smooth(HOUSEHOLD, REPORTS, n_particles=256, seed=seed).mean}, 8
    )
    assert_agrees(found, answers)


def test_both_modes_keep_their_weight():
    result = sx.smooth(TwoModes(), NEAR_THREE, seed=0)
    assert not result.twisted
    assert result.expect(lambda x: x[:, 0] > 0)[7] == pytest.approx(0.61, abs=0.05)


def test_means_paths_and_errors_over_many_seeds():
    model, y, answers = case("heteroscedastic", 6)
    results = [sx.smooth(model, y, n_particles=128, seed=seed) for seed in range(40)]
    for name, stated in (("mean", "mc_error"), ("log_likelihood", "log_likelihood_error")):
        true = np.mean([(getattr(each, name) - answers[name]) ** 2 for each in results])
        claimed = np.mean([getattr(each, stated) ** 2 for each in results])
        assert abs(np.log(true / claimed) / 2) < np.log(1.5) + 2 / np.sqrt(2 * len(results))
    paths = replicates(lambda k: smoother_estimates(results[k].sample_paths(101, seed=k)), 12)
    assert_agrees(paths, answers)


def test_a_large_error_is_reported():
    model, y = crash()
    with pytest.warns(sx.DegeneracyWarning, match="Monte Carlo error of coordinate 0 at t="):
        sx.smooth(model, y, n_particles=64, twist=False, seed=0)


def test_on_a_small_budget_it_recomputes_the_same(monkeypatch):
    y = with_gaps(12)
    held = sx.smooth(TREND, y, n_particles=128, seed=0)
    monkeypatch.setattr(Backend, "memory_budget", lambda backend: 1000)
    lean = sx.smooth(TREND, y, n_particles=128, seed=0)
    assert not lean._clouds.is_held
    np.testing.assert_array_equal(lean.quantile(0.2), held.quantile(0.2))


def test_its_result_makes_frames_plots_and_pickles():
    y = pd.Series(case("autoregression", 6).y[:, 0], range(2001, 2007))
    result = sx.smooth(case("autoregression", 6).model, y, n_particles=64, seed=0)
    assert list(result.to_dataframe().index) == list(y.index)
    assert "twisted=True" in repr(result)
    line = sx.plot.states(result, ax=Figure().subplots()).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), result.mean[:, 0])
    twin = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(twin.sample_paths(seed=0).mean, result.sample_paths(seed=0).mean)
    with pytest.raises(ValueError, match="n_replicates must be at least 2"):
        sx.smooth(TREND, with_gaps(8), n_replicates=1)


def test_counts_with_constants_in_the_state():
    """The van drivers' model, against importance sampling from a Laplace approximation."""
    n_steps, law = 36, (np.arange(36) >= 24).astype(float)
    model = VanDrivers(law, np.ones(13))
    y = sx.simulate(VanDrivers(law, np.full(13, 0.2)), n_steps, seed=0)[1][:, 0]
    # The log-rates are linear in the first state's 13 shocks and the level's later ones.
    x, rates = np.eye(13, 12 + n_steps), []
    for t in range(n_steps):
        if t:
            x = np.vstack([x[:2], -x[2:].sum(axis=0), x[2:-1]])
            x[0, 12 + t] = np.exp(-3.703307)
        rates.append(x[0] + law[t] * x[1] + x[2])
    design, mode = np.array(rates), np.zeros(12 + n_steps)
    for _ in range(50):
        means = np.exp(2.4 + design @ mode)
        cov = np.linalg.inv(design.T * means @ design + np.eye(len(mode)))
        mode += cov @ (design.T @ (y - means) - mode)
    guess = stats.multivariate_normal(mode, cov)
    z = guess.rvs(100_000, random_state=np.random.default_rng(0))
    logs = stats.poisson.logpmf(y, np.exp(2.4 + z @ design.T)).sum(axis=1)
    logs += stats.norm.logpdf(z).sum(axis=1) - guess.logpdf(z)
    weights = np.exp(logs - logs.max())
    effect = np.average(z[:, 1], weights=weights)
    result = sx.smooth(model, y, seed=0)
    assert result.log_likelihood == pytest.approx(logs.max() + np.log(weights.mean()), abs=0.03)
    assert result.mean[-1, 1] == pytest.approx(effect, abs=0.01)
    spread = np.average((z[:, 1] - effect) ** 2, weights=weights) ** 0.5
    assert result.var[-1, 1] ** 0.5 == pytest.approx(spread, abs=0.01)
