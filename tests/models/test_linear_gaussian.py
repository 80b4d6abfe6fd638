import numpy as np
import pytest

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from tests import exact
from tests.examples import MATRICES, NILE, THREE_D, case


def test_kalman_gives_the_known_likelihoods_of_the_nile():
    y = sx.datasets.nile()
    assert sx.kalman_smoother(NILE, y).log_likelihood == pytest.approx(-639.711715, abs=1e-6)
    y[20:40] = y[60:80] = np.nan
    assert sx.kalman_smoother(NILE, y).log_likelihood == pytest.approx(-387.753001, abs=1e-6)


@pytest.mark.parametrize("change", [{}, {"Q": np.diag([0, 0, 1.0]), "cov0": np.zeros((3, 3))}])
def test_kalman_equals_conditioning_the_joint_law(change):
    y = case("three_d", 8).y.copy()
    y[0] = y[3, 1] = y[5, 0] = np.nan
    expected = exact.joint_gaussian(y, **MATRICES | change)
    for name, value in exact.kalman(sx.models.LinearGaussian(**MATRICES | change), y).items():
        np.testing.assert_allclose(value, expected[name], atol=1e-10, err_msg=name)


def test_simulation_has_the_models_noise():
    n = 4000
    x, y = sx.simulate(THREE_D, n, seed=0)
    noise = np.hstack([x[1:] - x[:-1] @ MATRICES["F"].T, (y - x @ MATRICES["H"].T)[1:]])
    cov = np.block([[MATRICES["Q"], np.zeros((3, 2))], [np.zeros((2, 3)), MATRICES["R"]]])
    standard_errors = np.sqrt((cov**2 + np.outer(np.diag(cov), np.diag(cov))) / n)
    assert (np.abs(noise.T @ noise / n - cov) < 4.5 * standard_errors).all()


def test_a_subclass_with_other_equations_is_not_taken_for_linear():
    class Shifted(sx.models.LinearGaussian):
        def observation(self, t, x):
            return dist.Normal(x + 30, 1.0)

    model, y = Shifted(1, 1, 1, 1, 0, 1), [30.0, 31.0]
    with pytest.raises(TypeError, match="equations unchanged"):
        sx.kalman_smoother(model, y)
    bootstrap = sx.particle_filter(model, y, proposal="bootstrap", seed=0)
    assert sx.particle_filter(model, y, seed=0).log_likelihood == bootstrap.log_likelihood


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"F": np.ones((3, 2))}, r"F must have shape \(3, 3\)"),
        ({"H": np.ones((2, 2))}, r"H must have shape \(2, 3\)"),
        ({"Q": -np.eye(3)}, "Q must be positive semi-definite"),
        ({"mean0": [0, np.nan, 0]}, "mean0 must be finite"),
    ],
)
def test_bad_parameters(change, words):
    with pytest.raises(ValueError, match=words):
        sx.models.LinearGaussian(**MATRICES | change)


@pytest.mark.parametrize("width", [1e6, 1e12, 1e16])
def test_kalman_keeps_its_digits_under_a_diffuse_prior(width):
    F, Q, y = np.array([[1, 1], [0, 1]]), np.diag([0.01, 1e-4]), np.sin(np.arange(20.0))
    result = sx.kalman_smoother(
        sx.models.LinearGaussian(F, Q, [1, 0], 0.01, 0, width * np.eye(2)), y
    )
    # In information form a flat prior is just left out.
    shocks = np.kron(np.eye(20)[1:], np.eye(2)) - np.kron(np.eye(20)[:-1], F)
    seen = np.kron(np.eye(20), [1, 0])
    cov = np.linalg.inv(
        shocks.T @ np.kron(np.eye(19), np.linalg.inv(Q)) @ shocks + seen.T @ seen / 0.01
    )
    np.testing.assert_allclose(result.var.ravel(), np.diag(cov), rtol=1e-5)
    np.testing.assert_allclose(result.mean.ravel(), cov @ seen.T @ y / 0.01, atol=1e-6)
