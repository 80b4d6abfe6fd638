"""The measles model as a user would write it for sqmc_xp, and a filter for it in plain NumPy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

import sqmc_xp as sx
from benchmarks.workers import REPORT_SIZE
from sqmc_xp import distributions as dist


@dataclass(frozen=True)
class Measles(sx.StateSpaceModel):
    beta: float
    gamma: float
    rho: float
    population: float
    eta: float

    def simulate_initial(self, draw: Any) -> Any:
        start = draw(dist.Dirac([round(self.eta * self.population), 1, 0]))
        return self.simulate_transition(0, start, draw)

    def simulate_transition(self, t: int, x_prev: Any, draw: Any) -> Any:
        xp = sx.array_namespace(x_prev)
        s, i, cases = x_prev[..., 0:1], x_prev[..., 1:2], 0
        for _ in range(7):
            infected = draw(dist.Binomial(s, -xp.expm1(-self.beta * i / self.population / 7)))
            recovered = draw(dist.Binomial(i, -xp.expm1(-self.gamma / 7)))
            s, i, cases = s - infected, i + infected - recovered, cases + recovered
        return xp.concat([s, i, cases], axis=-1)

    def observation(self, t: int, x: Any) -> dist.Distribution:
        return dist.NegativeBinomial(REPORT_SIZE, mean=self.rho * x[..., 2:3])


def by_hand(model: Measles, y: np.ndarray, n: int, seed: int) -> float:
    """Return the log-likelihood by a bootstrap filter with systematic resampling."""
    rng, size, total = np.random.default_rng(seed), REPORT_SIZE, 0.0
    s, i = np.full(n, round(model.eta * model.population)), np.ones(n, int)
    for k in y[:, 0]:
        cases = 0
        for _ in range(7):
            infected = rng.binomial(s, -np.expm1(-model.beta * i / model.population / 7))
            recovered = rng.binomial(i, -np.expm1(-model.gamma / 7))
            s, i, cases = s - infected, i + infected - recovered, cases + recovered
        q = model.rho * cases / (size + model.rho * cases)
        logs = size * np.log1p(-q) + xlogy(k, q)
        cdf = np.cumsum(np.exp(logs - logs.max()))
        total += (
            logs.max() + np.log(cdf[-1] / n) + gammaln(k + size) - gammaln(size) - gammaln(k + 1)
        )
        chosen = np.searchsorted(cdf, (np.arange(n) + rng.random()) * (cdf[-1] / n))
        s, i = s[chosen], i[chosen]
    return total
