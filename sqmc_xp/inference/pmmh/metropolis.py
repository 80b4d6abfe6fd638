"""One chain of particle marginal Metropolis-Hastings.

Each iteration is either a step of a random walk, or a jump to an independent draw from a
guess of the posterior. A point keeps its estimate of the likelihood, which is never
refreshed, and that is what makes the chain exact.

Under the usual acceptance test, a point whose weight ``posterior / guess`` is high stays for
a random time, and good proposals are lost meanwhile. So where warm-up has measured the mean
weight, jumps *stride* instead. Think of independent proposals laid end to end, each as long
as its weight, and of the chain as a place on that line. Every translation of the line keeps
its law, so the chain may advance by the mean weight at each jump. That costs about one filter,
and a run of jumps gives each point its due number of draws, rounded up or down.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sqmc_xp.inference.likelihood import Likelihood
from sqmc_xp.inference.parameters import Vector
from sqmc_xp.inference.pmmh.proposal import Proposal

_WALK_ACCEPTANCE = 0.25
_MOST_FILTERS_PER_STRIDE = 16
_LEAST_ESS_FOR_A_STRIDE = 10  # of the weights whose mean it is
_MOST_STRIDES_PER_POINT = 20  # for a typical one


class Trial(NamedTuple):
    """A point at which the posterior was estimated."""

    z: Vector
    log_likelihood: float
    log_prior: float
    refusal: str | None = None

    @property
    def log_posterior(self) -> float:
        return self.log_likelihood + self.log_prior


class State(NamedTuple):
    """A chain after one iteration."""

    point: Trial
    walk_scale: float
    spent: float
    """The share of the point's length that is behind the chain: uniform, whatever the point."""
    jumped: bool = False
    accepted: bool = False
    tried: tuple[Trial, ...] = ()


@dataclass(frozen=True)
class Kernel:
    """The Markov kernel. Only while it `tunes` does it change the walk's scale."""

    likelihood: Likelihood
    log_prior: Callable[[Vector], float]
    proposal: Proposal
    jump_share: float
    tunes: bool = True
    log_stride: float | None = None

    def run(self, state: State, seeds: list[int]) -> list[State]:
        """Make one iteration for each seed."""
        states = [state]
        for seed in seeds:
            states.append(self._step(states[-1], np.random.default_rng(seed)))
        return states[1:]

    def adapted(self, states: list[State]) -> "Kernel":
        """Return a kernel fitted to all the states of warm-up so far, the oldest first."""
        settled = states[len(states) // 3 :]
        tried = [trial for state in states for trial in state.tried]
        proposal = self.proposal.moved_to(
            np.array([state.point.z for state in settled]), sum(state.accepted for state in settled)
        ).tilted(np.array([each.z for each in tried]), np.array([t.log_posterior for t in tried]))
        jumps = [state.accepted for state in settled if state.jumped]
        share = float(np.clip(3 * np.mean(jumps), 0.1, 0.98)) if jumps else self.jump_share
        return replace(self, proposal=proposal, jump_share=share)

    def log_mean_weight(self, states: list[State]) -> float | None:
        """Measure it from the states that this kernel made, if they say enough."""
        log_weights = np.array(
            [self._log_weight(trial) for state in states if state.jumped for trial in state.tried]
        )
        if (peak := log_weights.max(initial=-math.inf)) == -math.inf:
            return None
        weights = np.exp(log_weights - peak)
        if weights.sum() ** 2 / (weights @ weights) < _LEAST_ESS_FOR_A_STRIDE:
            return None
        return float(peak + np.log(weights.mean()))

    def frozen(self, log_mean_weight: float | None, recent: list[State]) -> "Kernel":
        """Return the kernel for after warm-up."""
        if log_mean_weight is not None:
            # If the walk has found mass that the jumps missed, strides would get nowhere.
            typical = np.median([self._log_weight(state.point) for state in recent])
            if typical - log_mean_weight < math.log(_MOST_STRIDES_PER_POINT):
                return replace(self, tunes=False, log_stride=log_mean_weight)
        return replace(self, tunes=False)

    def _step(self, state: State, rng: np.random.Generator) -> State:
        point, scale = state.point, state.walk_scale
        if jumped := rng.random() < self.jump_share:
            if self.log_stride is not None:
                return self._stride(state, self.log_stride, rng)
            trial = self._try(self.proposal.draw(rng), rng)
            log_ratio = self._log_weight(trial) - self._log_weight(point)
        else:
            trial = self._try(point.z + scale * self.proposal.walk(rng), rng)
            log_ratio = trial.log_posterior - point.log_posterior
        chance = math.exp(min(log_ratio, 0))
        if self.tunes and not jumped:
            scale *= math.exp(0.3 * (chance - _WALK_ACCEPTANCE))
        if rng.random() < chance:
            return State(trial, scale, rng.random(), jumped, True, (trial,))
        return State(point, scale, state.spent, jumped, False, (trial,))

    def _stride(self, state: State, log_stride: float, rng: np.random.Generator) -> State:
        def length_of(trial: Trial) -> float:  # in strides
            return math.exp(min(self._log_weight(trial) - log_stride, 700))

        point, length = state.point, length_of(state.point)
        place, tried = state.spent * length + 1, list[Trial]()
        while place > length:
            if len(tried) == _MOST_FILTERS_PER_STRIDE:
                # The stride back would be refused too, so turning round keeps the balance.
                return State(state.point, state.walk_scale, 1 - state.spent, True, False, (*tried,))
            tried.append(point := self._try(self.proposal.draw(rng), rng))
            place, length = place - length, length_of(point)
        return State(point, state.walk_scale, place / length, True, bool(tried), (*tried,))

    def _try(self, z: Vector, rng: np.random.Generator) -> Trial:
        if (log_prior := self.log_prior(z)) == -math.inf:
            return Trial(z, -math.inf, log_prior)
        log_likelihood, refusal, _ = self.likelihood(z, int(rng.integers(2**63)))
        return Trial(z, log_likelihood, log_prior, refusal)

    def _log_weight(self, trial: Trial) -> float:
        return trial.log_posterior - self.proposal.log_density(trial.z)
