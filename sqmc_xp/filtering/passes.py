"""The loop over time that every filter and smoother runs in.

The loop never waits for the device. It queues small summaries, and brings them home once
in a while. If one is not finite, the steps since the last check are repeated to find why.
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, Backend, activated, to_numpy
from sqmc_xp.errors import DegeneracyWarning, DegenerateWeightsError
from sqmc_xp.targets.calls import scrutiny

Table: TypeAlias = NDArray[np.float64]
"""A row for each step, which holds a `Cloud.summary`."""

STEPS_PER_CHECK = 32
_HANDFUL = 5  # an effective sample size
_PACKAGE = str(Path(__file__).parents[1]) + os.sep
_collector: ContextVar[list[str] | None] = ContextVar("sqmc_xp.warnings", default=None)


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
    progress: bool | None = False,
    label: str = "filtering",
) -> tuple[State, list[Table]]:
    """Apply ``state = advance(state, t)`` for each `t`, and show each new state to `visit`.

    Returns the last state, and for each watched cloud its summaries in the order of `times`,
    shape (steps, 2 + 2d). `advance` must be pure.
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
                    _check(backend, queued, advance, checked, stretch)
                raise
            tables.append(_check(backend, queued, advance, checked, stretch))
            tick(len(stretch))
    return state, [np.concatenate(stretches) for stretches in zip(*tables, strict=True)]


def _check(
    backend: Backend,
    queued: list[tuple[Array, ...]],
    advance: Callable[[Any, int], Any],
    state: Any,
    stretch: range,
) -> list[Table]:
    flat = backend.xp.concat([summary for step in queued for summary in step])
    whole = to_numpy(flat).astype(float).reshape(len(queued), -1)
    edges = accumulate((summary.shape[0] for summary in queued[0]), initial=0)
    tables = [whole[:, start:end] for start, end in pairwise(edges)]
    if np.isfinite(whole).all():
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


def is_a_handful(ess: Any, n_particles: int) -> Any:
    """Tell whether an effective sample size is too few, in itself and for so many particles."""
    return ess < min(_HANDFUL, n_particles / 20)


def warn_if_degenerate(tables: list[Table], n_particles: int, first: int = 0) -> None:
    """Warn if some step, counted from `first`, rests on a handful of the particles."""
    ess = np.min([table[:, 1] for table in tables], axis=0)
    few = np.flatnonzero(is_a_handful(ess, n_particles))
    if few.size:
        worst = int(ess.argmin())
        others = f", and is as low at {few.size - 1} other step(s)" if few.size > 1 else ""
        warn(
            f"the effective sample size is {ess[worst]:.1f} of {n_particles} at t={first + worst}"
            f"{others}, so the answer there is unreliable. Look for an outlier, or use heavier "
            "tails, a proposal or more particles."
        )


def warn(message: str) -> None:
    """Issue a `DegeneracyWarning` from the user's own line."""
    if (collected := _collector.get()) is not None:
        collected.append(message)
        return
    frame: Any = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DegeneracyWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Divert this thread's degeneracy warnings into a list."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


@contextmanager
def progress_bar(
    total: int | None, progress: bool | None, label: str
) -> Iterator[Callable[[int], Any]]:
    """Yield a function that counts steps. By default a bar shows only to someone watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        yield lambda steps: None
        return
    from tqdm import tqdm

    delay = 1 if progress is None else 0
    with tqdm(total=total, desc=label, unit="step", delay=delay, leave=False) as bar:
        yield bar.update
