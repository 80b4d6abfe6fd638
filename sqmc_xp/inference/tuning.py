"""Making a likelihood precise enough at the least cost, by a twist or by more particles."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from sqmc_xp.inference.likelihood import Evaluator, Likelihood
from sqmc_xp.inference.parameters import Vector
from sqmc_xp.twisting.local import errors_apart

FEWEST_PARTICLES, MOST_PARTICLES = 32, 2**17
MANY_PARTICLES = 1024  # from which precision is dear, and a variance of `_TOLERABLE` will do
_TOLERABLE = 0.5
_REACH = 3.0  # standard errors from where a twist was learnt, beyond which it is learnt again
_MOST_FAILURES = 2  # to learn a twist of any use
_N_POINTS, _N_REPEATS = 8, 4


def variance_within(values: Vector) -> float:
    """Return the mean variance of (repeats, points) estimates, without the impossible points."""
    values = values[:, np.isfinite(values).any(axis=0)]
    if not (values.size and np.isfinite(values).all()):
        return math.inf
    with np.errstate(over="ignore"):
        return float(values.var(axis=0, ddof=1).mean())


def _needed(likelihood: Likelihood, variance: float, goal: float) -> int:
    """Predict how many particles reach the `goal`. SQMC's variance falls as about N^-1.3."""
    doublings = math.log2(min(max(variance / goal, 1.01), 64)) / 1.3
    return likelihood.options.n_particles << math.ceil(doublings)


@dataclass
class Tuner:
    """Exchanges the likelihood of an evaluator. It stays as it is if the user has fixed all."""

    evaluator: Evaluator
    twist: bool | str
    most_particles: int | None
    """None if their number was given."""
    fewest_twisted: int = FEWEST_PARTICLES
    variance: float = field(default=math.inf, init=False)
    """As last measured."""
    _tried_at: Vector | None = field(default=None, init=False)
    """Where it last tried to learn a twist, whether or not that was of use."""
    _n_failures: int = field(default=0, init=False)
    _may_learn_each: bool = field(default=True, init=False)

    def __call__(
        self,
        centre: Vector,
        axes: Vector,
        goal: float,
        known: float | None,
        at_most: int = MOST_PARTICLES,
    ) -> bool:
        """Aim for a variance of `goal` around `centre`, and tell whether anything has changed.

        The `axes` span about a standard error. The present variance may be `known`. The particles
        are raised to `at_most`.
        """
        first = self.evaluator.likelihood
        self._follow(centre, axes)
        now, rng = self.evaluator.likelihood, np.random.default_rng(self.evaluator.seeds(1))
        points = centre + rng.standard_normal((_N_POINTS, len(centre))) @ axes.T
        is_outdated = known is not None and known > goal and now is not first
        self.variance = self._measured(now, points) if known is None or is_outdated else known
        # A twist from afar has rare, large weights. They bias its log, and hide from the variance.
        distances = [errors_apart(own.centre, centre, axes) for own in now.twists if own]
        is_wanted = self.twist is True or self.variance > goal or max(distances, default=0) > _REACH
        if is_wanted and self._may_learn(centre, axes):
            self._learn(centre, axes, points, goal)
        self.spend_more(points, goal, at_most)
        return self.evaluator.likelihood is not first

    def _measured(self, likelihood: Likelihood, points: Vector) -> float:
        values = self.evaluator(np.tile(points, (_N_REPEATS, 1)), likelihood=likelihood)
        return variance_within(values.reshape(_N_REPEATS, -1))

    def _learn(self, centre: Vector, axes: Vector, points: Vector, goal: float) -> None:
        """Learn a twist at `centre`, and take it if it does better at the `points`."""
        evaluator, before, self._tried_at = self.evaluator, self.evaluator.likelihood, centre
        twisted = before.twisted_at(centre, self.twist, *evaluator.seeds(1))
        if twisted.is_twisted:
            fixed = twisted.with_particles(self._fewest(before, self.fewest_twisted))
            best = fixed.sloped(centre, axes, *evaluator.seeds(1))
            variance = self._measured(best, points)
            if variance > goal and (without_slopes := self._measured(fixed, points)) < variance:
                best, variance = fixed, without_slopes
            # A twisted particle takes about twice a plain one's time.
            cost = 2 * best.options.n_particles / before.options.n_particles
            if before.is_twisted or self.twist is True or variance * cost < self.variance:
                evaluator.likelihood, self.variance = best, variance
        elif before.is_twisted:  # the old one cannot be trusted here either
            evaluator.likelihood, self.variance = twisted, self._measured(twisted, points)
        self._n_failures += not evaluator.likelihood.is_twisted

    def spend_more(self, points: Vector, goal: float, at_most: int) -> None:
        """Take the `variance` at the `points` to `goal`, by more particles or a twist for each."""
        evaluator = self.evaluator
        while self.variance > goal:
            now = evaluator.likelihood
            n = now.options.n_particles
            is_dear = n >= MANY_PARTICLES or not self.most_particles
            if is_dear and self.variance < _TOLERABLE:
                break
            if is_dear and now.twists and self._may_learn_each:
                # A twist of the noise suits only its own parameters if the data are precise.
                self._may_learn_each = False
                own = replace(now, twists=(), learns=self.twist)
                own = own.with_particles(self._fewest(now, 4 * FEWEST_PARTICLES))
                if (variance := self._measured(own, points)) < self.variance / 4:
                    evaluator.likelihood, self.variance = own, variance
            elif n < (most := min(self.most_particles or 0, at_most)):
                needed = _needed(now, self.variance, max(goal, _TOLERABLE * is_dear))
                evaluator.likelihood = now.with_particles(
                    min(needed, most, max(2 * n, MANY_PARTICLES))
                )
                self.variance = self._measured(evaluator.likelihood, points)
            else:
                break

    def _follow(self, centre: Vector, axes: Vector) -> None:
        """Bring twists that have slopes to `centre`, for a quarter of the time of learning them."""
        now = self.evaluator.likelihood
        if any(own and own.slopes and not own.suits(centre, axes) for own in now.twists):
            self.evaluator.likelihood = now.sloped(centre, axes, *self.evaluator.seeds(1))

    def _fewest(self, likelihood: Likelihood, n: int) -> int:
        return n if self.most_particles else likelihood.options.n_particles

    def _may_learn(self, centre: Vector, axes: Vector) -> bool:
        if not self.twist or self._n_failures >= _MOST_FAILURES or self.evaluator.likelihood.learns:
            return False
        return self._tried_at is None or errors_apart(self._tried_at, centre, axes) > _REACH
