import tracemalloc

import numpy as np
import pytest
from scipy import special, stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from sqmc_xp.backends import activated
from sqmc_xp.filtering.batch import history_of
from sqmc_xp.smoothing.backward import BackwardKernel
from tests.examples import Autoregression, case
from tests.scenarios import VaryingCovariance, with_matrices


class Disguised(dist.Distribution):
    """A user's own distribution, which hides that it is Gaussian."""

    def __init__(self, law):
        self.dim, self._law = law.dim, law

    def logpdf(self, x):
        return self._law.logpdf(x)

    def ppf(self, u):
        return self._law.ppf(u)


class InBlocks(sx.StateSpaceModel):
    def __init__(self, model):
        self.model = model

    def initial(self):
        return self.model.initial()

    def transition(self, t, x_prev):
        return Disguised(self.model.transition(t, x_prev))

    def observation(self, t, x):
        return self.model.observation(t, x)


def is_fused(run):
    with activated(run.backend):
        return BackwardKernel(history_of(run).filter.fk, history_of(run).reader()(0), 1).is_fused


@pytest.mark.float64
@pytest.mark.parametrize(
    "problem",
    [
        case("three_d", 4)[:2],
        case("heteroscedastic", 4)[:2],
        with_matrices(4),
        with_matrices(4, VaryingCovariance),
        (sx.models.StochasticVolatility.chan2006(), np.full((4, 2), 0.01)),
    ],
    ids=["constant", "diagonal", "triangular", "by particle", "volatility"],
)
def test_the_fused_kernels_are_taken_and_equal_the_blocks(backend, problem):
    model, y = problem
    fused, blocks = (
        sx.particle_filter(m, y, n_particles=200, proposal="bootstrap", seed=0)
        for m in (model, InBlocks(model))
    )
    assert is_fused(fused)
    assert not is_fused(blocks)
    weights = [sx.to_numpy(sx.smooth_marginals(run).weights) for run in (fused, blocks)]
    np.testing.assert_allclose(*weights, rtol=1e-10)
    np.testing.assert_array_equal(
        *(sx.to_numpy(sx.sample_paths(run, seed=0).paths) for run in (fused, blocks))
    )


def test_a_subclass_that_changes_the_density_is_not_fused():
    class Tempered(dist.Normal):
        def logpdf(self, x):
            return super().logpdf(x) / 2

    class Model(Autoregression):
        def transition(self, t, x_prev):
            return Tempered(x_prev, 1.0)

    assert not is_fused(sx.particle_filter(Model(), [1.0, 2.0]))


@pytest.mark.float64
def test_smoothing_weights_equal_the_papers_formula(backend):
    model, y, _ = case("differenced", 5)
    run = sx.particle_filter(model, y, n_particles=60, seed=0)
    x, filtered = sx.to_numpy(run.particles)[..., 0], sx.to_numpy(run.weights)
    expected = filtered.copy()
    for t in (3, 2, 1, 0):
        later = x[t + 1][:, None]
        log_rows = stats.norm.logpdf(later, 0.5 * x[t] + 2) + np.log(filtered[t])
        log_rows += stats.norm.logpdf(y[t + 1, 0], later - 0.8 * x[t])
        expected[t] = expected[t + 1] @ special.softmax(log_rows, axis=1)
    np.testing.assert_allclose(sx.to_numpy(sx.smooth_marginals(run).weights), expected, rtol=1e-10)


@pytest.mark.parametrize("points", ["sequential", "sobol", "iid"])
def test_any_subset_of_the_paths_is_unbiased_for_the_marginal_smoother(points):
    run = sx.particle_filter(*case("three_d", 4)[:2], n_particles=40, seed=0)
    draws = [sx.sample_paths(run, 11, points=points, seed=seed).paths for seed in range(300)]
    for subset in (slice(None), slice(2)):
        means = np.array(draws)[:, subset].mean(axis=1)
        errors = means.mean(axis=0) - sx.smooth_marginals(run).mean
        assert (np.abs(errors) < 4.5 * stats.sem(means)).all()


@pytest.mark.parametrize("name", ["nile", "differenced"])
def test_no_matrix_of_all_pairs_is_held(name):
    n = 4096
    run = sx.particle_filter(*case(name, 2)[:2], n_particles=n, seed=0)

    def smooth():
        return sx.smooth_marginals(run, method="dense"), sx.sample_paths(run)

    smooth()  # compiling takes memory too
    tracemalloc.start()
    smooth()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n * 8 / 20


@pytest.mark.parametrize("smoother", [sx.smooth_marginals, sx.sample_paths])
def test_a_fault_that_only_the_backward_pass_meets_is_reported(backend, smoother):
    class Model(Autoregression):
        def transition(self, t, x_prev):
            # The filter never moves these particles: the data all but rule them out.
            xp = sx.array_namespace(x_prev)
            return dist.Normal(x_prev, xp.where(x_prev < 1, -xp.ones_like(x_prev), 1.0))

    run = sx.particle_filter(Model(noise=0.4), [4.0, 4.0], n_particles=128, seed=0)
    with pytest.raises(sx.ModelError, match=r"transition at t=1 .*scale of Normal"):
        smoother(run)
