import numpy as np
import pytest
from scipy import linalg, stats

import sqmc_xp as sx
from sqmc_xp.models import StochasticVolatility

MU, PHI, PSI = np.array([-1, 0.5]), np.array([0.9, 0.6]), np.array([0.1, 0.4])
C = np.array([[1, 0.5, -0.4, 0.1], [0.5, 1, -0.2, -0.3], [-0.4, -0.2, 1, 0.6], [0.1, -0.3, 0.6, 1]])
MODEL = StochasticVolatility(MU, PHI, PSI, C)


def test_the_joint_density_with_leverage_is_that_of_the_two_noises():
    x_prev, x, y = np.random.default_rng(0).normal(size=(3, 5, 2))
    noises = np.hstack([y * np.exp(-x / 2), (x - MU - PHI * (x_prev - MU)) / np.sqrt(PSI)])
    jacobian = (x.sum(axis=1) + np.log(PSI).sum()) / 2
    found = MODEL.transition(1, x_prev).logpdf(x)
    found += MODEL.observation_given_previous(1, x_prev, x).logpdf(y)
    np.testing.assert_allclose(found, stats.multivariate_normal(cov=C).logpdf(noises) - jacobian)


def test_the_first_state_is_stationary():
    noise = C[2:, 2:] * np.sqrt(np.outer(PSI, PSI))
    stationary = stats.multivariate_normal(MU, linalg.solve_discrete_lyapunov(np.diag(PHI), noise))
    x = np.random.default_rng(0).normal(size=(5, 2))
    np.testing.assert_allclose(MODEL.initial().logpdf(x), stationary.logpdf(x))


def test_simulated_noises_have_the_correlation_matrix():
    x, y = sx.simulate(MODEL, 4000, seed=0)
    noises = np.hstack([(y * np.exp(-x / 2))[1:], (x[1:] - MU - PHI * (x[:-1] - MU)) / PSI**0.5])
    assert (np.abs(np.cov(noises.T) - C) < 4.5 * np.sqrt((1 + C**2) / len(x))).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((0, 1.0, 0.1), "phi must lie"),
        ((0, 0.9, 0), "psi must be positive"),
        (([0, 0], 0.9, 0.1, np.eye(2)), r"correlation must have shape \(4, 4\)"),
        ((0, 0.9, 0.1, 2 * np.eye(2)), "ones on its diagonal"),
        (([0, 0, 0], [0.9, 0.9], 0.1), "phi must have shape"),
    ],
)
def test_bad_parameters(arguments, words):
    with pytest.raises(ValueError, match=words):
        StochasticVolatility(*arguments)
