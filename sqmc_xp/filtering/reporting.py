"""Warnings and progress bars."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc_xp._warnings import warn_user
from sqmc_xp.errors import DegeneracyWarning

AFTER_FILTERING = (
    "Look for an outlier, or use heavier tails, a proposal or more particles. For the states or "
    "the likelihood, try sx.smooth, which learns where the particles should go."
)
AFTER_SMOOTHING = (
    "The paths coalesce there. Look for an outlier, or for a part of the state with too little "
    "noise to be smoothed backwards, or use sx.smooth or more particles."
)
_HANDFUL = 5  # an effective sample size
_collector: ContextVar[list[str] | None] = ContextVar("sqmc_xp.warnings", default=None)


def handful(n_particles: int) -> float:
    """Return the effective sample size that is too few, in itself and for so many particles."""
    return min(_HANDFUL, n_particles / 20)


def warn_if_degenerate(
    tables: list[NDArray[Any]],
    n_particles: int,
    collapses: Mapping[int, int] | None = None,
    *,
    first: int = 0,
    advice: str = AFTER_FILTERING,
) -> None:
    """Warn once if a step, counted from `first`, or a coordinate rests on too few particles."""
    findings = []
    ess = np.min([table[:, 1] for table in tables], axis=0)
    if (few := np.flatnonzero(ess < handful(n_particles))).size:
        worst = int(ess.argmin())
        others = f", and is as low at {few.size - 1} other step(s)" if few.size > 1 else ""
        findings.append(
            f"the effective sample size is {ess[worst]:.1f} of {n_particles} at t={first + worst}"
            f"{others}, so the answer there is unreliable. {advice}"
        )
    if collapses:
        names = ", ".join(map(str, sorted(collapses)))
        subject = f"coordinates {names}" if len(collapses) > 1 else f"coordinate {names}"
        findings.append(
            f"{subject} of the state collapsed by t={min(collapses.values())}: a handful of "
            "ancestors supply all the values, so the mean is unreliable and the variance too "
            "small. That befalls a coordinate that hardly moves. Use sx.smooth or more particles, "
            "or make a constant a parameter and estimate it with fit or pmmh."
        )
    if findings:
        warn(" Also, ".join(findings))


def warn(message: str) -> None:
    """Issue a `DegeneracyWarning` from the user's own line."""
    if (collected := _collector.get()) is not None:
        collected.append(message)
        return
    warn_user(message, DegeneracyWarning)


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
