"""The names of the rows of `y`: whether they are in order, and how they go on."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from sqmc_xp._warnings import warn_user
from sqmc_xp.errors import DataError

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:\d\d.*)?)?")
_YEARS = (1500, 2200)


@dataclass(frozen=True)
class Labels:
    """How the user named the rows of `y`, so that results can be named alike."""

    library: str | None = None
    index: Any = None
    first: int = 0
    """The step of the first row."""
    names: tuple[str, ...] | None = None
    """Of a result's columns."""

    def continued(self, n_rows: int, n_more: int) -> "Labels":
        """Label the rows that follow: on the same calendar if it is regular, else by step."""
        is_text = self.index is not None and self.index.inferred_type == "string"
        index = self.times() if is_text else self.index
        index = None if index is None or (is_text and index.hasnans) else _extended(index, n_more)
        return Labels(self.library, index, self.first + n_rows, self.names)

    def describe(self, row: int) -> str:
        """Name a row for an error message."""
        return f"row {self.first + row}" + ("" if self.index is None else f" ({self.index[row]})")

    def times(self) -> Any:
        """Return the index as dates, durations or numbers, or None if it is none of those."""
        if (index := self.index) is None or index.dtype.kind in "iuf":
            return index
        import pandas

        if isinstance(index, pandas.CategoricalIndex):
            index = pandas.Index(index.to_numpy(), name=index.name)
        is_text = index.inferred_type == "string" and not index.hasnans
        try:
            if isinstance(index, pandas.PeriodIndex):
                return index.to_timestamp()
            if index.dtype.kind in "mM":  # which may be Arrow's
                kind = pandas.DatetimeIndex if index.dtype.kind == "M" else pandas.TimedeltaIndex
                return index if isinstance(index, kind) else kind(index.to_numpy())
            if is_text and np.mean([bool(_ISO_DATE.fullmatch(text)) for text in index]) > 0.5:
                dates = pandas.to_datetime(index, format="ISO8601", utc=True, errors="coerce")
                return dates.tz_localize(None)
            if index.inferred_type in ("date", "datetime"):
                return pandas.to_datetime(index, utc=True).tz_localize(None)
            return pandas.to_numeric(index) if is_text else None
        except ValueError:
            return None

    def check_order(self) -> None:
        """Refuse rows that go back in time."""
        if (times := self.times()) is None:
            return
        rows = np.flatnonzero(~times.isna())
        back = rows[1:][times[rows[1:]] < times[rows[:-1]]]
        cure = "Sort y with y.sort_index(), and any covariates with it."
        if back.size and times.dtype.kind in "mM":
            raise DataError(
                f"y must be in time order, but {self.describe(back[0])} is earlier than the row "
                f"before it. {cure}"
            )
        # Numbers may be just the row numbers that a sort has left behind.
        if back.size and (
            (times.name and _are_years(times))
            or (times.is_monotonic_decreasing and (times.name or _are_years(times)))
        ):
            warn_user(f"the index of y falls, but the rows are read from first to last. {cure}")

    def check_gaps(self) -> None:
        """Warn of absent rows in a weekly or coarser calendar. Daily data skip days on purpose."""
        if (times := self.times()) is None or len(times) < 4:
            return
        if times.hasnans:
            row = self.describe(int(times.isna().argmax()))
            warn_user(f"{row} of y has no time, but counts as a step. Remove any row of totals.")
            return
        if times.dtype.kind in "mM":
            days = (times[1:] - times[:-1]).total_seconds().to_numpy() / 86400
        elif _are_years(times) and times.is_monotonic_increasing:
            days = 365 * np.diff(times.to_numpy(float))
        else:
            return
        if not days.any() or (usual := np.quantile(days[days > 0], 0.5, method="lower")) < 6.9:
            return
        spans = days[days > 0] / usual
        is_regular = spans.min() > 0.5 and np.mean(np.abs(spans - 1) < 0.15) > 0.5
        if is_regular and (gaps := np.flatnonzero(days > 1.7 * usual)).size:
            warn_user(
                f"the calendar of y has {gaps.size} gap(s), the first before "
                f"{self.describe(gaps[0] + 1)}, but every row counts as one step. Add the absent "
                "rows as NaN, with y.asfreq or y.reindex. If the model allows for the gaps, pass "
                "y.to_numpy()."
            )


def _are_years(times: Any) -> bool:
    return bool(_YEARS[0] <= times.min() and times.max() <= _YEARS[1])


def _extended(index: Any, n_more: int) -> Any:
    import pandas

    ahead = np.arange(1, n_more + 1)
    if index.inferred_type == "date":
        dates = _next_dates(pandas.DatetimeIndex(index), n_more)
        return None if dates is None else pandas.Index(dates.date, name=index.name)
    if isinstance(index, pandas.DatetimeIndex):
        return _next_dates(index, n_more)
    if isinstance(index, pandas.PeriodIndex):
        gap = _even_gap(index.asi8) if len(index) > 1 else index.freq.n
        ordinals = None if gap is None else index.asi8[-1] + gap * ahead
        return gap and pandas.PeriodIndex.from_ordinals(ordinals, freq=index.freq, name=index.name)
    if isinstance(index, pandas.TimedeltaIndex):
        gap = index.freq or (_even_gap(index.asi8) and index[1] - index[0])
        return gap and pandas.timedelta_range(index[-1], None, n_more + 1, gap, index.name)[1:]
    if index.dtype.kind in "iuf" and (gap := _even_gap(index.to_numpy())):
        return pandas.Index(index[-1] + gap * ahead, name=index.name)
    return None


def _even_gap(values: Any) -> Any:
    gaps = np.diff(values)
    is_even = gaps.size and values[1] > values[0] and np.allclose(gaps, gaps[0], rtol=1e-6, atol=0)
    return gaps[0] if is_even else None


def _next_dates(index: Any, n_more: int) -> Any:
    import pandas

    on_the_wall = index.tz_localize(None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*inferred_freq")  # text or an offset: either will do
        own = index.freq or index.inferred_freq
        frequency = pandas.tseries.frequencies.to_offset(own or on_the_wall.inferred_freq)
    if frequency is None:
        return None
    is_elapsed_time = isinstance(frequency, pandas.offsets.Tick) and frequency.rule_code != "D"
    if own and is_elapsed_time:
        return pandas.date_range(index[-1], None, n_more + 1, frequency, name=index.name)[1:]
    # Days follow the clock on the wall, which a change of the clocks can skip or repeat.
    dates = pandas.date_range(on_the_wall[-1], None, n_more + 1, frequency, name=index.name)[1:]
    if index.tz is None:
        return dates
    return dates.tz_localize(index.tz, np.ones(n_more, bool), nonexistent="shift_forward")
