"""Models, written as users write them, with data and exact answers."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from tests import exact

NILE = sx.models.LinearGaussian(F=1, Q=1469.1, H=1, R=15099, mean0=1000, cov0=500**2)
MATRICES = {
    "F": np.array([[0.7, 0.3, 0.0], [-0.2, 0.6, 0.2], [0.1, 0.0, 0.5]]),
    "Q": np.array([[1.0, 0.4, 0.2], [0.4, 0.8, -0.3], [0.2, -0.3, 0.9]]),
    "H": np.array([[1.0, 0.5, 0.0], [0.0, -0.4, 1.0]]),
    "R": np.array([[3.0, 1.2], [1.2, 4.0]]),
    "mean0": np.array([1.0, -1.0, 0.5]),
    "cov0": np.array([[1.5, 0.3, 0.0], [0.3, 1.0, 0.2], [0.0, 0.2, 1.0]]),
}
THREE_D = sx.models.LinearGaussian(**MATRICES)


@dataclass(frozen=True)
class Autoregression(sx.StateSpaceModel):
    """The drift makes swapped arguments show, which a random walk would hide."""

    rho: float = 0.5
    drift: float = 2.0
    noise: float = 1.0

    def initial(self):
        return dist.Normal(3.0, 1.5)

    def transition(self, t, x_prev):
        return dist.Normal(self.rho * x_prev + self.drift, 1.0)

    def observation(self, t, x):
        return dist.Normal(x, self.noise)

    def exact(self, y, **extra):
        return exact.joint_gaussian(y, self.rho, 1, 1, self.noise**2, 3, 2.25, self.drift, **extra)


class Differenced(Autoregression):
    def observation_given_previous(self, t, x_prev, x):
        return dist.Normal(x - 0.8 * x_prev, self.noise)


class DifferencedPotentials(sx.FeynmanKac):
    def __init__(self, y):
        self.y, self.n_steps = np.reshape(y, (-1, 1)), len(y)

    def initial(self):
        return dist.Normal(3.0, 1.5)

    def kernel(self, t, x_prev):
        return dist.Normal(0.5 * x_prev + 2, 1.0)

    def log_potential(self, t, x_prev, x):
        return dist.Normal(x if x_prev is None else x - 0.8 * x_prev, 1.0).logpdf(self.y[t, :])


class Heteroscedastic(Autoregression):
    def transition(self, t, x_prev):
        xp = sx.array_namespace(x_prev)
        return dist.Normal(0.5 * x_prev + 2, xp.sqrt(0.3 + 0.05 * x_prev**2))


class Case(NamedTuple):
    model: Any
    y: Any
    exact: dict


def _simulated(model, n_steps):
    return sx.simulate(model, n_steps, seed=0)[1]


def _nile(n_steps):
    y = sx.datasets.nile()[:n_steps]
    return Case(NILE, y, exact.kalman(NILE, y))


def _three_d(n_steps):
    y = _simulated(THREE_D, n_steps)
    return Case(THREE_D, y, exact.kalman(THREE_D, y))


def _autoregression(n_steps):
    y = _simulated(Autoregression(), n_steps)
    return Case(Autoregression(), y, Autoregression().exact(y))


def _differenced(n_steps):
    y = _simulated(Differenced(), n_steps)
    return Case(Differenced(), y, Differenced().exact(y, H_prev=-0.8))


def _feynman_kac(n_steps):
    _, y, answers = _differenced(n_steps)
    return Case(DifferencedPotentials(y), None, answers)


def _heteroscedastic(n_steps):
    y = _simulated(Heteroscedastic(), n_steps)
    answers = exact.quadrature(
        (-8, 16),
        n_steps,
        stats.norm(3, 1.5).pdf,
        lambda x_prev, x: stats.norm.pdf(x, 0.5 * x_prev + 2, np.sqrt(0.3 + 0.05 * x_prev**2)),
        lambda t, x_prev, x: stats.norm.pdf(y[t, 0], x),
    )
    return Case(Heteroscedastic(), y, answers)


def _leverage(n_steps):
    mu, phi, psi, rho = -1.0, 0.9, 0.2, -0.6
    model = sx.models.StochasticVolatility(mu, phi, psi, [[1, rho], [rho, 1]])
    y = _simulated(model, n_steps)

    def likelihood(t, x_prev, x):
        if t == 0:
            return stats.norm.pdf(y[0, 0], 0, np.exp(x / 2))
        nu = (x - mu - phi * (x_prev - mu)) / np.sqrt(psi)
        return stats.norm.pdf(y[t, 0], np.exp(x / 2) * rho * nu, np.sqrt(np.exp(x) * (1 - rho**2)))

    answers = exact.quadrature(
        (-9, 7),
        n_steps,
        stats.norm(mu, np.sqrt(psi / (1 - phi**2))).pdf,
        lambda x_prev, x: stats.norm.pdf(x, mu + phi * (x_prev - mu), np.sqrt(psi)),
        likelihood,
    )
    return Case(model, y, answers)


_CASES = {
    "nile": _nile,
    "three_d": _three_d,
    "autoregression": _autoregression,
    "differenced": _differenced,
    "feynman_kac": _feynman_kac,
    "heteroscedastic": _heteroscedastic,
    "leverage": _leverage,
}


@cache
def case(name, n_steps):
    return _CASES[name](n_steps)


def filter_estimates(run):
    return {
        "log_likelihood": run.log_likelihood,
        "filtered_mean": run.mean,
        "filtered_var": run.var,
    }


def smoother_estimates(result):
    estimates = {"mean": result.mean, "var": result.var}
    if hasattr(type(result), "paths") and len(result.mean) > 1:
        centred, weights = sx.to_numpy(result.paths) - result.mean, sx.to_numpy(result.weights)
        lagged = np.einsum("n,nti,ntj->tij", weights, centred[:, :-1], centred[:, 1:])
        estimates["lag_one_cov"] = lagged
    return estimates
