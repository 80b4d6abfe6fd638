"""One chain of particle marginal Metropolis-Hastings, and the proposals that it makes.

SQMC's likelihood is precise enough to learn the posterior's shape from during warm-up. Jumps
drawn from that guess mix far faster than a random walk, and the acceptance step corrects
for whatever it has wrong. Each iteration is either a jump or a step of the walk.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sqmc_xp.inference.likelihood import Likelihood
from sqmc_xp.inference.parameters import Vector
from sqmc_xp.inference.surrogate import Surrogate

_DEGREES_OF_FREEDOM = 4  # heavy tails, or the chain would stick wherever the posterior's are
_WALK_ACCEPTANCE = 0.25
_TRIES = 200
_DEPTH = 4.0  # how far, on the log scale, the tilt may take the guess below the t


class Trial(NamedTuple):
    """A point at which the posterior was estimated."""

    z: Vector
    log_posterior: float


@dataclass(frozen=True)
class Proposal:
    """A guess of the posterior: a Student t, times the exponential of a bounded `tilt`."""

    centre: Vector
    axes: Vector
    jump_share: float
    tilt: Surrogate | None = None

    def walk(self, rng: np.random.Generator) -> Vector:
        """Return a step of the random walk."""
        return np.asarray(self.axes @ rng.standard_normal(len(self.centre)))

    def jump(self, z: Vector, rng: np.random.Generator) -> tuple[Vector | None, float]:
        """Return a nearly independent draw from the guess, and the log of the Hastings ratio.

        Choosing among `z` and fresh draws from the t, in proportion to their tilts, is
        reversible for the guess. The draw is None if `z` itself was chosen.
        """
        stretches = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (_TRIES, 1)))
        points = np.vstack([self._whitened(z), stretches * rng.standard_normal((_TRIES, len(z)))])
        tilts = np.zeros(len(points)) if self.tilt is None else self.tilt(points)
        if (chosen := int(np.argmax(tilts + rng.gumbel(size=len(points))))) == 0:
            return None, 0.0
        log_guess = _log_student(points) + tilts
        return self.centre + self.axes @ points[chosen], float(log_guess[0] - log_guess[chosen])

    def adapted(self, states: "list[State]", tried: list[Trial]) -> "Proposal":
        """Return a guess fitted to these warm-up states, and to all the points tried so far."""
        z, p = np.array([state.z for state in states]), len(self.centre)
        moves = sum(state.accepted for state in states)
        trust = moves / (moves + 5 * p)
        cov = trust * np.cov(z.T, ddof=0).reshape(p, p) + (1 - trust) * self.axes @ self.axes.T
        centre = trust * z.mean(axis=0) + (1 - trust) * self.centre
        jumps = [state.accepted for state in states if state.jumped]
        share = float(np.clip(3 * np.mean(jumps), 0.1, 0.95)) if jumps else self.jump_share
        return Proposal(centre, np.linalg.cholesky(cov), share)._tilted(tried)

    def _tilted(self, tried: list[Trial]) -> "Proposal":
        log_posteriors = np.array([trial.log_posterior for trial in tried])
        if np.isfinite(log_posteriors).sum() < 10 * len(self.centre):
            return self
        points = self._whitened(np.array([trial.z for trial in tried]))
        excess = log_posteriors - _log_student(points)
        # The floor leaves the guess some mass everywhere, also where nothing was tried.
        floor = np.quantile(excess[np.isfinite(excess)], 0.75) - _DEPTH
        return replace(self, tilt=Surrogate.fit(points, np.logaddexp(excess - floor, 0)))

    def _whitened(self, z: Vector) -> Vector:
        return np.linalg.solve(self.axes, (z - self.centre).T).T


def _log_student(points: Vector) -> Vector:
    squares = np.sum(points**2, axis=1) / _DEGREES_OF_FREEDOM
    return np.asarray(-(_DEGREES_OF_FREEDOM + points.shape[1]) / 2 * np.log1p(squares))


class State(NamedTuple):
    """A chain after one iteration."""

    z: Vector
    log_likelihood: float
    log_prior: float
    walk_scale: float
    jumped: bool = False
    accepted: bool = False
    refusal: str | None = None
    tried: Trial | None = None


@dataclass(frozen=True)
class Kernel:
    """The Markov kernel. Only while it `tunes` does it change the walk's scale."""

    likelihood: Likelihood
    log_prior: Callable[[Vector], float]
    proposal: Proposal
    tunes: bool

    def run(self, state: State, seeds: list[int]) -> list[State]:
        """Make one iteration for each seed."""
        states = [state]
        for seed in seeds:
            states.append(self._step(states[-1], np.random.default_rng(seed)))
        return states[1:]

    def _step(self, state: State, rng: np.random.Generator) -> State:
        z: Vector | None
        if jumped := rng.random() < self.proposal.jump_share:
            z, correction = self.proposal.jump(state.z, rng)
        else:
            z, correction = state.z + state.walk_scale * self.proposal.walk(rng), 0.0
        if z is None:
            return State(state.z, state.log_likelihood, state.log_prior, state.walk_scale, jumped)
        log_prior, log_likelihood, refusal = self.log_prior(z), -math.inf, None
        if log_prior > -math.inf:
            log_likelihood, refusal = self.likelihood(z, int(rng.integers(2**63)))
        # The current estimate is kept and never refreshed, which is what makes this exact.
        tried = Trial(z, log_likelihood + log_prior)
        log_ratio = tried.log_posterior - state.log_likelihood - state.log_prior + correction
        chance, scale = math.exp(min(log_ratio, 0)), state.walk_scale
        if self.tunes and not jumped:
            scale *= math.exp(0.3 * (chance - _WALK_ACCEPTANCE))
        accepted = rng.random() < chance
        position = (z, log_likelihood, log_prior) if accepted else state[:3]
        return State(*position, scale, jumped, accepted, refusal, tried)
