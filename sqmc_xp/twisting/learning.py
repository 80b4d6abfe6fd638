"""Learning a twist in rounds, and deciding whether to use it. No run here is ever reported."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sqmc_xp.filtering.samplers import Sampler
from sqmc_xp.twisting import regression
from sqmc_xp.twisting.pilot import Host, Points, collect, roughness
from sqmc_xp.twisting.target import Twist

Samplers = Callable[[int, int], Sampler]
"""Takes a run's number and its particles, and returns its own uniforms."""

MOST_SCORES = 32
"""That are twisted in a step. Later ones keep their law."""
_FEWEST_POINTS, _POINTS_PER_TERM = 128, 5
_MOST_ROUNDS = 12
GOOD_GAIN = 30
"""In roughness. With less, a twist's unbounded weights can cost SQMC more than they save."""


class Lesson(NamedTuple):
    """The best twist of each row, with the `roughness` of its weights and the points it gave."""

    twist: Twist
    roughness: Host
    states: Host

    def improved(self, other: "Lesson", rows: Any) -> "Lesson":
        rows = np.asarray(rows & (other.roughness < self.roughness))
        return Lesson(
            self.twist.replaced(rows, other.twist),
            np.where(rows, other.roughness, self.roughness),
            np.where(rows[..., None, None], other.states, self.states),
        )


def pilot_size(dim: int, is_direct: bool = False) -> int:
    terms = regression.n_terms(dim if is_direct else 2 * dim)
    return max(1 << (_POINTS_PER_TERM * terms - 1).bit_length(), _FEWEST_POINTS)


def learn(
    plain: Any,
    fk: Any,
    rows: tuple[int, ...],
    samplers: Samplers,
    k: int,
    tick: Callable[[int], Any],
) -> tuple[Lesson, Host]:
    """Return the best twist of `fk` that was found, and the roughness of the `plain` filter.

    The two differ if the model has a proposal of its own, which only the second uses.
    """
    leading, eps = (fk.n_steps, *rows), float(np.finfo(fk.backend.dtype_name).eps)

    def pilot(number: int, twist: Twist, n: int, filters: bool = False, target: Any = fk) -> Points:
        return collect(target, twist, samplers(number, n), filters=filters, tick=tick)

    untwisted = Twist.none(leading, fk.dim, k)
    filtered = pilot(0, untwisted, pilot_size(fk.dim, True), filters=True)
    guided = pilot(0, untwisted, _FEWEST_POINTS, True, plain) if plain.is_guided else filtered
    to_beat = roughness(guided, untwisted)
    inputs, states = map(np.nan_to_num, filtered[:2])
    is_exact = regression.Linearised.of(inputs, states, eps).is_exact
    is_direct = not fk.couples_states and bool(is_exact.all())
    n = pilot_size(fk.dim, is_direct)
    starts: tuple[Callable[[], Points], ...] = (
        # The prior's middle can neither collapse, as a filter may, nor overflow, as its tails may.
        lambda: pilot(1, Twist.none(leading, fk.dim, k, noise=0.1), n),
        lambda: (
            filtered if filtered.states.shape[-1] == n else pilot(0, untwisted, n, filters=True)
        ),
    )
    best = Lesson(untwisted, np.full(rows, np.inf), np.zeros((*leading, fk.dim, n)))
    for attempt, start in enumerate(starts):
        if not (is_going := best.roughness > to_beat / GOOD_GAIN).any():
            break
        points, last, n_stalls = start(), np.full(rows, np.inf), np.zeros(rows, int)
        for number in range(_MOST_ROUNDS):
            twist = regression.fit(points, is_direct, eps)
            points = pilot(2 + attempt * _MOST_ROUNDS + number, twist, n)
            now = roughness(points, twist)
            best = best.improved(Lesson(twist, now, points.states), is_going)
            # Far from the answer, a round may overshoot and the next one recover.
            n_stalls, last = n_stalls + ~(now < 0.75 * last), now
            has_settled = n_stalls > (now > to_beat / GOOD_GAIN)
            if not (is_going := is_going & ~has_settled & (now > 1e3 * eps) & (now < np.inf)).any():
                break
    return best, to_beat
