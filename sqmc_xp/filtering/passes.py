"""The loop over time that every filter and smoother runs in.

The loop never waits for the device. It queues small summaries, and brings them home once
in a while. If one is not finite, the steps since the last check are repeated to find why.
"""

from collections.abc import Callable, Iterator
from itertools import accumulate, pairwise
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, Backend, activated, to_numpy
from sqmc_xp.errors import DegenerateWeightsError
from sqmc_xp.filtering.reporting import progress_bar
from sqmc_xp.filtering.watch import Watch
from sqmc_xp.targets.calls import scrutiny

Table: TypeAlias = NDArray[np.float64]
"""A row for each step, which holds a `Cloud.summary`."""

STEPS_PER_CHECK = 32


def moments(table: Table) -> tuple[Table, Table]:
    """Return views of the means and of the variances in one summary or many."""
    middle = table.shape[-1] // 2 + 1
    return table[..., 2:middle], table[..., middle:]


class Summarised(Protocol):
    """The state of a pass after one step."""

    @property
    def summaries(self) -> tuple[Array, ...]:
        """The `Cloud.summary` of its main cloud, then of any others that need watching."""


State = TypeVar("State", bound=Summarised)


def run_pass(
    backend: Backend,
    advance: Callable[[Any, int], State],
    state: Any,
    times: range,
    *,
    visit: Callable[[int, State], None] | None = None,
    watch: Watch | None = None,
    progress: bool | None = False,
    label: str = "filtering",
) -> tuple[State, list[Table]]:
    """Apply ``state = advance(state, t)`` for each `t`, and show each new state to `visit`.

    Returns the last state, and for each watched cloud its summaries in the order of `times`,
    shape (steps, 2 + 2d). `advance` must be pure. If it steps a filter, a `watch` looks at that.
    """
    tables = []
    with activated(backend), progress_bar(len(times), progress, label) as tick:
        for start in range(0, len(times), STEPS_PER_CHECK):
            stretch, checked, queued = times[start : start + STEPS_PER_CHECK], state, []
            try:
                for t in stretch:
                    state = advance(state, t)
                    queued.append(state.summaries)
                    if visit is not None:
                        visit(t, state)
            except Exception:
                if queued:  # an earlier step that went wrong is the real cause
                    _checked(_download(backend, queued, [])[0], advance, checked, stretch)
                raise
            summaries, sample = _download(backend, queued, [watch.sample(state)] if watch else [])
            tables.append(_checked(summaries, advance, checked, stretch))
            if watch is not None:
                table = tables[-1][-2]
                watch.judge(state, sample, table, stretch, _states(advance, checked, stretch))
            tick(len(stretch))
    return state, [np.concatenate(stretches) for stretches in zip(*tables, strict=True)]


def _states(advance: Callable[[Any, int], State], state: Any, times: range) -> Iterator[State]:
    for t in times:
        yield (state := advance(state, t))


def _download(
    backend: Backend, queued: list[tuple[Array, ...]], extra: list[Array]
) -> tuple[list[Table], NDArray[np.float64]]:
    """Bring the summaries home as tables, in one transfer with any `extra` vectors."""
    flat = to_numpy(backend.xp.concat([*(summary for step in queued for summary in step), *extra]))
    edges = list(accumulate((summary.shape[0] for summary in queued[0]), initial=0))
    size = len(queued) * edges[-1]
    whole = flat[:size].astype(float).reshape(len(queued), -1)
    return [whole[:, start:end] for start, end in pairwise(edges)], flat[size:].astype(float)


def _checked(
    tables: list[Table], advance: Callable[[Any, int], Any], state: Any, stretch: range
) -> list[Table]:
    if all(np.isfinite(table).all() for table in tables):
        return tables
    # The variances come last, and may overflow in a sound run.
    vital = np.hstack([table[:, : table.shape[1] // 2 + 1] for table in tables])
    if (sound := np.isfinite(vital).all(axis=1)).all():
        return [np.where(np.isnan(table), np.inf, table) for table in tables]
    failed = stretch[int(sound.argmin())]
    for t in range(stretch.start, failed, stretch.step):
        state = advance(state, t)
    with scrutiny():
        advance(state, failed)
    raise DegenerateWeightsError(
        f"every particle has weight zero at t={failed}: the model gives what happens there no "
        "chance from any of them. Check that observation and the support of the model's laws, "
        "or use more particles or a proposal.",
        failed,
    ) from None
