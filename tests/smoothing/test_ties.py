"""Two readings at one time, between which the state cannot move."""

import numpy as np
import pytest

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from tests.inference.test_particle_mcmc import assert_averages
from tests.montecarlo import assert_agrees, replicates
from tests.smoothing.test_every_smoother import SMOOTHERS

GAPS, Y = np.array([0.0, 1.0, 0.0, 0.0, 2.0, 0.0]), np.array([0.1, 1.0, 1.2, 0.7, -0.4, 0.3])
PRIOR = 1 + np.minimum.outer(GAPS.cumsum(), GAPS.cumsum())
COV = PRIOR - PRIOR @ np.linalg.solve(PRIOR + np.eye(6), PRIOR)
EXACT = {
    "mean": (COV @ Y)[:, None],
    "var": np.diag(COV)[:, None],
    "lag_one_cov": np.diag(COV, 1)[:, None, None],
}


class Walk(sx.StateSpaceModel):
    gaps = GAPS

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, t, x_prev):
        return dist.Normal(x_prev, self.gaps[t] ** 0.5)

    def observation(self, t, x):
        return dist.Normal(x, 1.0)

    def marginal(self, t):
        return dist.Normal(0.0, 2.0)

    def reverse_transition(self, t, x_next):
        return dist.Normal(x_next, 1.0)


class ScaleByParticle(Walk):
    def transition(self, t, x_prev):
        return dist.Normal(x_prev, self.gaps[t] ** 0.5 + 0 * x_prev)


def estimates(smoother, model, n_runs=10, **options):
    run = SMOOTHERS[smoother]
    return replicates(lambda seed: run(model, Y, seed=seed, n_particles=128, **options), n_runs)


@pytest.mark.parametrize("method", ["sqmc", "smc"])
@pytest.mark.parametrize(
    "smoother", ["marginals", "exact", "sobol", "rejection", "mcmc", "additive", "paris"]
)
def test_a_backward_smoother_follows_the_ancestors(smoother, method):
    assert_agrees(estimates(smoother, Walk(), method=method), EXACT)


@pytest.mark.parametrize("model", [Walk(), ScaleByParticle()], ids=["shared", "by particle"])
@pytest.mark.parametrize("smoother", ["marginals", "exact"])
@pytest.mark.slow
def test_also_where_only_the_device_knows_the_scale(backend, smoother, model):
    found = estimates(smoother, model, 6, history="checkpoints")
    assert_agrees(found, EXACT)
    np.testing.assert_allclose(found["mean"][:, 1], found["mean"][:, 3], rtol=1e-5)


def test_particle_gibbs_does_too():
    paths = sx.particle_gibbs(Walk(), Y, n_draws=600, n_particles=8, seed=0).paths
    assert_averages(paths[None], EXACT["mean"], 20)
    assert_averages((paths[None] - EXACT["mean"]) ** 2, EXACT["var"], 20)


@pytest.mark.parametrize(
    ("smoother", "words"),
    [
        ("two-filter", "smooth_marginals"),
        ("two-filter-linear", "smooth_marginals"),
        ("continuous", "exact"),
    ],
)
def test_the_others_name_one_that_does(smoother, words):
    with pytest.raises(sx.ModelError, match=words):
        estimates(smoother, Walk(), 1)
