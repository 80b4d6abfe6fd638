"""Every smoother against exact answers: means, variances and lag-one covariances."""

from functools import partial

import numpy as np
import pytest

import sqmc_xp as sx
from tests.examples import case, smoother_estimates
from tests.montecarlo import assert_agrees, mean_squared_error, replicates

pytestmark = pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")


def after_filter(smoother, **choices):
    def estimates(model, y, seed, **options):
        run = sx.particle_filter(model, y, seed=seed, **options)
        extra = {} if smoother is sx.smooth_marginals else {"seed": seed}
        return smoother_estimates(smoother(run, **choices, **extra))

    return estimates


def additive(backward, model, y, seed, **options):
    def terms(t, x_prev, x):
        """Each step's moments in a slot of its own, so that the sum holds them all."""
        before = 0 * x if x_prev is None else x_prev
        products = (before[..., :, None] * x[..., None, :]).reshape(*x.shape[:-1], -1)
        return (np.arange(len(y)) == t)[:, None] * np.concatenate([x, x * x, products], -1)[
            ..., None, :
        ]

    sums = sx.smooth_additive(model, y, terms, backward=backward, seed=seed, **options)
    d = int(np.sqrt(sums.shape[1] + 1)) - 1
    mean, squares, products = np.split(sums, [d, 2 * d], axis=1)
    lagged = products[1:].reshape(-1, d, d) - mean[:-1, :, None] * mean[1:, None, :]
    return {"mean": mean, "var": squares - mean**2, "lag_one_cov": lagged}


SMOOTHERS = {
    "marginals": after_filter(sx.smooth_marginals),
    "exact": after_filter(sx.sample_paths),
    "sobol": after_filter(sx.sample_paths, points="sobol"),
    "mixed": after_filter(sx.sample_paths, points="mixed"),
    "continuous": after_filter(sx.sample_paths, method="continuous"),
    "rejection": after_filter(sx.sample_paths, method="rejection"),
    "mcmc": after_filter(sx.sample_paths, method="mcmc"),
    "genealogy": after_filter(sx.sample_paths, method="genealogy"),
    "two-filter": after_filter(sx.smooth_two_filter),
    "two-filter-linear": after_filter(sx.smooth_two_filter, method="linear"),
    "forward": lambda model, y, **o: smoother_estimates(sx.smooth_forward(model, y, **o)),
    "fixed-lag": lambda model, y, **o: smoother_estimates(sx.smooth_fixed_lag(model, y, 9, **o)),
    "additive": partial(additive, "dense"),
    "paris": partial(additive, "paris"),
}
PROBLEMS = {
    "drift": ("autoregression", {}),
    "drift after adaptive SMC": ("autoregression", {"method": "smc"}),
    "3-D with gaps": ("gaps", {}),
    "x_prev in the potential": ("differenced", {}),
    "the same, auxiliary SMC": ("guided_differenced", {"method": "smc"}),
}


@pytest.fixture(autouse=True)
def _mixed_points_mix(monkeypatch):
    monkeypatch.setattr("sqmc_xp.smoothing.sampling.points._MIXED_STEPS", 2)


def estimates(smoother, name, n_particles, n_runs=10, **options):
    model, y, answers = case(name, 4)
    run = partial(SMOOTHERS[smoother], model, y, n_particles=n_particles, **options)
    return replicates(lambda seed: run(seed=seed), n_runs), answers


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_it_agrees_with_the_exact_answer(smoother, problem):
    name, options = PROBLEMS[problem]
    if smoother == "rejection" and "differenced" in name:
        with pytest.raises(sx.ModelError, match=r"no bound.*method='mcmc'"):
            estimates(smoother, name, 16, **options)
    else:
        n_particles = 128 if smoother == "additive" else 1024 if name == "gaps" else 256
        assert_agrees(*estimates(smoother, name, n_particles, **options))


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_its_error_falls_as_n_grows(smoother):
    (few, answers), (many, _) = (estimates(smoother, "autoregression", n) for n in (16, 512))
    for name in few:
        # At the Monte Carlo rate it would fall 32 times.
        assert (
            mean_squared_error(many[name], answers[name])
            < mean_squared_error(few[name], answers[name]) / 8
        )


@pytest.mark.parametrize(
    "smoother", ["rejection", "mcmc", "two-filter", "two-filter-linear", "paris"]
)
@pytest.mark.parametrize("name", ["heavy_tailed", "heteroscedastic"])
def test_with_a_transition_that_is_not_plainly_gaussian(smoother, name):
    assert_agrees(*estimates(smoother, name, 256))


@pytest.mark.parametrize(
    "smoother", ["rejection", "mcmc", "genealogy", "forward", "fixed-lag", "paris"]
)
def test_with_a_discrete_state(smoother):
    assert_agrees(*estimates(smoother, "chain", 256))


@pytest.mark.parametrize("n_steps", [1, 2])
@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_the_smallest_problems(smoother, n, n_steps):
    found = SMOOTHERS[smoother](*case("three_d", n_steps)[:2], seed=0, n_particles=n)
    assert found["mean"].shape == (n_steps, 3)
    assert np.isfinite(found["var"]).all()


@pytest.mark.parametrize(
    "smoother", [s for s in SMOOTHERS if s not in ("forward", "fixed-lag", "additive", "paris")]
)
def test_checkpoints_change_nothing(smoother):
    run = partial(SMOOTHERS[smoother], *case("guided", 7)[:2], seed=0, n_particles=50)
    np.testing.assert_equal(run(history="checkpoints"), run(history="all"))
