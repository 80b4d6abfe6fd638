"""Models that simulate many small steps between two observations."""

import math
from dataclasses import dataclass
from typing import Any

from sqmc_xp import _arguments
from sqmc_xp import distributions as dist
from sqmc_xp.backends import Array, array_namespace
from sqmc_xp.distributions.parameters import (
    CORRELATION,
    COUNT,
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
)
from sqmc_xp.models import fields
from sqmc_xp.models.base import StateSpaceModel

_DAYS = 7


@dataclass(frozen=True)
class SIR(StateSpaceModel):
    """An epidemic in daily steps, with weekly reports of its cases.

    The state is the susceptible, the infectious, and the week's cases, who count when they
    recover. On each of the seven days that lead from ``x_{t-1}`` to ``x_t``::

        infected  ~ Binomial(S, 1 - exp(-beta I / population / 7))
        recovered ~ Binomial(I, 1 - exp(-gamma / 7))

    The report ``y_t`` is negative binomial, with the mean ``rho * cases``.

    Parameters
    ----------
    beta, gamma : float
        The weekly rates of contact and of recovery.
    rho : float
        The share of cases that are reported.
    population : float
    eta : float
        The share of the population that is susceptible a week before the first report.
    n_infectious : int
        How many are infectious then.
    size : float
        Of the reports' law, whose variance is ``mean + mean**2 / size``.
    """

    beta: float
    gamma: float
    rho: float
    population: float
    eta: float = 1.0
    n_infectious: int = 1
    size: float = 10.0

    state_names = ("S", "I", "cases")

    def __post_init__(self) -> None:
        fields.scalars(self, beta=NON_NEGATIVE, gamma=NON_NEGATIVE, population=POSITIVE)
        fields.scalars(self, rho=PROBABILITY, eta=PROBABILITY, n_infectious=COUNT, size=POSITIVE)

    def simulate_initial(self, draw: Any) -> Array:
        start = draw(dist.Dirac([round(self.eta * self.population), self.n_infectious, 0]))
        return self.simulate_transition(0, start, draw)

    def simulate_transition(self, t: int, x_prev: Array, draw: Any) -> Array:
        xp = array_namespace(x_prev)
        susceptible, infectious, cases = x_prev[..., 0:1], x_prev[..., 1:2], 0.0
        contact = -self.beta / self.population / _DAYS
        recovery = 1 - math.e ** (-self.gamma / _DAYS)  # unlike `math.exp`, this takes a batch
        for _ in range(_DAYS):
            infected = draw(dist.Binomial(susceptible, -xp.expm1(contact * infectious)))
            recovered = draw(dist.Binomial(infectious, recovery))
            susceptible, infectious = susceptible - infected, infectious + infected - recovered
            cases = cases + recovered
        return xp.concat([susceptible, infectious, cases], axis=-1)

    def observation(self, t: int, x: Array) -> dist.Distribution:
        return dist.NegativeBinomial(self.size, mean=self.rho * x[..., 2:3])

    def sort_coordinates(self, x: Array) -> Array:
        return x[..., 0:2]


@dataclass(frozen=True)
class Heston(StateSpaceModel):
    """Log-returns whose variance follows a square-root diffusion (Heston 1993).

    With Brownian motions of correlation `rho`::

        d log(price) = (mu - v / 2) dt + sqrt(v) dB
        dv = kappa (theta - v) dt + sigma sqrt(v) dW

    The variance takes `n_substeps` Euler steps between two prices, and is reflected at zero. It
    starts from its stationary law. The state is ``v`` at the end of a return's interval, and the
    integrals of ``v dt`` and of ``sqrt(v) dW`` over it. Only ``v`` of ``x_{t-1}`` bears on ``x_t``,
    given which the return ``y_t`` is normal.

    Parameters
    ----------
    mu, kappa, theta, sigma, rho : float
        As above, for a unit of time such as a year.
    dt : float
        The length of an interval, by default one of a year's 252 trading days.
    n_substeps : int
    """

    mu: float
    kappa: float
    theta: float
    sigma: float
    rho: float
    dt: float = 1 / 252
    n_substeps: int = 4

    state_names = ("variance", "integrated_variance", "shock")

    def __post_init__(self) -> None:
        fields.scalars(self, mu=FINITE, kappa=POSITIVE, theta=POSITIVE, sigma=POSITIVE)
        fields.scalars(self, rho=CORRELATION, dt=POSITIVE)
        _arguments.integer("n_substeps", self.n_substeps)

    def simulate_initial(self, draw: Any) -> Array:
        scale = self.sigma**2 / (2 * self.kappa)
        return self.simulate_transition(0, draw(dist.Gamma(self.theta / scale, scale=scale)), draw)

    def simulate_transition(self, t: int, x_prev: Array, draw: Any) -> Array:
        xp, h = array_namespace(x_prev), self.dt / self.n_substeps
        v, integral, shock = x_prev[..., 0:1], 0.0, 0.0
        for increment in draw.brownian(self.dt, self.n_substeps, 1):
            noise = xp.sqrt(v) * increment
            integral, shock = integral + v * h, shock + noise
            v = xp.abs(v + self.kappa * (self.theta - v) * h + self.sigma * noise)
        return xp.concat([v, integral, shock], axis=-1)

    def observation(self, t: int, x: Array) -> dist.Distribution:
        integral, shock = x[..., 1:2], x[..., 2:3]
        mean = self.mu * self.dt - integral / 2 + self.rho * shock
        return dist.Normal(mean, array_namespace(x).sqrt((1 - self.rho**2) * integral))

    def sort_coordinates(self, x: Array) -> Array:
        return x[..., 0:1]
