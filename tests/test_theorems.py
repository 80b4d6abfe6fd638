"""The paper's consistency theorems, for a scalar state.

The extreme norm between two laws is their largest difference over all boxes.
"""

import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from tests.examples import case

SIZES = (2**5, 2**8, 2**11)


def distance_on_the_line(result, means, variances):
    """Return the extreme norm from each step's normal law, at its worst over the steps."""
    order = np.argsort(result.particles[..., 0], axis=1)
    x, weights = (
        np.take_along_axis(a, order, 1) for a in (result.particles[..., 0], result.weights)
    )
    excess = np.cumsum(weights, axis=1) - stats.norm.cdf(x, means, np.sqrt(variances))
    return np.max(excess.max(axis=1) - (excess - weights).min(axis=1))


def distance_in_the_plane(result, answers):
    """Return it for the joint law of two steps, over the boxes whose corners lie on a grid."""
    mean, sd = answers["mean"][:, 0], np.sqrt(answers["var"][:, 0])
    rho = answers["lag_one_cov"].item() / sd.prod()
    edges = np.array([-9, *stats.norm.ppf(np.arange(1, 16) / 16), 9])
    corners = np.stack(np.meshgrid(edges, edges, indexing="ij"), axis=-1)
    below = ((result.paths[..., 0] - mean) / sd <= corners[:, :, None]).all(axis=-1)
    excess = below @ result.weights - stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(
        corners
    )
    return np.ptp(excess[:, None] - excess[None, :], axis=-1).max()


def assert_falls(distances):
    # Each size is eight times the last, which at the Monte Carlo rate gives a factor of 2.8.
    assert distances[2] < distances[1] / 2 < distances[0] / 4


@pytest.mark.parametrize("points", ["sobol", "unscrambled"])
@pytest.mark.parametrize("name", ["autoregression", "differenced"])
def test_the_filtering_and_the_marginal_smoothing_laws_converge(name, points):
    model, y, exact = case(name, 5)
    runs = [sx.particle_filter(model, y, n_particles=n, points=points, seed=0) for n in SIZES]
    assert_falls(
        [distance_on_the_line(r, exact["filtered_mean"], exact["filtered_var"]) for r in runs]
    )
    smoothed = map(sx.smooth_marginals, runs)
    assert_falls([distance_on_the_line(s, exact["mean"], exact["var"]) for s in smoothed])


@pytest.mark.parametrize("points", ["sobol", "unscrambled"])
@pytest.mark.parametrize("method", ["exact", "continuous", "forward"])
def test_the_joint_smoothing_law_converges(method, points):
    model, y, exact = case("autoregression", 2)

    def paths(n):
        options = {"n_particles": n, "points": points, "seed": 0}
        if method == "forward":
            return sx.smooth_forward(model, y, **options)
        run = sx.particle_filter(model, y, **options)
        return sx.sample_paths(run, method=method, points="sobol", seed=0)

    assert_falls([distance_in_the_plane(paths(n), exact) for n in SIZES])
