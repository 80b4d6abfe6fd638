"""Observations as a filter reads them, one step at a time."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, Backend, array_namespace, read_only
from sqmc_xp.errors import DataError


class Series:
    """Observations on the device, from step `first` on. The host knows which are missing."""

    def __init__(
        self, backend: Backend, values: NDArray[np.float64], first: int = 0, before: Any = math.nan
    ) -> None:
        """`before` is the observation of the step before the first."""
        if np.nanmax(np.abs(values), initial=0) > np.finfo(backend.dtype_name).max:
            raise DataError("y is too large for float32. Rescale it, or use dtype='float64'.")
        self.values, self.first, self.dim = values, first, int(values.shape[1])
        self.observed = read_only(~np.isnan(values))
        self._counts: list[int] = self.observed.sum(axis=1).tolist()
        # Each row has its observed entries at the front, so that a slice selects them.
        front = np.argsort(~self.observed, axis=1, kind="stable")
        packed = np.take_along_axis(values, front, axis=1).astype(backend.dtype_name)
        self._packed = backend.upload(packed)
        self._backend, self._before = backend, before

    def count(self, t: int) -> int:
        """Return how many entries of ``y[t]`` were observed."""
        return self._counts[t - self.first]

    def seen(self, t: int) -> Array:
        """Return the observed entries of ``y[t]``."""
        row = t - self.first
        return self._packed[row, : self._counts[row]]

    def previous(self, t: int) -> Array:
        """Return the whole of ``y[t - 1]``, with NaN for what is missing."""
        return self.lagged[max(t - self.first, 0), :]

    @cached_property
    def lagged(self) -> Array:
        rows = np.vstack([np.broadcast_to(self._before, self.dim), self.values])
        return self._backend.upload(rows.astype(self._backend.dtype_name))


class SeriesStack:
    """The series of each row of a batch. They have equal widths, and start at step 0."""

    def __init__(self, backend: Backend, rows: Sequence[Series]) -> None:
        self._backend, self._rows = backend, rows
        distinct = list({id(series): series for series in rows}.values())
        places = {id(series): place for place, series in enumerate(distinct)}
        self._places = np.array([places[id(series)] for series in rows])
        ends = np.cumsum([len(series.values) for series in distinct])
        observed = np.packbits(np.concatenate([series.observed for series in distinct]), axis=1)
        patterns = np.unique(observed, axis=0, return_inverse=True)[1].ravel()
        self._patterns = np.split(patterns, ends[:-1])
        self._distinct = distinct

    @cached_property
    def packed(self) -> Array:
        return self._side_by_side([series._packed for series in self._distinct])

    @cached_property
    def lagged(self) -> Array:
        return self._side_by_side([series.lagged for series in self._distinct])

    def _side_by_side(self, tables: list[Array]) -> Array:
        """Return (steps, series, d_y), where the shorter series are padded."""
        backend, longest = self._backend, max(table.shape[0] for table in tables)
        padding = (backend.full((longest - a.shape[0], a.shape[1]), 0.0) for a in tables)
        return backend.xp.stack(
            list(map(backend.xp.concat, zip(tables, padding, strict=True))), axis=1
        )

    def patterns(self, row: int) -> NDArray[np.int64]:
        """Return a number for each step. Equal ones mean that the same entries were observed."""
        return self._patterns[int(self._places[row])]

    def of_rows(self, rows: NDArray[np.int64]) -> Series:
        """Return one series for `rows`, to be read only at steps where their patterns agree."""
        first, places = self._rows[int(rows[0])], self._places[rows]
        if (places == places[0]).all():
            return first
        return _SeriesOfRows(first, self, self._backend.constant(places))


class _SeriesOfRows(Series):
    """Has the gaps of one row's series, and gives the observed entries of all as (B, 1, k)."""

    def __init__(self, first: Series, stack: SeriesStack, places: Array) -> None:
        vars(self).update(vars(first))
        self._stack, self._places = stack, places

    def seen(self, t: int) -> Array:
        return self._of_rows(self._stack.packed[t, :, : self.count(t)])

    def previous(self, t: int) -> Array:
        return self._of_rows(self._stack.lagged[t, ...])

    def _of_rows(self, entries: Array) -> Array:
        return array_namespace(entries).take(entries, self._places, axis=0)[:, None, :]
