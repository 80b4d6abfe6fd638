"""The targets of many filters as one, on states of shape (B, N, d).

Each part of a step is one call of a stacked model, for all the rows that are of one kind and have
the same entries of `y` there. Code that was written for one row can go wrong on a stack, also in
silence and only at some steps. So every such call is repeated by two rows' own models on a few
particles. A part that raises or disagrees is done row by row, from the first step again.

Those repeats take a third of a small batch's time. So where a search runs many on one series, and
the first were clean, the later ones take turns over the steps.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from sqmc_xp.backends import Array, to_numpy
from sqmc_xp.observations.series import SeriesStack
from sqmc_xp.targets.calls import Recount
from sqmc_xp.targets.simulators import UniformCount
from sqmc_xp.targets.snapshot import snapshot
from sqmc_xp.targets.stacking import Record, Rows, Stack
from sqmc_xp.targets.state_space import StateSpaceTarget
from sqmc_xp.targets.target import Target

Result = TypeVar("Result")
Part: TypeAlias = Callable[..., Array]
"""Takes a target, the step, and arrays that have an entry for each particle."""

_ENDED = -1  # in place of a pattern of missing entries
_SAMPLE_SIZE = 16
_PAIRS_PER_COPY = 16  # until it is copied, a sample keeps its whole batch in memory
_COPIES_PER_DOWNLOAD = 8
_FULLY_CHECKED_PASSES, _TURNS, _SMALL_BATCH = 2, 7, 2**13  # the last is in particles


class Disagreement(Exception):
    """A stacked model has given other values than a row's own. The pass must start again."""


def agreed(run: Callable[[], Result]) -> Result:
    """Repeat a run on a `RowsTarget` until it agrees. Each time one more part goes row by row."""
    while True:
        with suppress(Disagreement):
            return run()


def _move(fk: Target[Any], t: int, u: Array, x_prev: Array | None = None) -> Array:
    return (fk.kernel(t, x_prev) if t else fk.initial()).ppf(u)


def _move_by_scores(fk: Target[Any], t: int, z: Array, x_prev: Array | None = None) -> Array:
    return (fk.kernel(t, x_prev) if t else fk.initial()).from_scores(z)


def _weigh(fk: Target[Any], t: int, x: Array, x_prev: Array | None = None) -> Array:
    if not fk.is_guided:
        return fk.log_coupling(t, x_prev, x)
    return fk.log_potential(t, x_prev, x, fk.kernel(t, x_prev) if t else fk.initial())


def _look_ahead(fk: Target[Any], t: int, x: Array) -> Array:
    return fk.log_lookahead(t, x) if fk.looks_ahead(t) else fk.backend.full(x.shape[:-1], 0.0)


def _sort_coordinates(fk: Target[Any], t: int, x: Array) -> Array:
    return fk.sort_coordinates(t, x)


_MOVES = _move, _move_by_scores


class _Kernel(NamedTuple):
    ppf: Callable[[Array], Array]
    from_scores: Callable[[Array], Array]


class _Group(NamedTuple):
    """The stacked target of some rows, and the places among them that are most worth checking."""

    fk: Target[Any]
    extremes: Rows
    size: int

    def witnesses(self, n_calls: int) -> set[int]:
        """Return the places to check: at first all the extremes, then one of them and another."""
        if n_calls == 1:
            return set(self.extremes.tolist())
        extreme = int(self.extremes[n_calls % len(self.extremes)])
        return {extreme, (extreme + 1 + n_calls % max(self.size - 1, 1)) % self.size}


class RowsTarget:
    """Offers `step` what a `Target` does. A row whose series has ended stands still.

    Parameters
    ----------
    targets : sequence of Target
        One for each row, with the same dimensions.
    stack : Stack or None
    places : ndarray
        Each row's place in `stack`.
    """

    def __init__(self, targets: Sequence[Target[Any]], stack: Stack | None, places: Rows) -> None:
        self._targets, self._stack, self._places = targets, stack, places
        self.backend = targets[0].backend.for_batches()
        self.lengths = np.array([fk.n_steps for fk in targets])
        self.n_steps = int(self.lengths.max())
        self.dim, self.uniforms = targets[0].dim, UniformCount(targets[0].dim)
        self.couples_states = any(fk.couples_states for fk in targets)
        self.is_guided = any(fk.is_guided for fk in targets)
        self._patterns = np.full((self.n_steps, len(targets)), _ENDED, np.int32)
        self._y = None
        if isinstance(targets[0], StateSpaceTarget):
            self._y = SeriesStack(self.backend, [fk.y for fk in targets])  # type: ignore[attr-defined]
        kinds = list({fk.kind for fk in targets})
        for row, fk in enumerate(targets):
            gaps = 0 if self._y is None else self._y.patterns(row)[: fk.n_steps]
            self._patterns[: fk.n_steps, row] = gaps * len(kinds) + kinds.index(fk.kind)
        self._everyone = np.arange(len(targets))
        self._is_uniform = (self._patterns == self._patterns[:, :1]).all(axis=1).tolist()
        self._looking_ahead = [fk for fk in targets if fk.is_auxiliary]
        self._sorts_by_state = all(fk.sorts_by_state for fk in targets)
        self._groups: dict[bytes, _Group] = {}
        self._by_row: set[Part] = set()
        self._n_calls = Counter[Part]()  # of the stack, that were checked
        self._pairs = defaultdict[Part, list[Array]](list)
        self._comparisons: list[tuple[Part, Array]] = []
        self._record = (stack and stack.record) or Record(has_failed=True)

    def initial(self) -> _Kernel:
        return _Kernel(*(partial(self._evaluate, part, 0) for part in _MOVES))

    def kernel(self, t: int, x_prev: Array) -> _Kernel:
        return _Kernel(
            lambda u: self._evaluate(_move, t, u, x_prev),
            lambda z: self._evaluate(_move_by_scores, t, z, x_prev),
        )

    def log_potential(self, t: int, x_prev: Array | None, x: Array, source: _Kernel) -> Array:
        return self._evaluate(_weigh, t, x, x_prev) if t else self._evaluate(_weigh, t, x)

    def looks_ahead(self, t: int) -> bool:
        return any(t < fk.n_steps and fk.looks_ahead(t) for fk in self._looking_ahead)

    def log_lookahead(self, t: int, x_prev: Array) -> Array:
        return self._evaluate(_look_ahead, t, x_prev)

    def sort_coordinates(self, t: int, x: Array) -> Array:
        if self._sorts_by_state:
            return x
        return self._of_rows(_sort_coordinates, t, self._everyone, [x])

    def require_agreement(self) -> None:
        """End a pass, and raise a `Disagreement` if one of its comparisons has failed."""
        self._look_at_comparisons()
        self._record.n_clean_passes += bool(self._n_calls)

    def _look_at_comparisons(self) -> None:
        for part in list(self._pairs):
            self._copy_pairs(part)
        queued, self._comparisons = self._comparisons, []
        for part in {part for part, _ in queued}:
            both = to_numpy(self.backend.xp.concat([copy for own, copy in queued if own is part]))
            found, expected = both.reshape(len(both) // 2, 2, -1).swapaxes(0, 1)
            sizes = np.where(np.isfinite(expected), np.abs(expected), 0).max(axis=1, keepdims=True)
            slack = np.finfo(expected.dtype).eps ** 0.7 * sizes
            if not np.allclose(found, expected, rtol=0, atol=slack, equal_nan=True):
                self._give_up(part)
                raise Disagreement

    def _give_up(self, part: Part) -> None:
        self._by_row.add(part)
        self._record.has_failed = True

    def _is_due(self, t: int, result: Array) -> bool:
        n_passes, is_large = self._record.n_clean_passes, math.prod(result.shape[:2]) > _SMALL_BATCH
        is_vetted = n_passes >= _FULLY_CHECKED_PASSES and not self._record.has_failed
        return not is_vetted or is_large or t == 1 or (t + n_passes) % _TURNS == 0

    def _evaluate(self, part: Part, t: int, *arrays: Array) -> Array:
        if self._is_uniform[t]:
            return self._of_rows(part, t, self._everyone, arrays)
        backend, xp, patterns = self.backend, self.backend.xp, self._patterns[t]
        order, pieces = np.argsort(patterns, kind="stable"), []
        for rows in np.split(order, np.flatnonzero(np.diff(patterns[order])) + 1):
            own = [xp.take(array, backend.constant(rows), axis=0) for array in arrays]
            if patterns[rows[0]] != _ENDED:
                pieces.append(self._of_rows(part, t, rows, own))
            else:
                pieces.append(own[-1] if part in _MOVES else backend.full(own[0].shape[:-1], 0.0))
        return xp.take(xp.concat(pieces), backend.constant(np.argsort(order)), axis=0)

    def _of_rows(self, part: Part, t: int, rows: Rows, arrays: Sequence[Array]) -> Array:
        # The first step is not worth the risk: `initial` often calls `math` on the parameters.
        if self._stack is not None and t > 0 and len(rows) > 1 and part not in self._by_row:
            try:
                group = self._group(self._stack, rows)
                result = part(group.fk, t, *arrays)
            except Recount:
                raise
            except Exception:  # if a row's own model is at fault, that will raise again
                self._give_up(part)
                if self._n_calls[part]:  # which casts doubt on those before
                    raise Disagreement from None
            else:
                if self._is_due(t, result):
                    self._n_calls[part] += 1
                    for k in group.witnesses(self._n_calls[part]):
                        self._compare(part, t, rows[k], k, arrays, result)
                return result
        xp = self.backend.xp
        each = zip(rows, *map(xp.unstack, arrays), strict=True)
        return xp.stack([part(self._targets[row], t, *own) for row, *own in each])

    def _compare(
        self, part: Part, t: int, row: int, k: int, arrays: Sequence[Array], result: Array
    ) -> None:
        n = result.shape[1]
        few = (k, slice(0, n, max(n // _SAMPLE_SIZE, 1)), ...)
        expected = part(self._targets[row], t, *(array[few] for array in arrays))
        pairs = self._pairs[part]
        pairs += result[few], expected
        if len(pairs) >= 2 * _PAIRS_PER_COPY:
            self._copy_pairs(part)
            if len(self._comparisons) >= _COPIES_PER_DOWNLOAD:
                self._look_at_comparisons()

    def _copy_pairs(self, part: Part) -> None:
        self._comparisons.append((part, self.backend.xp.stack(self._pairs.pop(part))))

    def _group(self, stack: Stack, rows: Rows) -> _Group:
        if (group := self._groups.get(key := rows.tobytes())) is None:
            if len(self._groups) > 8:  # irregular gaps make new groups at every step
                self._groups.clear()
            first, places = self._targets[rows[0]], self._places[rows]
            fk = first.with_model(snapshot(stack.model(places), first.backend)[0])
            if self._y is not None:
                fk.y = self._y.of_rows(rows)
            group = self._groups[key] = _Group(fk, stack.extremes(places), len(rows))
        return group
