"""Independent jobs on joblib, with the caller's backend."""

import numbers
import threading
from collections.abc import Callable, Sequence
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from sqmc_xp.backends.current import Ticket
from sqmc_xp.filtering.reporting import collected_warnings, warn

Result = TypeVar("Result")

_RESTARTS = 2  # of the local workers, after one of them has died
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class _Job(Generic[Result]):
    work: Callable[[], Result]
    ticket: Ticket

    def __call__(self) -> tuple[Result, list[str]]:
        # A warning on a remote worker would only reach that worker's log.
        with self.ticket.redeem(), collected_warnings() as messages:
            return self.work(), messages


def run_all(jobs: Sequence[Callable[[], Result]], n_jobs: int | None) -> list[Result]:
    """Call each job, and return the results in order."""
    import joblib

    ticket = Ticket.of_current_backend()
    # All of a job is in its function. Dask would keep a large *argument* on one worker, and
    # lose it with that worker.
    outcomes = _on_workers(
        [joblib.wrap_non_picklable_objects(_Job(job, ticket)) for job in jobs], n_jobs
    )
    if warned := [messages[0] for _, messages in outcomes if messages]:
        warn(f"in {len(warned)} of {len(jobs)} runs: {warned[0]}")
    return [result for result, _ in outcomes]


def count_workers(n_jobs: int | None) -> int:
    """Check `n_jobs`, and return how many jobs would run at a time."""
    import joblib

    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a count, -1 for all cores, or None, got {n_jobs!r}")
    return int(joblib.effective_n_jobs(joblib.Parallel(n_jobs=n_jobs).n_jobs))


def _on_workers(jobs: list[Callable[[], Any]], n_jobs: int | None) -> list[Any]:
    import joblib

    count_workers(n_jobs)
    streams = joblib.parallel.get_active_backend()[0].supports_return_generator
    outcomes: list[Any] = []
    for restarts_left in range(_RESTARTS, -1, -1):
        parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
        try:
            for outcome in parallel((job, (), {}) for job in jobs[len(outcomes) :]):
                outcomes.append(outcome)
            break
        except BrokenProcessPool:  # Dask mends this itself
            if not restarts_left:
                raise
    return outcomes


def run_apart(jobs: Sequence[Callable[[], Result]], n_jobs: int | None) -> list[Result]:
    """Do as `run_all`, but never two jobs at once in one process, since they share some state."""
    return run_all([partial(_by_itself, job) for job in jobs], n_jobs)


def _by_itself(job: Callable[[], Result]) -> Result:
    with _ONE_AT_A_TIME:
        return job()
