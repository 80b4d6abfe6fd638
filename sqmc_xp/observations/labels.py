"""The names of the rows of `y`."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Labels:
    """How the user named the rows of `y`, so that results can be named alike."""

    library: str | None = None
    index: Any = None
    first: int = 0
    """The step of the first row."""

    def continued(self, n_rows: int, n_more: int) -> "Labels":
        """Label the rows that follow: on the same calendar if it is regular, else by step."""
        index = None if self.index is None else _extended(self.index, n_more)
        return Labels(self.library, index, self.first + n_rows)

    def describe(self, row: int) -> str:
        """Name a row for an error message."""
        return f"row {self.first + row}" + ("" if self.index is None else f" ({self.index[row]})")


def _extended(index: Any, n_more: int) -> Any:
    import pandas

    if isinstance(index, pandas.DatetimeIndex | pandas.PeriodIndex):
        is_dates = isinstance(index, pandas.DatetimeIndex)
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", ".*inferred_freq"
            )  # text or an offset: either will do
            frequency = index.freq or (is_dates and index.inferred_freq)
        if frequency:
            calendar = pandas.date_range if is_dates else pandas.period_range
            return calendar(index[-1], periods=n_more + 1, freq=frequency, name=index.name)[1:]
    elif index.dtype.kind in "iuf" and len(index) > 1:
        gaps = np.diff(index.to_numpy())
        if gaps[0] != 0 and np.allclose(gaps, gaps[0], rtol=1e-6, atol=0):
            return pandas.Index(index[-1] + gaps[0] * np.arange(1, n_more + 1), name=index.name)
    return None
