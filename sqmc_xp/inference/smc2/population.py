"""Weighted draws of the parameters, each with a filter, on their way through the data.

A filter's uniforms follow from its seed, so a draw holds just that seed and the filter's
log-likelihood terms up to some horizon. The population's `position` is a real number of steps:
an observation that is too much to take at once enters by parts, as a power of its likelihood.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sqmc_xp.inference.likelihood import Likelihood
from sqmc_xp.inference.parameters import Vector
from sqmc_xp.inference.prior import Prior
from sqmc_xp.inference.smc2.mixture import Mixture
from sqmc_xp.inference.surface import log_mean
from sqmc_xp.inference.tuning import variance_within

_LEAST_ESS = 0.5  # of the draws
_MOST_SWEEPS, _MOVED = 12, 0.8  # the share of the draws that a renewal must move
_N_MEASURED = 16


class Draws(NamedTuple):
    z: Vector
    seeds: Vector
    log_priors: Vector
    totals: Vector
    """(n, horizon + 1): the log-likelihoods of the first steps."""

    def at(self, position: float) -> Vector:
        """Return the log-likelihoods of so many steps."""
        t = math.floor(position)
        if (share := position - t) == 0:
            return self.totals[:, t]
        return np.asarray((1 - share) * self.totals[:, t] + share * self.totals[:, t + 1])

    def taken(self, rows: Vector) -> "Draws":
        return Draws(*(array[rows] for array in self))


def ess_share(log_weights: Vector) -> float:
    if (mean := log_mean(log_weights)) == -math.inf:
        return 0.0
    return math.exp(2 * mean - log_mean(2 * log_weights))


class Population:
    """Starts from the prior. The mean of its weights is the evidence of the data so far."""

    def __init__(
        self, likelihood: Likelihood, prior: Prior, n: int, n_steps: int, rng: np.random.Generator
    ) -> None:
        from scipy.stats.qmc import Halton

        self.likelihood, self._prior, self._n_steps, self._rng = likelihood, prior, n_steps, rng
        self.position, self._horizon = 0.0, min(n_steps, 8)
        self.refusals: list[str | None] = []
        levels = Halton(len(prior.space.labels), seed=rng).random(n)
        self.draws = self._filtered(prior.quantile(levels))
        self.log_weights = np.where(self.draws.log_priors > -np.inf, 0.0, -np.inf)
        self.accepted, self.least_moved, self.fewest_distinct = np.ones(n, bool), 1.0, n

    def advance(self) -> bool:
        """Take in the next observation, or a part of it. Tell whether a renewal is due."""
        if (goal := math.floor(self.position) + 1) > self._horizon:
            self._look_farther()
        weights_at = self._weights_at()
        is_due = ess_share(weights_at(goal)) < _LEAST_ESS
        low, high = self.position, float(goal)
        # Draws that the observation rules out are lost to any part of it.
        least = _LEAST_ESS * ess_share(
            np.where(weights_at(goal) > -np.inf, self.log_weights, -np.inf)
        )
        if ess_share(weights_at(goal)) < least:
            while high - low > 0.01 * (high - self.position) and low < (low + high) / 2 < high:
                middle = (low + high) / 2
                low, high = (
                    (middle, high) if ess_share(weights_at(middle)) > least else (low, middle)
                )
        self.position, self.log_weights = high, weights_at(high)
        return is_due

    def resample(self) -> None:
        n, mean = len(self.log_weights), log_mean(self.log_weights)
        cdf = np.cumsum(np.exp(self.log_weights - self.log_weights.max()))
        rows = np.searchsorted(cdf / cdf[-1], (np.arange(n) + self._rng.random()) / n, "right")
        self.draws, self.log_weights = self.draws.taken(rows), np.full(n, mean)
        self.fewest_distinct = min(self.fewest_distinct, len(np.unique(self.draws.z, axis=0)))

    def variance(self) -> float:
        """Measure that of the log-likelihood so far, at some of the resampled draws."""
        z = self.draws.z[self._rng.choice(len(self.draws.z), _N_MEASURED)]
        again = self._filtered(np.tile(z, (3, 1)), horizon=math.ceil(self.position))
        values = again.at(self.position).reshape(3, -1)
        # One wild draw should not decide for all.
        return float(np.mean([min(variance_within(own[:, None]), 4) for own in values.T]))

    def move(self) -> None:
        """Make Metropolis-Hastings sweeps until most of the resampled draws have moved."""
        rng, (n, p) = self._rng, self.draws.z.shape
        has_moved, jumps, evidences = np.zeros(n, bool), True, []
        for _ in range(_MOST_SWEEPS):
            z = self.draws.z
            if jumps:
                guess = Mixture.of(z, rng)
                new = self._filtered(guess.draw(rng, n))
                ratios = self._log_target(new) - guess.log_density(new.z)
                if ess_share(ratios) > 0.25:  # these measure the evidence afresh, and better
                    evidences.append(log_mean(ratios))
                    self.log_weights = np.full(n, log_mean(np.array(evidences)))
                ratios = ratios - self._log_target(self.draws) + guess.log_density(z)
            else:  # by the gaps between other draws (ter Braak 2006), which also link the modes
                lengths = rng.choice([1, 1.7 / p**0.5, 0.5 / p**0.5, 0.1 / p**0.5], (n, 1))
                new = self._filtered(z + lengths * (rng.permutation(z) - rng.permutation(z)))
                ratios = self._log_target(new) - self._log_target(self.draws)
            self.accepted = -rng.exponential(size=n) < ratios
            both = Draws(*map(np.concatenate, zip(self.draws, new, strict=True)))
            self.draws = both.taken(np.arange(n) + n * self.accepted)
            if (has_moved := has_moved | self.accepted).mean() > _MOVED:
                break
            jumps = not jumps or self.accepted.mean() > 0.25
        self.least_moved = min(self.least_moved, float(has_moved.mean()))

    def _log_target(self, draws: Draws) -> Vector:
        return np.asarray(draws.log_priors + draws.at(self.position))

    def _weights_at(self) -> Callable[[float], Vector]:
        is_alive = self.log_weights > -np.inf
        base = self.log_weights - np.where(is_alive, self.draws.at(self.position), 0)
        return lambda position: base + self.draws.at(position)

    def _look_farther(self) -> None:
        """Run the filters again to a later horizon. They repeat themselves, but for rounding."""
        self._horizon = min(2 * self._horizon, self._n_steps)
        weights_at, self.draws = self._weights_at(), self._filtered(self.draws.z, self.draws.seeds)
        self.log_weights = weights_at(self.position)

    def _filtered(self, z: Vector, seeds: Any = None, horizon: int | None = None) -> Draws:
        seeds = self._rng.integers(2**63, size=len(z)) if seeds is None else seeds
        horizon, log_priors = horizon or self._horizon, self._prior(z)
        totals, possible = np.zeros((len(z), horizon + 1)), np.flatnonzero(log_priors > -np.inf)
        totals[log_priors == -np.inf, 1:] = -np.inf
        found = self.likelihood(z[possible], seeds[possible].tolist(), horizon)
        for row, evaluation in zip(possible, found, strict=True):
            for series in evaluation.series:
                totals[row, 1 : 1 + len(series.terms)] += series.terms
                if series.log_likelihood == -np.inf:
                    totals[row, min(1 + len(series.terms), horizon)] = -np.inf
        self.refusals += [each.refusal for each in found if each.refusal]
        with np.errstate(over="ignore"):
            return Draws(z, seeds, log_priors, totals.cumsum(axis=1))
