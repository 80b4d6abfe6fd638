"""Models with parameters, and their exact likelihoods."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist


def local_level(level, noise):
    return sx.models.LinearGaussian(1, level, 1, noise, 1000, 500**2)


def local_level_log_likelihood(y, level, noise):
    """A scalar Kalman filter, for whole grids of parameters at once."""
    mean, var, total = 1000.0, 500.0**2, 0.0
    for value in y:
        total = total + stats.norm.logpdf(value, mean, np.sqrt(var + noise))
        gain = var / (var + noise)
        mean, var = mean + gain * (value - mean), var * (1 - gain) + level
    return total


@dataclass(frozen=True)
class Volatility(sx.StateSpaceModel):
    mu: float
    phi: float
    sigma: float

    def initial(self):
        return dist.Normal(self.mu, self.sigma / (1 - self.phi**2) ** 0.5)

    def transition(self, t, x_prev):
        return dist.Normal(self.mu + self.phi * (x_prev - self.mu), self.sigma)

    def observation(self, t, x):
        return dist.Normal(0.0, sx.array_namespace(x).exp(x / 2))


def volatility_log_likelihood(y, mu, phi, sigma):
    z, width = np.linspace(-7, 7, 141, retstep=True)
    move = stats.norm.pdf(z, phi * z[:, None], np.sqrt(1 - phi**2)) * width
    fits = stats.norm.pdf(y.reshape(-1, 1), 0, np.exp((mu + z * sigma / np.sqrt(1 - phi**2)) / 2))
    law, total = stats.norm.pdf(z) * width, 0.0
    for fit in fits:
        mass = law @ fit
        law, total = (law * fit / mass) @ move, total + np.log(mass)
    return total


@dataclass(frozen=True)
class Offset(sx.StateSpaceModel):
    """Each entry of y_t is N(offset, 2), through a state that the filter must integrate out."""

    offset: object

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, t, x_prev):
        return self.initial()

    def observation(self, t, x):
        return dist.Normal(x + self.offset, 1.0)


@dataclass(frozen=True)
class Factor(sx.StateSpaceModel):
    """Each y_t is N(0, h^2 + 1), so the data cannot tell the sign of h."""

    h: float

    @classmethod
    def of_variance(cls, q):
        return cls(q**0.5)

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, t, x_prev):
        return self.initial()

    def observation(self, t, x):
        return dist.Normal(self.h * x, 1.0)


@dataclass(frozen=True)
class NoisyAboveOne(sx.FeynmanKac):
    """Its likelihood is exp(-precision offset^2 / 2), and up to one the estimate has no noise."""

    offset: float
    precision: float = 0.0
    n_steps = 8

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def kernel(self, t, x_prev):
        return self.initial()

    def log_potential(self, t, x_prev, x):
        noise = 1.9 * np.clip(2 * (self.offset - 1), 0, 1)
        return (noise * x - (noise**2 + self.precision * self.offset**2 / self.n_steps) / 2)[..., 0]
