"""One chain of particle marginal Metropolis-Hastings, and the proposals that it makes.

SQMC's likelihood is precise enough for proposals that ignore the current point, which mix
far faster than a random walk when they fit. Each iteration takes one kind or the other.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sqmc_xp.inference.likelihood import Likelihood
from sqmc_xp.inference.parameters import Vector

_DEGREES_OF_FREEDOM = 4  # heavy tails, or the chain would stick wherever the posterior's are
_WALK_ACCEPTANCE = 0.25


@dataclass(frozen=True)
class Proposal:
    """A Student t for jumps, and its shape for a random walk."""

    centre: Vector
    axes: Vector
    jump_share: float

    def jump(self, rng: np.random.Generator) -> Vector:
        stretch = math.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM))
        return self.centre + stretch * self.walk(rng)

    def walk(self, rng: np.random.Generator) -> Vector:
        return np.asarray(self.axes @ rng.standard_normal(len(self.centre)))

    def log_jump_density(self, z: Vector) -> float:
        squares = np.sum(np.linalg.solve(self.axes, z - self.centre) ** 2)
        return -(_DEGREES_OF_FREEDOM + len(z)) / 2 * math.log1p(squares / _DEGREES_OF_FREEDOM)

    def adapted(self, states: "list[State]") -> "Proposal":
        """Return a proposal fitted to these warm-up states, and in part to this one."""
        z, p = np.array([state.z for state in states]), len(self.centre)
        moves = sum(state.accepted for state in states)
        trust = moves / (moves + 5 * p)
        cov = trust * np.cov(z.T, ddof=0).reshape(p, p) + (1 - trust) * self.axes @ self.axes.T
        jumps = [state.accepted for state in states if state.jumped]
        share = float(np.clip(3 * np.mean(jumps), 0.1, 0.9)) if jumps else self.jump_share
        return Proposal(
            trust * z.mean(axis=0) + (1 - trust) * self.centre, np.linalg.cholesky(cov), share
        )


class State(NamedTuple):
    """A chain after one iteration."""

    z: Vector
    log_likelihood: float
    log_prior: float
    walk_scale: float
    jumped: bool = False
    accepted: bool = False
    refusal: str | None = None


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
        proposal, correction = self.proposal, 0.0
        if jumped := rng.random() < proposal.jump_share:
            z = proposal.jump(rng)
            correction = proposal.log_jump_density(state.z) - proposal.log_jump_density(z)
        else:
            z = state.z + state.walk_scale * proposal.walk(rng)
        log_prior, log_likelihood, refusal = self.log_prior(z), -math.inf, None
        if log_prior > -math.inf:
            log_likelihood, refusal = self.likelihood(z, int(rng.integers(2**63)))
        # The current estimate is kept and never refreshed, which is what makes this exact.
        log_ratio = log_likelihood + log_prior - state.log_likelihood - state.log_prior + correction
        chance, scale = math.exp(min(log_ratio, 0)), state.walk_scale
        if self.tunes and not jumped:
            scale *= math.exp(0.3 * (chance - _WALK_ACCEPTANCE))
        if rng.random() < chance:
            return State(z, log_likelihood, log_prior, scale, jumped, True)
        return state._replace(walk_scale=scale, jumped=jumped, accepted=False, refusal=refusal)
