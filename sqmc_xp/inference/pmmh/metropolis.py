"""The kernel of particle marginal Metropolis-Hastings.

Each iteration is either a step of a random walk, or a jump to an independent draw from a
guess of the posterior. A point keeps its estimate of the likelihood, which is never
refreshed, and that is what makes the chain exact.

Under the usual acceptance test, a point whose weight ``posterior / guess`` is high stays for
a random time, and good proposals are lost meanwhile. So where warm-up has measured the mean
weight, jumps *stride* instead. Think of independent proposals laid end to end, each as long
as its weight, and of the chain as a place on that line. Every translation of the line keeps
its law, so the chain may advance by the mean weight at each jump. That costs about one filter,
and a run of jumps gives each point its due number of draws, rounded up or down.

A jump's proposal does not depend on the chain, so jumps are evaluated ahead of need, in large
batches. The chains all walk at the same iterations, and share a batch then.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sqmc_xp.inference.likelihood import Evaluation
from sqmc_xp.inference.parameters import Vector
from sqmc_xp.inference.pmmh.proposal import Proposal

_WALK_ACCEPTANCE = 0.25
_JUMPS_AT_ONCE = 512
_MOST_JUMPS = 0.999  # of the iterations. A walk takes a batch of its own, or a hundred jumps' time
_MOST_FILTERS_PER_STRIDE = 16
_LEAST_ESS_FOR_A_STRIDE = 10  # of the weights whose mean it is
_MOST_STRIDES_PER_POINT = 20  # for a typical one


class Trial(NamedTuple):
    """A point at which the posterior was estimated."""

    z: Vector
    log_likelihood: float
    log_prior: float
    refusal: str | None = None
    log_guess: float = math.nan
    """The density of the proposal of the kernel that last held it."""

    @property
    def log_weight(self) -> float:
        return self.log_posterior - self.log_guess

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

    likelihood: Callable[[Vector, list[int]], list[Evaluation]]
    log_prior: Callable[[Vector], Vector]
    proposal: Proposal
    jump_share: float
    tunes: bool = True
    log_stride: float | None = None

    def run(
        self, states: list[State], n_iterations: int, rng: np.random.Generator
    ) -> Iterator[list[State]]:
        """Advance the chains, and yield their states after each iteration."""

        def proposals() -> Iterator[Trial]:
            while True:
                expected = math.ceil(len(states) * n_iterations * self.jump_share) + 16
                yield from self.tried(self.proposal.draw(rng, min(expected, _JUMPS_AT_ONCE)), rng)

        jumps, states = proposals(), self._held(states)
        while n_iterations:
            if rng.random() >= self.jump_share:
                points = [s.point.z + s.walk_scale * self.proposal.walk(rng) for s in states]
                trials = self.tried(np.array(points), rng)
                states = [self._walk(*pair, rng) for pair in zip(states, trials, strict=True)]
            elif self.log_stride is None:
                states = [self._jump(state, next(jumps), rng) for state in states]
            else:
                states = [self._stride(state, self.log_stride, jumps) for state in states]
            n_iterations -= 1
            yield states

    def tried(self, points: Vector, rng: np.random.Generator) -> list[Trial]:
        """Estimate the posterior at the (n, p) points."""
        log_priors, seeds = self.log_prior(points), rng.integers(2**63, size=len(points))
        is_possible = log_priors > -math.inf
        found = iter(self.likelihood(points[is_possible], seeds[is_possible].tolist()))
        estimates = (next(found) if each else Evaluation(-math.inf) for each in is_possible)
        guesses = self.proposal.log_density(points).tolist()
        return [
            Trial(z, own.log_likelihood, float(log_prior), own.refusal, guess)
            for z, own, log_prior, guess in zip(points, estimates, log_priors, guesses, strict=True)
        ]

    def adapted(self, states: list[State]) -> "Kernel":
        """Return a kernel fitted to all the states of warm-up so far, the oldest first."""
        settled = states[len(states) // 3 :]
        tried = [trial for state in states for trial in state.tried]
        proposal = self.proposal.moved_to(
            np.array([state.point.z for state in settled]), sum(state.accepted for state in settled)
        ).tilted(np.array([each.z for each in tried]), np.array([t.log_posterior for t in tried]))
        jumps = [state.accepted for state in settled if state.jumped]
        share = float(np.clip(3 * np.mean(jumps), 0.1, _MOST_JUMPS)) if jumps else self.jump_share
        return replace(self, proposal=proposal, jump_share=share)

    def log_mean_weight(self, states: list[State]) -> float | None:
        """Measure it from the states that this kernel made, if they say enough."""
        log_weights = np.array(
            [trial.log_weight for state in states if state.jumped for trial in state.tried]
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
            typical = np.median([state.point.log_weight for state in self._held(recent)])
            if typical - log_mean_weight < math.log(_MOST_STRIDES_PER_POINT):
                return replace(self, tunes=False, log_stride=log_mean_weight)
        return replace(self, tunes=False)

    def _walk(self, state: State, trial: Trial, rng: np.random.Generator) -> State:
        chance = math.exp(min(trial.log_posterior - state.point.log_posterior, 0))
        scale = state.walk_scale * math.exp(0.3 * self.tunes * (chance - _WALK_ACCEPTANCE))
        return _tested(state._replace(walk_scale=scale, jumped=False), trial, chance, rng)

    def _jump(self, state: State, trial: Trial, rng: np.random.Generator) -> State:
        chance = math.exp(min(trial.log_weight - state.point.log_weight, 0))
        return _tested(state._replace(jumped=True), trial, chance, rng)

    def _stride(self, state: State, log_stride: float, jumps: Iterator[Trial]) -> State:
        def length_of(trial: Trial) -> float:  # in strides
            return math.exp(min(trial.log_weight - log_stride, 700))

        point, length = state.point, length_of(state.point)
        place, tried = state.spent * length + 1, list[Trial]()
        while place > length:
            if len(tried) == _MOST_FILTERS_PER_STRIDE:
                # The stride back would be refused too, so turning round keeps the balance.
                return State(state.point, state.walk_scale, 1 - state.spent, True, False, (*tried,))
            tried.append(point := next(jumps))
            place, length = place - length, length_of(point)
        return State(point, state.walk_scale, place / length, True, bool(tried), (*tried,))

    def _held(self, states: list[State]) -> list[State]:
        """Weigh the states of another kernel against this one's proposal."""
        guesses = self.proposal.log_density(np.array([state.point.z for state in states]))
        return [
            state._replace(point=state.point._replace(log_guess=guess))
            for state, guess in zip(states, guesses.tolist(), strict=True)
        ]


def _tested(state: State, trial: Trial, chance: float, rng: np.random.Generator) -> State:
    if rng.random() < chance:
        return state._replace(point=trial, spent=rng.random(), accepted=True, tried=(trial,))
    return state._replace(accepted=False, tried=(trial,))
