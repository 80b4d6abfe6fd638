import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sqmc_xp as sx
from tests.examples import MATRICES, Autoregression, Differenced, case
from tests.montecarlo import assert_agrees, replicates


@pytest.mark.parametrize("options", [{}, {"method": "smc"}], ids=["sqmc", "smc"])
def test_forecasts_agree_with_kalman(options):
    model, y, _ = case("three_d", 6)
    exact = sx.kalman_smoother(model, np.vstack([y, np.full((4, 2), np.nan)]))
    H, levels = MATRICES["H"], np.array([0.05, 0.9])
    moments = {
        "states": (exact.mean[6:], exact.var[6:]),
        "observations": (
            exact.mean[6:] @ H.T,
            np.einsum("tii->ti", H @ exact.cov[6:] @ H.T + MATRICES["R"]),
        ),
    }
    answers = {}
    for half, (mean, var) in moments.items():
        quantiles = stats.norm.ppf(levels[:, None, None], mean, np.sqrt(var))
        answers |= {(half, 0): mean, (half, 1): var, (half, 2): quantiles}

    def estimates(seed):
        run = sx.particle_filter(
            model, y, proposal="bootstrap", history="none", seed=seed, **options
        )
        ahead, found = sx.forecast(run, 4, seed=seed), {}
        for half in moments:
            part = getattr(ahead, half)
            found |= {
                (half, k): v for k, v in enumerate([part.mean, part.var, part.quantile(levels)])
            }
        return found

    assert_agrees(replicates(estimates, 12), answers)


def test_an_observation_that_depends_on_the_previous_state():
    _, y, exact = case("differenced", 5)
    mean, var = exact["mean"][-1], exact["var"][-1]

    def estimates(seed):
        ahead = sx.forecast(sx.particle_filter(Differenced(), y, seed=seed), 1, seed=seed)
        return {"mean": ahead.observations.mean[0], "var": ahead.observations.var[0]}

    assert_agrees(replicates(estimates, 12), {"mean": 2 - 0.3 * mean, "var": 0.09 * var + 2})


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.to_datetime(["2024-01-31", "2024-02-29", "2024-03-31"]), pd.Timestamp("2024-05-31")),
        (pd.period_range("2020Q1", periods=3, freq="Q"), pd.Period("2021Q1")),
        (pd.Index([1990, 1995, 2000]), 2010),
        (pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-09"]), 4),
        (pd.Index(["a", "b", "c"]), 4),
    ],
)
def test_a_regular_index_is_continued(index, expected):
    run = sx.particle_filter(Autoregression(), pd.Series([4.0, 3.0, 5.0], index))
    assert sx.forecast(run, 2).observations.to_dataframe().index[-1] == expected


def test_bad_calls():
    with pytest.raises(TypeError, match="no observations"):
        sx.forecast(sx.particle_filter(case("feynman_kac", 2).model), 1)
    with pytest.raises(ValueError, match="observed nothing"):
        sx.forecast(sx.OnlineFilter(Autoregression()), 1)
    run = sx.particle_filter(sx.models.BinomialAR(0, 0.5, 1, [4, 5]), [2, 3])
    with pytest.raises(sx.ModelError, match=r"observation at t=2 .*in a forecast"):
        sx.forecast(run, 1)


@pytest.mark.parametrize("method", ["sqmc", "smc"])
def test_a_particle_is_one_path_through_the_forecast(backend, method):
    model, y, _ = case("three_d", 3)
    F, Q, H, R = (MATRICES[name] for name in "FQHR")
    powers = np.cumsum([np.linalg.matrix_power(F, k) for k in range(5)], axis=0)
    start = powers[4] - np.eye(3)  # what the last state adds to the sum of the next four
    cov = start @ sx.kalman_smoother(model, y).cov[-1] @ start.T + sum(
        P @ Q @ P.T for P in powers[:4]
    )
    answers = {
        "states": np.diag(cov),
        "observations": np.diag(H @ cov @ H.T + 4 * R),
        "noise": np.diag(R),
    }

    def estimates(seed):
        ahead = sx.forecast(sx.particle_filter(model, y, method=method, seed=seed), 4, seed=seed)
        x, seen = sx.to_numpy(ahead.states.particles), sx.to_numpy(ahead.observations.particles)
        return {
            "states": x.sum(axis=0).var(axis=0),
            "observations": seen.sum(axis=0).var(axis=0),
            "noise": (seen - x @ H.T).var(axis=(0, 1)),
        }

    assert_agrees(replicates(estimates, 8), answers)
