"""Observations, read from whatever the user holds them in."""

import numbers
import sys
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import to_numpy
from sqmc_xp.backends.arrays import is_device_array
from sqmc_xp.errors import DataError
from sqmc_xp.observations.labels import Labels


def read_observation(y_t: Any, t: int) -> NDArray[np.float64]:
    """Return the observation of step `t` as an array of shape (1, d_y)."""
    if hasattr(y_t, "to_list"):  # a row of a frame
        y_t = y_t.to_list()
    y_t = _plain(y_t)
    rows = _as_array([y_t if isinstance(y_t, list | tuple) else [y_t]], "y_t", "(d_y,)")
    return _table([("y_t", column) for column in rows.T], Labels(first=t))


def read_observations(y: Any) -> tuple[NDArray[np.float64], Labels]:
    """Return a (T, d_y) copy of `y` with NaN for what is missing, and its labels."""
    columns, labels = _columns(y)
    return _table(columns, labels), labels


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
    # A library that was never imported cannot have made y.
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if pandas and isinstance(y, pandas.Series | pandas.DataFrame):
        is_frame = isinstance(y, pandas.DataFrame)
        series = list(y.items()) if is_frame else [(None, y)]
        return [(_name(key), _from_pandas(s)) for key, s in series], Labels("pandas", y.index)
    if polars and isinstance(y, polars.Series | polars.DataFrame):
        columns = y.get_columns() if isinstance(y, polars.DataFrame) else [y]
        return [(_name(s.name or None), s.to_numpy()) for s in columns], Labels("polars")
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
    if is_device_array(row):
        row = to_numpy(row)
    return row.tolist() if isinstance(row, np.ndarray) else row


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
