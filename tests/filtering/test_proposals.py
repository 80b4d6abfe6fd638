"""Guided and auxiliary filters, resampling schemes and missing data, against exact answers."""

import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from sqmc_xp.backends import activated
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.samplers import RESAMPLING_SCHEMES, MonteCarlo
from tests import exact
from tests.examples import Autoregression, Guided, assert_exact, case
from tests.montecarlo import assert_unbiased


@pytest.mark.parametrize("method", ["sqmc", "smc"])
@pytest.mark.parametrize("proposal", ["guided", "auxiliary"])
@pytest.mark.parametrize("name", ["three_d", "gaps", "guided", "guided_differenced"])
def test_the_filter_and_the_smoothers_after_it_are_right(name, proposal, method):
    assert_exact(*case(name, 10), proposal=proposal, method=method)


def test_missing_rows_and_entries_under_the_bootstrap_filter():
    assert_exact(*case("gaps", 10), proposal="bootstrap")


def test_the_nile_with_gaps():
    model, y, _ = case("nile", 100)
    y = y.copy()
    y[20:40] = y[60:80] = np.nan
    assert_exact(model, y, exact.kalman(model, y) | {"log_likelihood": -387.753001}, smoothers=[])


@pytest.mark.parametrize("resampling", RESAMPLING_SCHEMES)
def test_each_resampling_scheme_is_right(resampling):
    assert_exact(*case("autoregression", 10), method="smc", resampling=resampling, ess_threshold=1)


@pytest.mark.parametrize("scheme", RESAMPLING_SCHEMES)
def test_offspring_are_unbiased_and_as_even_as_the_scheme_promises(scheme):
    weights, backend = np.array([0.02, 0, 0.33, 0.45, 0.2, 0]), sx.get_backend()
    sampler, expected = MonteCarlo(backend, 0, 6, 1, 1.0, scheme), 6 * weights
    with activated(backend):
        cloud = Cloud.weighted(backend, weights[:, None], np.log(weights))
        arguments = *cloud[:2], (*cloud[1:3], None), None, 6
        draws = [backend.kernels.select(*arguments, sampler.scheme(t))[0] for t in range(3000)]
    counts = np.array([np.bincount(ancestors, None, 6) for ancestors in draws])
    assert (np.abs(counts.mean(axis=0) - expected) <= 4.5 * stats.sem(counts)).all()
    if scheme == "multinomial":
        np.testing.assert_allclose(counts.var(axis=0), expected * (1 - weights), rtol=0.25)
    elif scheme == "residual":
        assert (counts >= np.floor(expected)).all()
    else:
        assert np.abs(counts - expected).max() < {"systematic": 1, "stratified": 2}[scheme]


def test_the_optimal_proposal_and_lookahead_leave_equal_weights():
    model, y, _ = case("three_d", 10)
    np.testing.assert_allclose(sx.particle_filter(model, y, n_particles=64, seed=0).ess, 64)


def test_auto_takes_the_best_that_is_defined():
    y = case("guided", 5).y

    def estimate(model, proposal):
        return sx.particle_filter(model, y, proposal=proposal, seed=0).log_likelihood

    auto, auxiliary, guided, bootstrap = (
        estimate(Guided(), proposal) for proposal in ("auto", "auxiliary", "guided", "bootstrap")
    )
    assert auto == auxiliary != guided != bootstrap == estimate(Autoregression(), "auto")
    for proposal, method in (("guided", "proposal"), ("auxiliary", "log_lookahead")):
        with pytest.raises(sx.ModelError, match=rf"needs the method {method}\(self, t, x_prev, y"):
            estimate(Autoregression(), proposal)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "smc", "proposal": "bootstrap", "ess_threshold": 0},
        {"method": "smc", "proposal": "bootstrap", "ess_threshold": 0.5},
        {"method": "smc", "proposal": "bootstrap", "ess_threshold": 1, "resampling": "residual"},
        {"method": "smc", "proposal": "auxiliary", "ess_threshold": 0},
        {"method": "smc", "proposal": "auxiliary", "ess_threshold": 0.5},
        {"method": "smc", "proposal": "auxiliary", "ess_threshold": 0.9},
        {"method": "smc", "proposal": "auxiliary", "ess_threshold": 1},
        {"method": "sqmc", "proposal": "auxiliary"},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
@pytest.mark.slow
def test_the_likelihood_stays_unbiased(options, monkeypatch):
    monkeypatch.setattr("sqmc_xp.filtering.setup.probe", lambda *arguments: None)  # saves time
    model, y, answers = case("guided", 4)
    n_runs = 2500 if options["proposal"] == "bootstrap" else 700
    runs = (sx.particle_filter(model, y, n_particles=8, seed=s, **options) for s in range(n_runs))
    assert_unbiased([run.log_likelihood for run in runs], answers["log_likelihood"])


def test_a_threshold_of_zero_never_resamples():
    class Still(Autoregression):
        def transition(self, t, x_prev):
            return dist.Dirac(x_prev)

    run = sx.particle_filter(Still(), [3.0] * 4, method="smc", ess_threshold=0, seed=0)
    np.testing.assert_array_equal(run.particles[0], run.particles[3])


def test_sorting_by_the_coordinate_that_matters_is_right_and_more_accurate():
    F = np.zeros((5, 5))
    F[0, 0] = 0.9
    parameters = (F, np.eye(5), np.eye(5)[:1], 2.0, np.zeros(5), np.eye(5))

    class Focused(sx.models.LinearGaussian):
        def sort_coordinates(self, x):
            return x[..., 0:1]

    plain, focused = sx.models.LinearGaussian(*parameters), Focused(*parameters)
    y = sx.simulate(plain, 10, seed=0)[1]
    assert_exact(focused, y, exact.kalman(plain, y), smoothers=[])
    spread = [
        np.var([sx.particle_filter(model, y, seed=s).mean[1:, 0] for s in range(12)], axis=0).mean()
        for model in (focused, plain)
    ]
    assert spread[0] < spread[1] / 4


def test_a_proposal_does_not_stand_in_for_a_law_with_a_point_mass():
    class Spike(Guided):
        def initial(self):
            return dist.Mixture([0.5, 0.5], [dist.Dirac(3.0), dist.Normal(3.0, 1.0)])

        def transition(self, t, x_prev):
            return dist.Mixture([0.7, 0.3], [dist.Dirac(4.0), dist.Normal(x_prev, 1.0)])

        def log_lookahead(self, t, x_prev, y):
            return 0.0

    y, options = [3.0, 4.0, 4.5], {"n_particles": 64, "seed": 0}
    auto, plain = (
        sx.particle_filter(Spike(), y, proposal=p, **options) for p in ("auto", "bootstrap")
    )
    assert auto.log_likelihood == pytest.approx(plain.log_likelihood)
    with pytest.raises(sx.ModelError, match="Dirac part"):
        sx.particle_filter(Spike(), y, proposal="guided", **options)
    with pytest.raises(sx.ModelError, match="Dirac part"):
        sx.smooth_two_filter(plain)
