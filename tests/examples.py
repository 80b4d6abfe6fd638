"""Models, written as users write them, with data and exact answers."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from tests import exact
from tests.montecarlo import assert_agrees, replicates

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

    def marginal(self, t):
        return dist.StudentT(8, 3.5 + 0.3 * (t % 2), 1.5)  # rough, so the weights have work to do

    def reverse_transition(self, t, x_next):
        return dist.Normal(0.4 * x_next + 2.3, 1.2)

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


class Guided(Autoregression):
    """Its proposal and look-ahead are rough, so the weights have work to do."""

    def initial_proposal(self, y):
        return dist.StudentT(5, (3 + 2 * y) / 3, 1.0)

    def proposal(self, t, x_prev, y):
        return dist.Normal(0.6 * (0.5 * x_prev + 2) + 0.4 * y, 0.9)

    def log_lookahead(self, t, x_prev, y):
        return dist.Normal(0.5 * x_prev + 2.2, 1.7).logpdf(y)


class GuidedDifferenced(Differenced):
    def proposal(self, t, x_prev, y):
        return dist.Normal((1.3 * x_prev + 2 + y) / 2, 0.9)

    def log_lookahead(self, t, x_prev, y):
        return dist.Normal(2 - 0.3 * x_prev, 1.7).logpdf(y)


class HeavyTailed(Autoregression):
    def transition(self, t, x_prev):
        return dist.StudentT(4, 0.5 * x_prev + 2, 0.8)


class Chain(sx.StateSpaceModel):
    states = np.arange(3.0)
    start = np.array([0.5, 0.3, 0.2])
    moves = np.array([[0.8, 0.2, 0.0], [0.1, 0.6, 0.3], [0.25, 0.05, 0.7]])

    def initial(self):
        return dist.Categorical(self.start)

    def transition(self, t, x_prev):
        one_hot = sx.array_namespace(x_prev).astype(x_prev == self.states, x_prev.dtype)
        return dist.Categorical(one_hot @ self.moves)

    def observation(self, t, x):
        return dist.Poisson(1 + 3 * x)


class Switching(sx.StateSpaceModel):
    """A mixed state: a regime, and a level that the previous regime pushes."""

    def initial(self):
        return dist.Independent(dist.Binomial(1, 0.3), dist.Normal(0, 1))

    def transition(self, t, x_prev):
        regime, level = x_prev[..., 0:1], x_prev[..., 1:2]
        switch = dist.Binomial(1, 0.1 + 0.7 * regime)
        return dist.Independent(switch, dist.Normal(0.5 * level + 2 * regime, 0.7))

    def observation(self, t, x):
        return dist.Normal(x[..., 1:2], 1.0)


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


def _gaps(n_steps):
    y = _three_d(n_steps).y
    y[:2] = y[5::4, 0] = y[2::5, 1] = y[7::6] = np.nan
    return Case(THREE_D, y, exact.kalman(THREE_D, y))


def _heavy_tailed(n_steps):
    y = _simulated(HeavyTailed(), n_steps)
    answers = exact.quadrature(
        (-10, 18),
        n_steps,
        stats.norm(3, 1.5).pdf,
        lambda x_prev, x: stats.t.pdf(x, 4, 0.5 * x_prev + 2, 0.8),
        lambda t, x_prev, x: stats.norm.pdf(y[t, 0], x),
    )
    return Case(HeavyTailed(), y, answers)


def _chain(n_steps):
    y = _simulated(Chain(), n_steps)
    fit = stats.poisson.pmf(y, 1 + 3 * Chain.states)
    first = Chain.start * fit[0]
    answers = exact.forward_backward(Chain.states, first, lambda t: Chain.moves * fit[t], n_steps)
    return Case(Chain(), y, answers)


def _switching(n_steps):
    y = _simulated(Switching(), n_steps)
    nodes, width = np.linspace(-7, 11, 91, retstep=True)
    regime, level = np.repeat([0, 1], len(nodes)), np.tile(nodes, 2)
    fit = stats.norm.pdf(y, level) * width
    moves = stats.bernoulli.pmf(regime, 0.1 + 0.7 * regime[:, None])
    moves *= stats.norm.pdf(level, (0.5 * level + 2 * regime)[:, None], 0.7)
    first = stats.bernoulli.pmf(regime, 0.3) * stats.norm.pdf(level) * fit[0]
    states = np.column_stack([regime, level])
    answers = exact.forward_backward(states, first, lambda t: moves * fit[t], n_steps)
    return Case(Switching(), y, answers)


_CASES = {
    "gaps": _gaps,
    "heavy_tailed": _heavy_tailed,
    "chain": _chain,
    "switching": _switching,
    "guided": lambda n_steps: _autoregression(n_steps)._replace(model=Guided()),
    "guided_differenced": lambda n_steps: _differenced(n_steps)._replace(model=GuidedDifferenced()),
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


def assert_exact(model, y, answers, n_runs=12, smoothers=None, **options):
    """Hold the filter and the smoothers to exact answers, within their Monte Carlo error."""
    options.setdefault("n_particles", 256)
    if smoothers is None:
        smoothers = [lambda run, seed: sx.smooth_marginals(run)]
        smoothers.append(lambda run, seed: sx.sample_paths(run, seed=seed))

    def estimates(seed):
        run = sx.particle_filter(model, y, seed=seed, **options)
        found = filter_estimates(run)
        for k, smoother in enumerate(smoothers):
            found |= {(k, name): v for name, v in smoother_estimates(smoother(run, seed)).items()}
        return found

    found = replicates(estimates, n_runs)
    assert_agrees(found, by_name(found, answers))


def by_name(estimates, answers):
    return {key: answers[key if isinstance(key, str) else key[1]] for key in estimates}


def smoother_estimates(result):
    estimates = {"mean": result.mean, "var": result.var}
    if hasattr(type(result), "paths") and len(result.mean) > 1:
        centred, weights = sx.to_numpy(result.paths) - result.mean, sx.to_numpy(result.weights)
        lagged = np.einsum("n,nti,ntj->tij", weights, centred[:, :-1], centred[:, 1:])
        estimates["lag_one_cov"] = lagged
    return estimates
