import io

import dask.array
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray
from scipy import stats

import sqmc_xp as sx
from tests import exact
from tests.examples import THREE_D, Autoregression, assert_exact

COUNTS = sx.models.PoissonAR(1, 0.8, 0.3)


def estimate(y, model=COUNTS):
    return sx.particle_filter(model, y, n_particles=64, seed=0)


def test_counts_with_gaps_give_one_answer_in_every_form():
    floats = np.array([3, np.nan, 0, 5])
    forms = [
        floats,
        floats[:, None].astype(np.float32),
        [3, None, 0, 5],
        [[3], [np.nan], [0], [5]],
        list(np.ma.masked_array([3, 99, 0, 5], [0, 1, 0, 0])),
        np.ma.masked_array([3, 99, 0, 5], [0, 1, 0, 0]),
        pd.Series([3, pd.NA, 0, 5], dtype="Int64"),
        pd.Series([3, None, 0, 5], dtype="category"),
        pd.DataFrame({"n": [3, pd.NA, 0, 5]}),
        pl.Series([3, None, 0, 5]),
        pl.DataFrame({"n": [3, None, 0, 5]}),
    ]
    assert len({estimate(y).log_likelihood for y in forms}) == 1
    assert estimate(np.array([3, 0, 5])).log_likelihood == estimate([3.0, 0.0, 5.0]).log_likelihood
    answers = exact.quadrature(
        (-4, 6),
        4,
        stats.norm(1, 0.5).pdf,
        lambda a, b: stats.norm.pdf(b, 1 + 0.8 * (a - 1), 0.3),
        lambda t, _, x: 1 if t == 1 else stats.poisson.pmf(floats[t], np.exp(x)),
    )
    assert_exact(COUNTS, forms[6], answers)


def test_y_may_be_on_the_device(backend):
    assert estimate(sx.asarray([3, 0])).log_likelihood == estimate([3, 0]).log_likelihood


def test_a_frame_comes_back_on_the_users_index():
    index = pd.date_range("2024-01-01", periods=3, tz="Europe/Paris", name="day")
    run = estimate(pd.DataFrame({"a": [1.0, 2, 0], "b": [0, 1, 1]}, index), THREE_D)
    for result in (run, sx.smooth_marginals(run), sx.sample_paths(run)):
        frame = result.to_dataframe()
        pd.testing.assert_index_equal(frame.index, index)
        np.testing.assert_array_equal(frame, np.hstack([result.mean, result.var]))
    assert list(frame.columns) == ["mean_0", "mean_1", "mean_2", "var_0", "var_1", "var_2"]
    assert isinstance(estimate(pl.Series([3, 0])).to_dataframe(), pl.DataFrame)
    assert estimate([3, 0]).to_dataframe().index.tolist() == [0, 1]


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (read("day,y\n2024-01-01,1\n"), "column 'day' of y is not numeric: row 0.*index"),
        (read("day,y\n2024-01-01,1\n", parse_dates=["day"]), "column 'day' of y is not numeric"),
        (pl.DataFrame({"site": ["a"], "y": [1]}), "column 'site' of y is not numeric"),
        (pl.Series("y", [1]).cast(pl.Date), "not numeric"),
        (pd.Series(pd.to_timedelta([1], "D")), "not numeric"),
        (read("y\n1\n2,5\n", sep=";"), "column 'y' .*row 1 .*'2,5'.*decimal=','"),
        (read("y\n1\n2\n?\n"), r"row 2 .*'\?'.*na_values"),
        (["1", "2"], "stored as text"),
        (pd.Series([1, np.inf], ["mon", "tue"]), r"infinite at row 1 \(tue\)"),
        (pd.DataFrame(), "empty"),
        (read("y\n"), "empty"),
        (np.ones((1, 50)), r"shape \(1, 50\).*transpose"),
        (np.ones((5, 2)), r"shape \(5, 2\).*Select the observed columns"),
        (np.ones((2, 2, 2)), r"shape \(2, 2, 2\)"),
        ([[1, 2], [3]], "row 1 of y differs in length"),
        ([1 + 2j], "not numeric"),
        ("data.csv", "got a single str"),
    ],
)
def test_bad_data_is_named(y, words):
    with pytest.raises(sx.DataError, match=words):
        estimate(y, Autoregression())


@pytest.mark.parametrize("n_steps", [15, 50])  # the model is first tried on 15 particles
def test_transposed_data_is_named_before_a_proposal_trips_on_it(n_steps):
    with pytest.raises(sx.DataError, match="transpose"):
        estimate(np.ones((2, n_steps)), THREE_D)


PAIRS = np.array([[1.0, 2], [np.nan, 0], [2, 1]])
NESTED = [[1.0, 2.0], [None, 0.0], [2.0, 1.0]]


@pytest.mark.parametrize(
    "y",
    [
        pl.Series(NESTED, dtype=pl.Array(pl.Float64, 2)),
        pl.DataFrame({"both": NESTED}),
        pl.DataFrame(NESTED, orient="row").to_struct(),
        pl.LazyFrame(NESTED, orient="row"),
        dask.array.from_array(PAIRS, chunks=2),
        xarray.DataArray(PAIRS),
        xarray.Dataset({"a": ("t", PAIRS[:, 0]), "b": ("t", PAIRS[:, 1])}),
        list(xarray.DataArray(PAIRS)),
    ],
    ids=["array", "list", "struct", "lazy", "dask", "xarray", "dataset", "xarray rows"],
)
def test_nested_lazy_and_labelled_containers_are_read(y):
    assert estimate(y, THREE_D).log_likelihood == estimate(PAIRS, THREE_D).log_likelihood


@pytest.mark.parametrize(
    "as_row",
    [
        xarray.DataArray,
        lambda row: pd.array(row, dtype="Float64"),
        lambda row: pd.DataFrame([row]),
        lambda row: pl.DataFrame([row.tolist()], orient="row"),
        lambda row: pl.DataFrame([row.tolist()], orient="row").to_struct(),
        dask.array.from_array,
    ],
)
def test_the_online_filter_reads_a_row_of_any_of_them(as_row):
    online = sx.OnlineFilter(THREE_D, n_particles=64, seed=0)
    for row in PAIRS:
        online.update(as_row(row))
    assert online.log_likelihood == estimate(PAIRS, THREE_D).log_likelihood


def test_what_is_not_a_table_or_a_row_is_named():
    with pytest.raises(sx.DataError, match="lists in column 'v' of y differ in length"):
        estimate(pl.Series("v", [[1.0], [1.0, 2.0]]))
    with pytest.raises(sx.DataError, match="one row, got 3"):
        sx.OnlineFilter(THREE_D).update(pd.DataFrame(PAIRS))
