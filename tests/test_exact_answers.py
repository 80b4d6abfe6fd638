"""The filter, the marginal smoother and each kind of path, against exact answers.

Each comparison is also made with SMC in SQMC's place, which must fail it.
"""

import numpy as np
import pytest

import sqmc_xp as sx
from tests import exact
from tests.examples import assert_exact, by_name, case, filter_estimates, smoother_estimates
from tests.montecarlo import assert_agrees, assert_unbiased, replicates

PATH_POINTS = ("sequential", "sobol", "iid")
SMC = {"method": "smc", "ess_threshold": 1.0}


def estimate_everything(model, y, kinds=PATH_POINTS, **options):
    def estimates(seed):
        run = sx.particle_filter(model, y, proposal="bootstrap", seed=seed, **options)
        found = filter_estimates(run)
        smoothers = {"marginal": sx.smooth_marginals(run)}
        for kind in kinds:
            # With more paths than particles, the filter's error shows through independent draws.
            n_paths = run.weights.shape[1] * (4 if kind == "iid" else 1)
            smoothers[kind] = sx.sample_paths(run, n_paths, points=kind, seed=seed)
        for smoother, result in smoothers.items():
            found |= {(smoother, k): v for k, v in smoother_estimates(result).items()}
        return found

    return estimates


@pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")
@pytest.mark.parametrize(
    ("name", "n_steps", "n_particles"),
    [
        # At the fall of 1898, a bootstrap filter's smoothed variances are skewed and a tenth too
        # low. That bias falls as 1 / N, but the tolerance allows for none.
        ("nile", 25, 512),
        ("three_d", 20, 2048),
        ("autoregression", 20, 256),
        ("heteroscedastic", 20, 256),
        ("differenced", 12, 256),
        ("feynman_kac", 12, 256),
        ("leverage", 12, 256),
        ("heavy_tailed", 12, 256),
        ("chain", 12, 256),
    ],
)
@pytest.mark.slow
def test_agrees_where_smc_does_not(name, n_steps, n_particles):
    model, y, answers = case(name, n_steps)
    sqmc = replicates(estimate_everything(model, y, n_particles=n_particles), 16)

    def smc(seed):
        run = sx.particle_filter(
            model, y, n_particles=n_particles, proposal="bootstrap", seed=seed, **SMC
        )
        found = {("marginal", "mean"): sx.smooth_marginals(run).mean}
        found["sequential", "mean"] = found["sobol", "mean"] = sx.sample_paths(run, seed=seed).mean
        found["iid", "mean"] = sx.sample_paths(run, 4 * n_particles, seed=seed).mean
        return found

    def filtered(seed, **options):
        options |= {"n_particles": n_particles, "proposal": "bootstrap", "seed": seed}
        return filter_estimates(sx.particle_filter(model, y, **options))

    # In three dimensions the filter's variances gain little, so telling the two apart takes more
    # runs. In one, that many would resolve their bias of order 1 / N.
    n_runs = 48 if name == "three_d" else 16
    sqmc |= replicates(filtered, n_runs)
    worse = replicates(smc, 8) | replicates(lambda seed: filtered(seed, **SMC), n_runs)
    assert_agrees(sqmc, by_name(sqmc, answers), worse=worse)


@pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")  # some series have a surprise
def test_a_mixed_state_agrees_with_quadrature():
    assert_exact(*case("switching", 12))


@pytest.mark.slow
def test_agrees_with_quadrature_on_the_papers_model_where_smc_does_not():
    y, smoothed_x1 = exact.sv2()

    def estimates(seed, **options):
        run = sx.particle_filter(sx.models.StochasticVolatility.chan2006(), y, seed=seed, **options)
        found = {"log_likelihood": run.log_likelihood}
        found["marginal"] = sx.smooth_marginals(run).mean[:, 0]
        for kind in PATH_POINTS:
            found[kind] = sx.sample_paths(run, points="iid" if options else kind, seed=seed).mean[
                :, 0
            ]
        return found

    answers = dict.fromkeys(["marginal", *PATH_POINTS], smoothed_x1)
    answers["log_likelihood"] = exact.SV2_LOG_LIKELIHOOD
    smc = replicates(lambda seed: estimates(seed, **SMC), 4)
    assert_agrees(replicates(estimates, 10), answers, worse=smc)


@pytest.mark.parametrize("name", ["three_d", "differenced"])
def test_agrees_on_every_backend(backend, name):
    assert_exact(*case(name, 4), n_runs=8, proposal="bootstrap")


@pytest.mark.parametrize(
    ("n_particles", "options"),
    [(5, {}), (1, {}), (16, {}), (5, SMC)],
    ids=["sqmc-5", "sqmc-1", "sqmc-16", "smc-5"],
)
def test_the_likelihood_is_unbiased(n_particles, options):
    model, y, answers = case("differenced", 2 if n_particles == 1 else 4)
    log_likelihoods = [
        sx.particle_filter(model, y, n_particles=n_particles, seed=seed, **options).log_likelihood
        for seed in range(2000 if n_particles < 16 else 600)
    ]
    assert_unbiased(log_likelihoods, answers["log_likelihood"])


@pytest.mark.parametrize("engine", ["Sobol", "Halton"])
def test_a_scipy_engine_agrees_where_smc_does_not(engine):
    from scipy.stats import qmc

    model, y, answers = case("autoregression", 20)

    def estimates(**options):
        return replicates(
            lambda seed: filter_estimates(
                sx.particle_filter(model, y, n_particles=500, seed=seed, **options)
            ),
            16,
        )

    assert_agrees(estimates(points=getattr(qmc, engine)), answers, worse=estimates(**SMC))


def test_unscrambled_points_ignore_the_seed_and_beat_smc():
    model, y, answers = case("autoregression", 20)
    first, second = (sx.particle_filter(model, y, points="unscrambled", seed=s) for s in (0, 1))
    np.testing.assert_array_equal(first.mean, second.mean)
    smc = [sx.particle_filter(model, y, seed=seed, **SMC).mean for seed in range(8)]
    error = np.mean((first.mean - answers["filtered_mean"]) ** 2)
    assert error < np.mean((smc - answers["filtered_mean"]) ** 2) / 10
