"""Observations, read from whatever the user holds them in."""

import numbers
import sys
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import to_numpy
from sqmc_xp.backends.arrays import is_device_array
from sqmc_xp.errors import DataError
from sqmc_xp.observations.labels import Labels


class Observations(NamedTuple):
    """Data that have been read and checked."""

    values: NDArray[np.float64]
    """(T, d_y), with NaN for what is missing."""
    labels: Labels


class SeveralSeries:
    """The base of `Panel`, which is no single series."""


def read_observation(y_t: Any, t: int) -> NDArray[np.float64]:
    """Return the observation of step `t` as an array of shape (1, d_y)."""
    y_t = _loaded(y_t)
    if _is_frame(y_t):
        columns, _ = _columns(y_t)
        if len(y_t) != 1:
            raise DataError(f"y_t must be one row, got {len(y_t)}. Call update for each.")
    else:
        y_t = _plain(y_t)
        rows = _as_array([y_t if isinstance(y_t, list | tuple) else [y_t]], "y_t", "(d_y,)")
        columns = [("y_t", column) for column in rows.T]
    return _table(columns, Labels(first=t))


def read_observations(y: Any, *, check_gaps: bool = True) -> Observations:
    """Return a copy of `y`, and its labels."""
    if isinstance(y, Observations):
        return y
    if isinstance(y, SeveralSeries):
        raise DataError(
            "y is a Panel, which only the likelihoods, fit, pmmh and smc2 take. Give one series."
        )
    columns, labels = _columns(_loaded(y))
    values = _table(columns, labels)
    labels.check_order()
    if check_gaps:
        labels.check_gaps()
    return Observations(values, labels)


def _is_a(value: Any, library: str, *classes: str) -> bool:
    """A library that was never imported cannot have made `value`."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def _is_frame(value: Any) -> bool:
    is_nested = _is_a(value, "polars", "Series") and value.dtype.is_nested()
    return is_nested or any(_is_a(value, name, "DataFrame") for name in ("pandas", "polars"))


def _loaded(y: Any) -> Any:
    """Compute a lazy container, and turn a labelled one into pandas'."""
    if _is_a(y, "xarray", "DataArray", "Dataset"):
        return y.to_pandas() if len(y.dims) <= 1 + hasattr(y, "ndim") else y
    if _is_a(y, "polars", "LazyFrame"):
        return y.collect()
    return y.compute() if hasattr(y, "__dask_graph__") else y


def _table(columns: list[tuple[str, Any]], labels: Labels) -> NDArray[np.float64]:
    if not columns or len(columns[0][1]) == 0:
        lacks = "rows" if columns else "columns (if it came from a file, check the separator)"
        raise DataError(f"y is empty: it has no {lacks}")
    values = np.stack([_numbers(name, column, labels) for name, column in columns], axis=1)
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise DataError(
            f"{columns[column][0]} is infinite at {labels.describe(row)}. "
            "Correct the value, or make it NaN to treat it as missing."
        )
    return values


def _columns(y: Any) -> tuple[list[tuple[str, Any]], Labels]:
    """Split `y` into one-dimensional arrays, each with a name for error messages."""
    if _is_a(y, "pandas", "Series", "DataFrame"):
        series = list(y.items()) if _is_frame(y) else [(None, y)]
        return [(_name(key), _from_pandas(s)) for key, s in series], Labels("pandas", y.index)
    if _is_a(y, "polars", "Series", "DataFrame"):
        series = y.get_columns() if _is_a(y, "polars", "DataFrame") else [y]
        return [column for s in series for column in _from_polars(s)], Labels("polars")
    array = _as_array(y, "y", "(T,) or (T, d_y)")
    if array.ndim == 1:
        return [("y", array)], Labels()
    return [(_name(j), array[:, j]) for j in range(array.shape[1])], Labels()


def _name(key: object) -> str:
    return "y" if key is None else f"column {key!r} of y"


def _from_pandas(series: Any) -> Any:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
        return series.to_numpy()
    return np.ma.masked_array(series.to_numpy(dtype=object), series.isna().to_numpy())


def _from_polars(series: Any) -> list[tuple[str, Any]]:
    """Return its column, or one for each part of a struct, an array or a list."""
    name = _name(series.name or None)
    if not series.dtype.is_nested():
        return [(name, series.to_numpy())]
    if hasattr(series.dtype, "fields"):
        parts = series.struct.unnest().get_columns()
    else:
        lists = series.arr.to_list() if hasattr(series.dtype, "size") else series
        if len(widths := set(lists.list.len().drop_nulls())) > 1:
            raise DataError(
                f"the lists in {name} differ in length. Give every row the same length, with "
                "null for what is missing."
            )
        parts = [lists.list.get(j, null_on_oob=True) for j in range(max(widths, default=0))]
    return [column for part in parts for column in _from_polars(part)]


def _as_array(y: Any, name: str, shapes: str) -> Any:
    if isinstance(y, list | tuple):
        # Read as objects, a stray string stays the only one, and masked entries stay masked.
        rows = [_plain(row) for row in y]
        lengths = [len(row) if isinstance(row, list | tuple) else None for row in rows]
        for row, length in enumerate(lengths):
            if length != lengths[0]:
                raise DataError(
                    f"row {row} of y differs in length from row 0. "
                    "Give every row the same length, with NaN for what is missing."
                )
        array = np.array(rows, dtype=object)
    else:
        array = y if np.ma.isMaskedArray(y) else to_numpy(y)
    if array.ndim not in (1, 2):
        got = f"shape {array.shape}" if array.ndim else f"a single {type(y).__name__}"
        raise DataError(f"{name} must be numbers of shape {shapes}, got {got}")
    return array


def _plain(row: Any) -> Any:
    """Return a row of any library as a list, or else as the single entry that it is."""
    if hasattr(row, "to_list"):  # which keeps each entry's own type
        return row.to_list()
    if hasattr(row, "__array__") or is_device_array(row):
        return row if isinstance(row, np.generic) else to_numpy(row).tolist()
    return row


def _numbers(name: str, column: Any, labels: Labels) -> NDArray[np.float64]:
    missing, entries = np.ma.getmaskarray(column), np.ma.getdata(column)
    if entries.dtype.kind in "biuf":
        return np.where(missing, np.nan, entries.astype(float))
    not_available = getattr(sys.modules.get("pandas"), "NA", None)
    values = np.full(len(entries), np.nan)
    for row, entry in enumerate(entries):
        if missing[row] or entry is None or entry is not_available or entry is np.ma.masked:
            continue
        is_number = isinstance(entry, numbers.Real | Decimal | np.bool_)
        if not is_number or isinstance(entry, np.timedelta64):
            raise _not_a_number(name, entries, row, labels)
        values[row] = entry
    return values


def _not_a_number(name: str, entries: Any, row: int, labels: Labels) -> DataError:
    mend = "Pass only the observed numbers; a date column can be the index of a pandas frame."
    if isinstance(entries[row], str):
        # One bad cell makes a reader keep a whole column as text. Point to that cell.
        odd = (k for k, text in enumerate(entries) if isinstance(text, str) and not _parses(text))
        row = next(odd, row)
        if _parses(entries[row]):
            mend = "The numbers are stored as text: convert the column to floats."
        elif _parses(entries[row].replace(".", "").replace(",", ".")):
            mend = (
                "Read the file again, and say whether its commas mark decimals or thousands "
                "(decimal=',' or thousands=',' in pandas.read_csv)."
            )
        elif any(isinstance(text, str) and _parses(text) for text in entries):
            mend = "If that marks a missing value, make it NaN (na_values in pandas.read_csv)."
    entry = entries[row]
    shown = repr(str(entry)) if isinstance(entry, str) else f"{entry} ({type(entry).__name__})"
    return DataError(f"{name} is not numeric: {labels.describe(row)} holds {shown}. {mend}")


def _parses(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
