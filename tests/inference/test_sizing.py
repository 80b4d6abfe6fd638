"""Filters whose number of particles varies by step, and how PMMH chooses those numbers."""

import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from sqmc_xp.filtering.batch import run_filter
from sqmc_xp.filtering.options import Options
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.uneven import Reinforcement, UnevenFilter
from sqmc_xp.inference.likelihood import Likelihood, Survey
from sqmc_xp.inference.pmmh.sizing import with_enough_particles
from sqmc_xp.inference.prior import Prior
from sqmc_xp.qmc._streams import Stream
from tests.examples import case
from tests.inference.problems import Offset
from tests.montecarlo import assert_unbiased


def uneven_run(name, seed, blind=False, **options):
    model, y, _ = case(name, 6)
    y = np.nan * y if blind else y
    filter = Filter.prepare(model, y, Options.read(n_particles=64, seed=seed, **options))
    more = Reinforcement(frozenset({0, 2, 3}), 300)
    return run_filter(UnevenFilter.of(filter, more), "none", False)


def test_the_likelihood_stays_unbiased(backend):
    runs = [uneven_run("autoregression", seed) for seed in range(25)]
    exact = case("autoregression", 6)[2]["log_likelihood"]
    assert_unbiased([run.log_likelihood for run in runs], exact)


def test_the_reinforced_steps_have_more_particles(backend):
    run = uneven_run("autoregression", 0, blind=True)
    np.testing.assert_allclose(run.ess, [300, 64, 300, 300, 64, 64], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("three_d", {}),
        ("guided_differenced", {}),
        ("feynman_kac", {}),
        ("autoregression", {"points": stats.qmc.Halton}),
    ],
)
def test_it_does_for_every_kind_of_sqmc(name, options):
    estimates = [uneven_run(name, seed, **options).log_likelihood for seed in range(100)]
    assert_unbiased(estimates, case(name, 6)[2]["log_likelihood"])


def sized(y, **options):
    space = Prior({"offset": stats.norm()}).space
    likelihood = Likelihood.of(Offset, y, space, Options.read(seed=0, **options))
    survey = Survey(Stream(sx.get_backend(), 0, "pilot"), None)
    return with_enough_particles(likelihood, np.zeros(1), survey)


OUTLIER = np.where(np.arange(100) == 60, 6.0, 0.0)


@pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")
def test_particles_go_where_an_outlier_makes_the_noise():
    likelihood, n = sized(OUTLIER)
    assert likelihood.reinforcement == (frozenset(range(50, 61)), 4 * n)
    assert likelihood.options.n_particles == n // 4
    estimates = [likelihood.strictly(np.zeros(1), seed) for seed in range(100)]
    assert_unbiased(estimates, stats.norm.logpdf(OUTLIER, 0, np.sqrt(2)).sum())
    even = [
        sx.particle_filter(Offset(0.0), OUTLIER, n_particles=n, seed=seed).log_likelihood
        for seed in range(100)
    ]
    assert np.var(estimates) < np.var(even)


@pytest.mark.parametrize(
    ("y", "options"), [(np.full(100, 3.5), {}), (OUTLIER, {"method": "smc"})], ids=["even", "smc"]
)
def test_otherwise_all_steps_take_the_same_number(y, options):
    likelihood, n = sized(y, **options)
    assert n >= 128
    assert (likelihood.options.n_particles, likelihood.reinforcement) == (n, None)


def test_a_sum_that_overflows_is_a_refusal():
    class Sharp(Offset):
        def observation(self, t, x):
            return dist.Normal(0 * x, 1e-154)

    space = Prior({"offset": stats.norm()}).space
    likelihood = Likelihood.of(Sharp, np.ones(9), space, Options.read(n_particles=8, seed=0))
    evaluation = likelihood(np.zeros(1), 0)
    assert evaluation.log_likelihood == -np.inf
    assert "overflow" in evaluation.refusal
