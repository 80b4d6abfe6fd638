import numpy as np
import pytest
from scipy import special, stats

import sqmc_xp as sx
from sqmc_xp.backends import activated
from sqmc_xp.backends.portable.backward import GaussianSources
from sqmc_xp.models import LinearGaussian, StochasticVolatility
from sqmc_xp.qmc._sobol import SobolSet
from sqmc_xp.smoothing import grid
from sqmc_xp.smoothing.grid_draws import grid_draws
from tests import exact
from tests.examples import Autoregression, assert_exact, case
from tests.scenarios import with_matrices
from tests.test_hard_inputs import Census

pytestmark = pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")


@pytest.fixture
def grid_steps(monkeypatch):
    """Count the steps that a grid completes."""
    done, original = [], grid.grid_sums
    monkeypatch.setattr(grid, "grid_sums", lambda *a: done.append(original(*a)) or done[-1])
    return lambda: sum(sums is not None for sums in done)


@pytest.fixture
def grid_always_pays(monkeypatch):
    monkeypatch.setattr(grid, "pays", lambda *arguments: True)


def weights(run, method):
    return sx.to_numpy(sx.smooth_marginals(run, method=method).weights)


@pytest.mark.parametrize("name", ["nile", "volatility", "three_d"])
def test_each_weight_is_the_dense_one(backend, grid_steps, name):
    problem = (StochasticVolatility.chan2006(), exact.sv2()[0][:4])
    run = sx.particle_filter(
        *(problem if name == "volatility" else case(name, 4)[:2]), n_particles=300, seed=0
    )
    close = {"rtol": 1e-7} if backend.itemsize == 8 else {"rtol": 1e-3, "atol": 1e-12}
    np.testing.assert_allclose(weights(run, "grid"), weights(run, "dense"), **close)
    assert grid_steps() == 3


def test_the_error_does_not_build_up_along_a_series(grid_steps):
    run = sx.particle_filter(
        StochasticVolatility.chan2006(), exact.sv2()[0], n_particles=256, seed=0
    )
    np.testing.assert_allclose(weights(run, "grid"), weights(run, "dense"), rtol=1e-7)
    assert grid_steps() == 399


class Bounded(Autoregression):
    def observation(self, t, x):
        return sx.distributions.Uniform(x - 1, x + 1)


AWKWARD = {
    "outlier": (Autoregression(), [4, 4, 80, 4]),
    "outlier, guided": (LinearGaussian(0.9, 1, 1, 0.1, 0, 1), [0, 0, 60, 0]),
    "wide": (LinearGaussian(1, 1, 1, 1e4, 0, 1e4), [0, 30, -20, 0]),
    "wide, then narrow": (LinearGaussian(1, 1, 1, 1, 0, 400), [np.nan, np.nan, 0, 0]),
    "very wide": (LinearGaussian(1, 1, 1, 1e10, 0, 1e10), [0, 30, -20, 0]),
    "tiny noise": (
        LinearGaussian(np.eye(2), 1e-12 * np.eye(2), [1, 1], 1, 0, np.eye(2)),
        [0, 1, 0],
    ),
    "zero weights": (Bounded(), [4, 3, 5, 4]),
}


@pytest.mark.parametrize("method", ["auto", "grid"])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_clouds(name, method, grid_always_pays):
    run = sx.particle_filter(*AWKWARD[name], n_particles=500, seed=0)
    np.testing.assert_allclose(weights(run, method), weights(run, "dense"), rtol=1e-7, atol=1e-300)
    smoothed, paths = sx.smooth_marginals(run), sx.sample_paths(run, seed=0)
    assert (np.abs(paths.mean - smoothed.mean) <= 4.5 * np.sqrt(smoothed.var / 500) + 1e-9).all()


def test_targets_far_from_every_source_get_dense_rows(backend):
    rng = np.random.default_rng(0)
    centres, targets = rng.normal(size=(200, 1)), rng.normal(size=(50, 1))
    targets[[3, 17]] = [[60], [-45]]
    rows = special.softmax(-((targets - centres.T) ** 2) / 2, axis=1)
    with activated(backend):
        sources = GaussianSources(backend.real(centres), backend.full(200, 0.0))
        sums = grid.grid_sums(
            grid.Grid.cover(backend, sources, backend.real(targets)), backend.full(50, 0.02)
        )
    np.testing.assert_allclose(
        sx.to_numpy(sums), rows.mean(axis=0), rtol=1e-7 if backend.itemsize == 8 else 2e-3
    )


@pytest.mark.parametrize(
    ("name", "n", "expected"), [("nile", 256, 0), ("nile", 4096, 2), ("three_d", 2048, 0)]
)
def test_auto_takes_the_cheaper_way(grid_steps, name, n, expected):
    sx.smooth_marginals(sx.particle_filter(*case(name, 3)[:2], n_particles=n, seed=0))
    assert grid_steps() == expected


@pytest.mark.parametrize(
    "problem",
    [
        case("leverage", 3)[:2],
        with_matrices(3),
        (Census(), [6, 5]),
        (StochasticVolatility.chan2006(4), np.zeros((2, 4))),
    ],
)
def test_a_model_that_suits_no_grid_is_refused(problem):
    with pytest.raises(ValueError, match=r"method='grid' needs.*use method='auto'"):
        sx.smooth_marginals(sx.particle_filter(*problem, n_particles=64, seed=0), method="grid")


@pytest.mark.parametrize("d", [1, 2, 3])
def test_draws_through_the_grid_follow_the_dense_rows(backend, d):
    rng, n, m = np.random.default_rng(d), 300 if d < 3 else 40, 4096 if d < 3 else 512
    centres, target = rng.normal(size=(n, d)) / d, np.full((1, d), 0.4)
    log_weights = np.where(np.arange(n) % 150 < 20, -np.inf, rng.normal(size=n) / 3)
    row = special.softmax(log_weights - ((target - centres) ** 2).sum(axis=1) / 2)
    with activated(backend):
        sources = GaussianSources(backend.real(centres), backend.real(log_weights))
        nodes = grid.Grid.cover(backend, sources, backend.real(np.repeat(target, m, axis=0)))
        uniforms = SobolSet(backend, m, d).points(1), SobolSet(backend, m, 1).coordinate(0, 2)
        counts = np.bincount(sx.to_numpy(grid_draws(nodes, *uniforms)), minlength=n)
    assert (counts[row == 0] == 0).all()
    assert stats.chisquare(counts[row > 0], m * row[row > 0]).pvalue > 1e-4


@pytest.mark.parametrize("points", ["sequential", "iid"])
def test_paths_through_the_grid_agree_with_kalman(grid_always_pays, points):
    model = LinearGaussian(
        [[0.7, 0.3], [-0.2, 0.6]], [[1, 0.4], [0.4, 0.8]], [1, 0.5], 2, 1, np.eye(2)
    )
    y = sx.simulate(model, 5, seed=0)[1]
    smoother = [lambda run, seed: sx.sample_paths(run, 333, points=points, seed=seed)]
    assert_exact(model, y, exact.kalman(model, y), smoothers=smoother)


@pytest.mark.parametrize("d", [1, 2])
def test_paths_through_the_grid_keep_the_qmc_gain(monkeypatch, d):
    model = StochasticVolatility.chan2006(d)
    run = sx.particle_filter(model, sx.simulate(model, 6, seed=0)[1], n_particles=4096, seed=0)
    target = sx.smooth_marginals(run).mean

    def error(use_grid, points):
        monkeypatch.setattr(grid, "pays", lambda *arguments: use_grid)
        means = [sx.sample_paths(run, points=points, seed=seed).mean for seed in range(8)]
        return np.mean((means - target) ** 2)

    through_grid = error(True, "sequential")
    assert through_grid < error(False, "iid") / 3
    assert through_grid < error(False, "sequential") * stats.f.isf(1e-3, 24, 24)
