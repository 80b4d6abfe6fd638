"""Cutting many filters into batches, and spreading those over the workers."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import activated, get_backend
from sqmc_xp.filtering.options import Options
from sqmc_xp.filtering.rows import FAULTS, Row, naming
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.inference.parallel import count_workers, run_all
from sqmc_xp.observations.panel import Panel, paired
from sqmc_xp.qmc._streams import Seed, Stream
from sqmc_xp.targets.alignment import check_alignment
from sqmc_xp.targets.fingerprint import fingerprint
from sqmc_xp.targets.stacking import Record, Stack
from sqmc_xp.targets.target import Target
from sqmc_xp.twisting.choice import MOST_BYTES, pilot_bytes, twist_bytes
from sqmc_xp.twisting.rows import TwistedBatch

Made = TypeVar("Made")

_MOST_PROBED = 8
_N_CHECKS = 6  # of a `build`, spread over its points


def child_seeds(seed: Seed) -> Callable[[int], int]:
    with activated(backend := get_backend()):
        return Stream(backend, seed, "rows").child_seed


def rows_of(model: Any, y: Any, seed: Any, name: str) -> list[Row]:
    """Return a row for each series."""
    if not isinstance(y, Panel):
        return [Row(model, y, seed, name)]
    seeds, prefix = child_seeds(seed), f"{name}, " * bool(name)
    return [
        Row(own, series, seeds(j), f"{prefix}series {label!r}")
        for j, (label, own, series) in enumerate(paired(model, y))
    ]


def built_together(
    build: Callable[..., Any], columns: Iterable[NDArray[Any]], make: Callable[[int], Made]
) -> list[Made] | None:
    """Return ``make(k)``, which is a list of rows unless it fails, for each point of the `columns`.

    Return None if `build` changes the models that it made before, or if that cannot be ruled out.
    One that reuses a model or sets a global must be followed by its filter at once.
    """
    columns, home = list(columns), getattr(build, "__module__", None) or ""
    n = len(columns[0])
    built, watched = list[Made](), list[tuple[list[Any], bytes | None]]()
    checked = {n - 1, *range(0, n, max(n // _N_CHECKS, 1))}
    for k in range(n):
        built.append(own := make(k))
        if k in checked and any(
            before is None or fingerprint(models, home) != before for models, before in watched
        ):
            return None
        if isinstance(own, list) and (not watched or k == n - 2):  # the first may be a special case
            models = [row.model for row in own]
            watched.append((models, fingerprint(models, home)))
            checked |= {_next_change(column, k) for column in columns}
    return built


def _next_change(column: NDArray[Any], start: int) -> int:
    value = column[start : start + 1].tobytes()
    later = (k for k in range(start, len(column)) if column[k : k + 1].tobytes() != value)
    return next(later, start)


def for_each_row(
    work: Callable[[TwistedBatch], list[Made]],
    whole: TwistedBatch,
    n_jobs: int | None,
    record: Record | None = None,
) -> list[Made]:
    """Do the `work` on pieces of a batch of any size, and return its results in the rows' order."""
    pieces, by_row = list(_pieces(whole, count_workers(n_jobs), record)), dict[int, Made]()
    results = run_all([partial(work, batch) for _, batch in pieces], n_jobs)
    for (own, _), found in zip(pieces, results, strict=True):
        by_row |= zip(own, found, strict=True)
    return [by_row[k] for k in range(len(by_row))]


def _pieces(
    whole: TwistedBatch, n_workers: int, record: Record | None
) -> Iterator[tuple[list[int], TwistedBatch]]:
    """Cut the rows into batches that fit in memory, and yield each with its rows' numbers."""
    rows, options, kinds = whole.rows, whole.options, defaultdict(list)
    for k, row in enumerate(rows):
        kinds[type(row.model).__qualname__, row.y and row.y.values.shape[1]].append(k)
        check_alignment(row.model, row.y and row.y.labels.index, _length(row))
    for members in kinds.values():
        stack, fitting = Stack.of([rows[k].model for k in members], record), 1
        unlike = stack.extremes(np.arange(len(members)))[:_MOST_PROBED] if stack else [0, -1]
        for row in (rows[members[place]] for place in unlike):
            # Preparing a filter looks for mistakes in its model.
            with suppress(*FAULTS * whole.forgives), naming(row.name):
                fk = Filter.prepare(row.model, row.y, options).fk
                n_bytes = pilot_bytes(fk) if whole.twist else twist_bytes(fk) if row.twist() else 1
                fitting = min(_most_rows(fk, options), MOST_BYTES // n_bytes)
        size = max(min(fitting, -(-len(members) // n_workers)), 1)
        lengths = np.array([_length(rows[k]) for k in members])
        waiting = np.argsort(-lengths, kind="stable")
        while waiting.size:
            # A short series would idle beside the long ones.
            places = waiting[:size][2 * lengths[waiting[:size]] >= lengths[waiting[0]]]
            own, waiting = [members[place] for place in places], waiting[len(places) :]
            yield own, replace(whole, rows=[rows[k] for k in own], stack=stack, places=places)


def _most_rows(fk: Target[Any], options: Options) -> int:
    # A particle's state is copied many times in a step, and its uniforms are not.
    return fk.backend.block_size() // (options.n_particles * (fk.dim + fk.uniforms.last // 8))


def _length(row: Row) -> int:
    return 0 if row.y is None else len(row.y.values)
