"""One model that stands for many, whose fields hold a value for each row of a batch.

A number that differs becomes an array (B, 1, 1), and an array gets the leading axes (B, 1). So
they broadcast against states of shape (B, N, d). Whether the model's code then does the same for
each row is not known here: `rows.RowsTarget` checks that.
"""

import copy
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import to_numpy
from sqmc_xp.targets.snapshot import fields_of, is_numeric_array, is_record

Rows: TypeAlias = NDArray[np.int64]
_Maker: TypeAlias = Callable[[Rows], Any]


class _Unlike(Exception):
    """The models differ in something other than their numbers."""


@dataclass
class Record:
    """How the stacks of one `build` have fared in their checks, on the whole of one series."""

    n_clean_passes: int = 0
    has_failed: bool = False


class Stack:
    """Models of one class, which differ in their numbers alone."""

    def __init__(self, models: Sequence[Any], record: Record | None = None) -> None:
        self._columns: list[NDArray[Any]] = []
        self.model = self._maker(models)
        """Takes some rows, and returns the model that stands for them."""
        self.record = record if self._columns else None  # equal rows would prove nothing

    @classmethod
    def of(cls, models: Sequence[Any], record: Record | None = None) -> "Stack | None":
        try:
            return cls(models, record)
        except (_Unlike, RecursionError):  # the second, if a model refers to itself
            return None

    def extremes(self, rows: Rows) -> Rows:
        """Return the places in `rows` of each field's least and greatest values, and the ends."""
        places = [np.array([0, len(rows) - 1])]
        for column in self._columns:
            values = column[rows].reshape(len(rows), -1)
            places += [values.argmin(axis=0), values.argmax(axis=0)]
        return np.unique(np.concatenate(places))

    def _maker(self, values: Sequence[Any]) -> _Maker:
        first = values[0]
        if all(value is first for value in values):
            return lambda rows: first
        if all(isinstance(v, numbers.Real | np.bool_) or is_numeric_array(v) for v in values):
            return self._of_numbers(first, list(map(to_numpy, values)))
        if any(type(value) is not type(first) for value in values):
            raise _Unlike
        if isinstance(first, str) and len(set(values)) == 1:
            return lambda rows: first
        if type(first) in (list, tuple) or hasattr(first, "_make"):
            entries = self._of_entries([dict(enumerate(value)) for value in values])
            return lambda rows: getattr(first, "_make", type(first))(entries(rows).values())
        if type(first) is dict:
            return self._of_entries(values)
        if is_record(first):
            fields = self._of_entries(list(map(fields_of, values)))
            return lambda rows: _with_fields(first, fields(rows))
        raise _Unlike

    def _of_numbers(self, first: Any, arrays: list[NDArray[Any]]) -> _Maker:
        if any(array.shape != arrays[0].shape for array in arrays):
            raise _Unlike
        column = np.stack(arrays)
        if column.dtype.kind not in "biuf":  # fractions, say
            raise _Unlike
        if ((column == column[0]) | ((column != column) & (column[0] != column[0]))).all():
            return lambda rows: first
        if is_numeric_array(first) and (np.nan_to_num(column) % 1 == 0).all():
            # Such as dates. `t in self.dates` would look through all the rows, and be wrong at
            # too few steps and rows for a sample to show.
            raise _Unlike
        self._columns.append(column)
        # As a Python number, an int would mix with reals on any backend.
        column = column.astype(float) if column.dtype.kind != "b" and column.ndim == 1 else column
        return lambda rows: column[rows].reshape(len(rows), 1, *(column.shape[1:] or (1,)))

    def _of_entries(self, tables: Sequence[dict[Any, Any]]) -> _Maker:
        if any(list(table) != list(tables[0]) for table in tables):
            raise _Unlike
        makers = {key: self._maker([table[key] for table in tables]) for key in tables[0]}
        return lambda rows: {key: make(rows) for key, make in makers.items()}


def _with_fields(record: Any, fields: dict[str, Any]) -> Any:
    twin = copy.copy(record)
    for name, value in fields.items():
        object.__setattr__(twin, name, value)
    return twin
