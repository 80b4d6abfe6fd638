"""The paper's model, written as a user would write it, so that no built-in can be favoured."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import sqmc_xp as sx
from benchmarks.workers import MU, PHI, PSI, STUDENT_DF, covariances
from sqmc_xp import distributions as dist

REFERENCE = Path(__file__).parents[1] / "tests" / "data" / "sv2.csv"
LOG_LIKELIHOOD = 2592.826756  # of that series, by quadrature


@dataclass(frozen=True)
class Volatility(sx.StateSpaceModel):
    mu: float
    phi: float
    state_cov: np.ndarray
    return_cov: np.ndarray

    def initial(self) -> dist.Distribution:
        return dist.MultivariateNormal(self.mu, self.state_cov / (1 - self.phi**2))

    def transition(self, t: int, x_prev: Any) -> dist.Distribution:
        return dist.MultivariateNormal(self.mu + self.phi * (x_prev - self.mu), self.state_cov)

    def observation(self, t: int, x: Any) -> dist.Distribution:
        return dist.MultivariateNormal(0.0, self.return_cov, sx.array_namespace(x).exp(x / 2))

    def marginal(self, t: int) -> dist.Distribution:
        return self.initial()

    def reverse_transition(self, t: int, x_next: Any) -> dist.Distribution:
        return self.transition(t + 1, x_next)


class StudentVolatility(Volatility):
    """The same with independent Student t shocks, which no fused kernel covers."""

    def transition(self, t: int, x_prev: Any) -> dist.Distribution:
        return dist.StudentT(STUDENT_DF, self.mu + self.phi * (x_prev - self.mu), PSI**0.5)


@dataclass(frozen=True)
class ScalarVolatility(sx.StateSpaceModel):
    mu: float
    phi: float
    sigma: float

    def initial(self) -> dist.Distribution:
        return dist.Normal(self.mu, self.sigma / (1 - self.phi**2) ** 0.5)

    def transition(self, t: int, x_prev: Any) -> dist.Distribution:
        return dist.Normal(self.mu + self.phi * (x_prev - self.mu), self.sigma)

    def observation(self, t: int, x: Any) -> dist.Distribution:
        return dist.Normal(0.0, sx.array_namespace(x).exp(x / 2))


def paper_model(d: int = 2, *, student: bool = False) -> Volatility:
    return (StudentVolatility if student else Volatility)(MU, PHI, *covariances(d))


def smoothed_x1() -> np.ndarray:
    """Return E[x_t1 | y] for the reference series, by quadrature."""
    return np.loadtxt(REFERENCE, delimiter=",", skiprows=1)[:, 2]


def returns(d: int = 2, n_steps: int = 400) -> np.ndarray:
    """Return the reference series where it is long and wide enough, and else a simulated one."""
    if d == 2 and n_steps <= 400:
        return np.loadtxt(REFERENCE, delimiter=",", skiprows=1)[:n_steps, :2]
    return sx.simulate(paper_model(d), n_steps, seed=0)[1]
