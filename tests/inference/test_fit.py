import numpy as np
import pytest
from scipy import optimize

import sqmc_xp as sx
from sqmc_xp.inference.surface import climb
from tests.inference import problems
from tests.inference.problems import Offset, Volatility, local_level

POSITIVE = (0, np.inf)


def exact_maximum(log_likelihood, guess):
    """Return it and its standard errors, by Nelder-Mead and central differences."""
    found = optimize.minimize(
        lambda r: -log_likelihood(*r * guess), np.ones(len(guess)), method="Nelder-Mead"
    )
    top, steps = found.x * guess, np.diag(1e-3 * guess)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [
            sum(s * r * log_likelihood(*top + s * a + r * b) for s, r in signs)
            / (4 * a.sum() * b.sum())
            for b in steps
        ]
        for a in steps
    ]
    return top, np.sqrt(np.diag(np.linalg.inv(-np.array(hessian)))), -found.fun


def assert_matches(result, top, errors, log_likelihood):
    assert result.converged
    assert (np.abs(list(result.params.values()) - top) < errors / 4).all()
    np.testing.assert_allclose(list(result.std_errors.values()), errors, rtol=0.25)
    assert (list(result.mc_errors.values()) < errors / 8).all()
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=0.3)


@pytest.mark.parametrize("factors", [(5, 5), (0.2, 0.2), (5, 0.2)])
def test_the_nile_from_a_start_five_times_off(factors):
    y = sx.datasets.nile()
    exact = exact_maximum(
        lambda *p: problems.local_level_log_likelihood(y, *p), np.array([1464.0, 15105])
    )
    np.testing.assert_allclose(exact[0], [1464, 15105], rtol=1e-3)
    start = dict(zip(("level", "noise"), exact[0] * factors, strict=True))
    assert_matches(
        sx.fit(local_level, y, start, bounds=dict.fromkeys(start, POSITIVE), seed=0), *exact
    )


def test_stochastic_volatility_over_2000_steps():
    truth = np.array([-1.0, 0.95, 0.25])
    y = sx.simulate(Volatility(*truth), 2000, seed=0)[1]
    start, bounds = {"mu": 0.0, "phi": 0.8, "sigma": 0.5}, {"phi": (-1, 1), "sigma": POSITIVE}
    result = sx.fit(Volatility, y, start, bounds=bounds, seed=0)
    assert_matches(
        result, *exact_maximum(lambda *p: problems.volatility_log_likelihood(y, *p), truth)
    )


def test_an_array_parameter_without_bounds():
    y = sx.simulate(Offset(np.array([1.0, -2, 30])), 10, seed=0)[1]
    result = sx.fit(Offset, y, {"offset": [0, 0, 27]}, n_particles=256, seed=0)
    error = np.sqrt(2 / 10)
    np.testing.assert_allclose(result.params["offset"], y.mean(axis=0), atol=error / 4)
    np.testing.assert_allclose(result.std_errors["offset"], error, rtol=0.25)
    assert "offset[2]" in str(result)


def test_on_every_backend(backend):
    result = sx.fit(Offset, [1.0, 2.0], {"offset": 1.0}, n_particles=128, seed=0)
    assert result.params["offset"] == pytest.approx(1.5, abs=1 / 4)
    assert result.backend is backend


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    y = sx.simulate(Offset(1.0), 5, seed=0)[1]
    fits = [
        sx.fit(Offset, y, {"offset": 1.0}, n_particles=32, method="smc", seed=s) for s in range(24)
    ]
    spread = np.std([each.params["offset"] for each in fits], ddof=1)
    stated = np.sqrt(np.mean([each.mc_errors["offset"] ** 2 for each in fits]))
    assert abs(np.log(spread / stated)) < 4 / np.sqrt(2 * 23)


@pytest.mark.parametrize(
    ("build", "start", "bounds", "words"),
    [
        (Offset, {"offset": 5.0}, {"offset": (4, np.inf)}, "from offset to a bound"),
        (lambda a, idle: Offset(a), {"a": 1.0, "idle": 1.0}, {}, "flattest in idle"),
    ],
)
def test_it_says_when_there_is_no_maximum(build, start, bounds, words):
    with pytest.warns(RuntimeWarning, match=words):
        result = sx.fit(build, [1.0, 2.0, 0.5], start, bounds=bounds, n_particles=128, seed=0)
    assert not result.converged
    assert np.isfinite(list(result.params.values())).all()


@pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")
def test_it_says_when_the_likelihood_is_too_noisy():
    y = sx.simulate(Offset(1.0), 60, seed=0)[1]
    with pytest.warns(RuntimeWarning, match="Raise n_particles"):
        assert not sx.fit(Offset, y, {"offset": 1.0}, n_particles=1, seed=0).converged


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"build": Offset(1.0)}, TypeError, "build must be a function"),
        ({"start": [1.0]}, TypeError, "start must be a dict"),
        ({"start": {"offset": np.nan}}, ValueError, "start of offset"),
        ({"start": {"ofset": 1.0}}, TypeError, "ofset"),
        ({"bounds": {"ofset": (0, 2)}}, ValueError, "keys from"),
        ({"bounds": {"offset": (1, 2)}}, ValueError, "strictly within"),
        ({"bounds": {"offset": (2, 0)}}, ValueError, "low below high"),
        ({"y": [[1.0, 2.0]]}, sx.DataError, "shape"),
    ],
)
def test_bad_calls(arguments, error, words):
    with pytest.raises(error, match=words):
        sx.fit(**{"build": Offset, "y": [1.0], "start": {"offset": 1.0}} | arguments)


@pytest.mark.parametrize("noise", [0.03, 0.3])
def test_a_skewed_likelihood_gives_no_bias_and_an_honest_error(noise):
    rng, n_runs = np.random.default_rng(0), 200

    def log_likelihood(z):  # of the log-variance of ten normal values, which peaks at zero
        return -5 * (z[:, 0] + np.exp(-z[:, 0])) + rng.normal(0, noise, len(z))

    summits = [climb(log_likelihood, np.zeros(1), np.array([0.3]), 0.04) for _ in range(n_runs)]
    errors = np.array([summit.centre[0] for summit in summits])
    stated = np.sqrt(np.mean([summit.monte_carlo_cov for summit in summits]))
    assert abs(errors.mean()) < stated / 2
    assert abs(np.log(errors.std() / stated)) < np.log(1.5)
