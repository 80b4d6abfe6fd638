"""Learning a twist in rounds, and deciding whether to use it. No run here is ever reported."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sqmc_xp.filtering.samplers import Sampler
from sqmc_xp.twisting import regression
from sqmc_xp.twisting.pilot import Host, Points, collect, lower_bound, roughness
from sqmc_xp.twisting.target import Twist

Samplers = Callable[[int, int], Sampler]
"""Takes a run's number and its particles, and returns its own uniforms."""

MOST_SCORES = 32
"""That are twisted in a step. Later ones keep their law."""
_FEWEST_POINTS, _POINTS_PER_TERM = 128, 5
_MOST_ROUNDS, _MOST_RETREATS = 16, 5
_LEAST_DAMPING = 1 / 32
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


def pilot_size(dim: int, is_direct: bool = False, fewest: int = _FEWEST_POINTS) -> int:
    terms = regression.n_terms(dim if is_direct else 2 * dim)
    return max(1 << (_POINTS_PER_TERM * terms - 1).bit_length(), fewest)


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
    leading, eps = (fk.n_steps, *rows), _eps(fk)

    def pilot(number: int, twist: Twist, n: int, filters: bool = False, target: Any = fk) -> Points:
        return collect(target, twist, samplers(number, n), filters=filters, tick=tick)

    untwisted = Twist.none(leading, fk.dim, k)
    filtered = pilot(0, untwisted, pilot_size(fk.dim, True), filters=True)
    guided = pilot(0, untwisted, _FEWEST_POINTS, True, plain) if plain.is_guided else filtered
    to_beat = roughness(guided, untwisted)
    n = pilot_size(fk.dim, is_direct := _is_direct(fk, filtered))
    best = Lesson(untwisted, np.full(rows, np.inf), np.zeros((*leading, fk.dim, n)))
    # By so much a lower bound may fall by chance.
    slack = 10 + 0.1 * (fk.lengths if rows else fk.n_steps)
    # The filter's points are the nearer, but the prior's middle can neither collapse nor overflow.
    for attempt, twist in enumerate((untwisted, Twist.none(leading, fk.dim, k, noise=0.1))):
        if not (is_going := best.roughness >= to_beat / GOOD_GAIN).any():
            break
        is_ready = not attempt and filtered.states.shape[-1] == n
        points = filtered if is_ready else pilot(attempt, twist, n, filters=not attempt)
        last, bound, n_stalls = np.full(rows, np.inf), lower_bound(points), np.zeros(rows, int)
        damping = np.zeros(rows)
        for number in range(_MOST_ROUNDS):
            # Like Newton's method, a fit overshoots from afar, as on a large count. Levenberg's
            # damping then holds it back, unless there is another start to try.
            before, damping = points, np.where(damping > _LEAST_DAMPING, damping / 8, 0)
            for _ in range(_MOST_RETREATS if attempt else 1):
                twist = regression.fit(before, is_direct, eps, damping)
                points = pilot(2 + attempt * _MOST_ROUNDS + number, twist, n)
                gain = (new_bound := lower_bound(points)) - bound
                if not (overshoots := is_going & (gain < -slack)).any():
                    break
                damping = np.where(overshoots, np.maximum(8 * damping, _LEAST_DAMPING), damping)
            now, bound = roughness(points, twist), new_bound
            best = best.improved(Lesson(twist, now, points.states), is_going)
            # Near the end the rounds converge fast, so little follows a modest gain.
            is_good = now < to_beat / GOOD_GAIN
            # But an outlier that is still out of reach hardly shows in the roughness. It shows in
            # the lower bound, whose noise is then about a tenth of the root of the roughness.
            least_gain = np.where(is_good, 1 + np.sqrt(now) / 2, slack)
            is_gaining = (now < np.where(is_good, 0.25, 0.75) * last) | (gain > least_gain)
            n_stalls, last = n_stalls + ~is_gaining, now
            has_settled = overshoots | (n_stalls > ~is_good)
            if not (is_going := is_going & ~has_settled & (now > 1e3 * eps) & (now < np.inf)).any():
                break
    return best, to_beat


def refit(fk: Any, twist: Twist, sampler: Sampler) -> Twist:
    """Make one round of learning from `twist`, for each row of a batch."""
    points = collect(fk, twist, sampler, filters=False, tick=lambda n_steps: None)
    return regression.fit(points, _is_direct(fk, points), _eps(fk), np.zeros(len(fk.lengths)))


def _is_direct(fk: Any, points: Points) -> bool:
    inputs, states = map(np.nan_to_num, points[:2])
    is_exact = regression.Linearised.of(inputs, states, _eps(fk)).is_exact.all(axis=0)
    if (is_direct := not fk.couples_states and bool(is_exact.any())) and not is_exact.all():
        raise ValueError("only some rows are linear")  # so the batch is split
    return is_direct


def _eps(fk: Any) -> float:
    return float(np.finfo(fk.backend.dtype_name).eps)
