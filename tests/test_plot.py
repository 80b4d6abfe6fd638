import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import sqmc_xp as sx
from tests.examples import case

MODEL, Y, _ = case("three_d", 6)
DAYS = pd.date_range("2024-03-01", periods=6, name="day")


@pytest.fixture
def ax():
    return Figure().subplots()


def run_on(index=None):
    y = Y if index is None else pd.DataFrame(Y, index)
    return sx.particle_filter(MODEL, y, n_particles=64, seed=0)


def test_states_draws_the_mean_the_band_the_truth_and_the_data(backend, ax):
    run, truth = run_on(), np.arange(18.0).reshape(6, 3)
    assert sx.plot.states(run, 1, levels=[0.8], truth=truth, data=Y[:, 0], ax=ax) is ax
    np.testing.assert_array_equal(
        [line.get_ydata() for line in ax.lines], [run.mean[:, 1], truth[:, 1], Y[:, 0]]
    )
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_array_equal(np.unique(heights), np.unique(run.quantile([0.1, 0.9])[..., 1]))


def test_paths_draws_some_of_the_paths(backend, ax):
    result = sx.sample_paths(run_on(), seed=0)
    sx.plot.paths(result, 2, n_paths=5, ax=ax)
    paths = sx.to_numpy(result.paths)[..., 2].tolist()
    assert len(ax.lines) == 6
    assert all(line.get_ydata().tolist() in paths for line in ax.lines[1:])


@pytest.mark.parametrize("index", [DAYS, DAYS.to_period()])
def test_time_is_the_datas_own(ax, index):
    run = run_on(index)
    sx.plot.ess(run, ax=ax)
    sx.plot.forecast(sx.forecast(run, 2), data=pd.DataFrame(Y, index)[-3:], ax=ax)
    ends = [pd.Timestamp(line.get_xdata()[-1]).day for line in ax.lines]
    assert (ends, ax.get_xlabel()) == ([6, 6, 8], "day")
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), run.ess)


def test_without_an_index_a_forecast_follows_its_data(ax):
    sx.plot.forecast(sx.forecast(run_on(), 2), of="states", data=Y[-2:], ax=ax)
    assert [list(line.get_xdata()) for line in ax.lines] == [[4, 5], [6, 7]]


def test_gain_on_new_axes():
    matplotlib.use("agg")
    ax = sx.plot.gain([2.0, 9.0, 8.0], [1.0, 3.0, 2.0])
    assert (ax.lines[0].get_ydata().tolist(), ax.get_yscale()) == ([2, 3, 4], "log")
    sys.modules["matplotlib.pyplot"].close(ax.figure)


def test_bad_calls(ax, monkeypatch):
    with pytest.raises(ValueError, match="component must be at most 2"):
        sx.plot.states(run_on(), 3, ax=ax)
    with pytest.raises(ValueError, match="truth must have 6 rows"):
        sx.plot.states(run_on(), truth=[1, 2], ax=ax)
    with pytest.raises(TypeError, match="result of sample_paths"):
        sx.plot.paths(run_on(), ax=ax)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        sx.plot.ess(run_on())


@pytest.mark.parametrize("text", ["US$ per A$", "fee_$_vs_$", "_smoothed"])
def test_a_users_text_stays_text(ax, text):
    run = run_on(DAYS.rename(text))
    sx.plot.ess(run, label=text, ax=ax)
    sx.plot.states(run, label=text, levels=[], ax=ax)
    ax.figure.draw_without_rendering()
    shown = [ax.xaxis.label, *ax.get_legend().texts]
    assert [each.get_text() for each in shown] == [text] * 3
    assert not any(each.get_parse_math() for each in shown if "$" in text)


@pytest.mark.parametrize(
    ("index", "times", "label"),
    [
        (
            pd.timedelta_range(0, periods=6, freq="90min", name="age"),
            np.arange(6) * 1.5,
            "age (hours)",
        ),
        (pd.Index(map(str, range(1990, 1996)), name="year"), range(1990, 1996), "year"),
        (pd.Index(list("abcdef"), name="site"), range(6), "t"),
    ],
)
def test_an_axis_has_the_values_that_its_name_stands_for(ax, index, times, label):
    sx.plot.states(run_on(index), ax=ax)
    ax.figure.draw_without_rendering()
    assert (list(ax.lines[0].get_xdata()), ax.get_xlabel()) == (list(times), label)


def test_states_draws_a_function_of_the_state(backend, ax):
    def doubled(x):
        return 2 * x[..., 1]

    run = run_on()
    sx.plot.states(run, doubled, levels=[0.8], ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 2 * run.mean[:, 1], atol=1e-5)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    bounds = 2 * run.quantile([0.1, 0.9])[..., 1]
    np.testing.assert_array_equal(np.unique(heights), np.unique(bounds))
    assert ax.get_ylabel() == "doubled"


@pytest.mark.parametrize(
    ("function", "extras", "words"),
    [
        (lambda x: x, {}, "one real number"),
        (lambda x: 1j * x[..., 0], {}, "one real number"),
        (lambda x: x[0], {}, "a value for each particle"),
        (lambda x: x[..., 0] * np.nan, {}, "NaN or infinite.*t=0"),
        (lambda x: x[..., 0], {"truth": np.zeros((6, 3))}, "one column"),
    ],
)
def test_a_function_that_cannot_be_drawn(ax, function, extras, words):
    with pytest.raises(ValueError, match=words):
        sx.plot.states(run_on(), function, ax=ax, **extras)
