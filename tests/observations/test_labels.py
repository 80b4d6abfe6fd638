"""The order of the rows, gaps in their calendar, and a forecast's dates."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray

import sqmc_xp as sx
from tests.examples import NILE

MONTHS = pd.date_range("2020-01-01", periods=8, freq="MS")


def run_on(index, algorithm=sx.particle_filter, **options):
    y = pd.Series(np.full(len(index), 1000.0), index)
    return algorithm(NILE, y, **options)


@pytest.mark.parametrize("order", [[7, 6, 5, 4], [0, 2, 1, 3]], ids=["newest first", "shuffled"])
@pytest.mark.parametrize(
    "index",
    [
        MONTHS,
        MONTHS.tz_localize("Asia/Tokyo"),
        MONTHS.to_period(),
        MONTHS - MONTHS[0],
        pd.Index(MONTHS.date),
        MONTHS.strftime("%Y-%m-%d"),
    ],
    ids=["dates", "zoned", "periods", "durations", "date objects", "text"],
)
@pytest.mark.parametrize("algorithm", [sx.particle_filter, sx.kalman_smoother])
def test_rows_that_go_back_in_time_are_refused(algorithm, index, order):
    with pytest.raises(sx.DataError, match=rf"row {1 if order[0] else 2} \(.*sort_index"):
        run_on(index[order], algorithm)


def test_so_they_are_in_an_xarray_and_past_a_missing_date():
    with pytest.raises(sx.DataError, match="time order"):
        sx.particle_filter(NILE, xarray.DataArray(np.ones(8), {"time": MONTHS[::-1]}))
    with pytest.raises(sx.DataError, match="row 2"):
        run_on(pd.to_datetime(["2020-01-02", None, "2020-01-01"]))


@pytest.mark.parametrize(
    "index",
    [
        [2003, 2002, 2001],
        pd.Index([2001, 2003, 2002], name="year"),
        pd.Index([0.9, 0.5, 0.1], name="time"),
    ],
)
def test_falling_numbers_that_look_like_times_warn(index):
    with pytest.warns(UserWarning, match="index of y falls"):
        run_on(index)


@pytest.mark.parametrize(
    "index",
    [
        MONTHS,
        pd.date_range("2020-01-31", periods=8, freq="BME"),
        pd.date_range("2020-03-01", periods=8, freq="W", tz="Europe/Paris"),
        pd.period_range("2020Q1", periods=8, freq="Q"),
        pd.Index(range(1990, 1998)),
    ],
)
def test_a_gap_in_a_coarse_calendar_warns(index):
    run_on(index)
    with pytest.warns(UserWarning, match=r"1 gap\(s\), the first before row 3.*NaN"):
        run_on(index.delete(3))


@pytest.mark.parametrize(
    "index",
    [
        pd.bdate_range("2023-12-01", "2024-02-01").drop(
            pd.to_datetime(["2023-12-25", "2023-12-26", "2024-01-01"])
        ),
        MONTHS[[0, 1, 1, 2, 3, 3]],
        pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 9, 40, 43, 100, 121], "D"),
        pd.Index([3, 2, 1, 0]),
        pd.Index(["b", "a", "c", "0"]),
        pd.MultiIndex.from_product([["b", "a"], [2, 1]]),
    ],
    ids=["trading days", "equal dates", "irregular", "after a sort", "names", "two levels"],
)
def test_other_indexes_are_read_as_they_stand(index):
    plain = sx.particle_filter(NILE, np.full(len(index), 1000.0), seed=0)
    assert run_on(index, seed=0).log_likelihood == plain.log_likelihood


def santiago(*times):
    return pd.DatetimeIndex(times).tz_localize("America/Santiago")


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (
            pd.PeriodIndex(map(str, range(1960, 2020, 5)), freq="Y"),
            pd.PeriodIndex(["2020", "2025"], freq="Y"),
        ),
        (
            pd.period_range("2020-01", periods=3, freq="2M"),
            pd.period_range("2020-07", periods=2, freq="2M"),
        ),
        (pd.PeriodIndex(["2000", "2003", "2010"], freq="Y"), [3, 4]),
        (pd.to_timedelta([0, 90, 180], "min"), pd.to_timedelta([270, 360], "min")),
        (pd.to_timedelta([0, 90, 100], "min"), [3, 4]),
        (pd.Index(MONTHS.date), [datetime.date(2020, 9, 1), datetime.date(2020, 10, 1)]),
        (
            santiago("2024-09-04", "2024-09-05", "2024-09-06"),
            santiago("2024-09-07", "2024-09-08 01:00"),
        ),
        (
            pd.date_range(end="2024-09-07 22:00", periods=3, freq="h", tz="America/Santiago"),
            santiago("2024-09-07 23:00", "2024-09-08 01:00"),
        ),
        (pd.Index([2, 1, 0]), [3, 4]),
        (pd.Index(["2000", "2001", "2002"]), [2003, 2004]),
    ],
)
def test_a_forecast_continues_the_calendar(index, expected):
    found = sx.forecast(run_on(index), 2).states.to_dataframe().index
    assert list(found) == list(expected)


def test_a_row_of_totals_among_dates_warns():
    with pytest.warns(UserWarning, match=r"row 8 \(Total\) of y has no time"):
        run_on([*MONTHS.strftime("%Y-%m-%d"), "Total"])
