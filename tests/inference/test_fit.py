import pickle
import threading
from functools import partial

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import sqmc_xp as sx
from sqmc_xp.inference import profiles
from sqmc_xp.inference.polishing import FINE, polish
from sqmc_xp.inference.surface import Summit, climb, together
from tests.inference import problems
from tests.inference.problems import Factor, Offset, Volatility, local_level
from tests.inference.test_particle_mcmc import interrupted_at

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
    assert (np.abs(list(result.params.values()) - top) < errors / 6).all()
    np.testing.assert_allclose(list(result.std_errors.values()), errors, rtol=0.25)
    assert (list(result.mc_errors.values()) < errors / 20).all()
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=0.2)


@pytest.mark.parametrize("factors", [(5, 5), (0.2, 0.2), (5, 0.2)])
@pytest.mark.slow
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


@pytest.mark.slow
def test_stochastic_volatility_with_a_crash():
    truth = np.array([-1.0, 0.95, 0.25])
    y = sx.simulate(Volatility(*truth), 500, seed=0)[1]
    y[300] = -8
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


@pytest.mark.slow
def test_on_every_backend(backend):
    result = sx.fit(Offset, [1.0, 2.0], {"offset": 1.0}, n_particles=128, seed=0)
    assert result.params["offset"] == pytest.approx(1.5, abs=1 / 4)
    assert result.backend is backend


@pytest.mark.slow
def test_the_monte_carlo_error_is_the_spread_over_seeds():
    y = sx.simulate(Offset(1.0), 5, seed=0)[1]
    fits = [
        sx.fit(Offset, y, {"offset": 1.0}, n_particles=32, method="smc", twist=False, seed=s)
        for s in range(24)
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


@pytest.mark.slow
def test_a_search_along_a_plateau_does_not_end_over_its_cliff():
    for seed in range(12):
        with pytest.warns(RuntimeWarning, match="from offset to a bound"):
            result = sx.fit(
                Offset, [1.0, 2.0], {"offset": 5.0}, bounds={"offset": (4, np.inf)}, seed=seed
            )
        assert result.params["offset"] < 4.2


@pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")
def test_it_says_when_the_likelihood_is_too_noisy():
    y = sx.simulate(Offset(1.0), 60, seed=0)[1]
    with pytest.warns(RuntimeWarning, match="Raise n_particles"):
        assert not sx.fit(Offset, y, {"offset": 1.0}, n_particles=1, twist=False, seed=0).converged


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
        ({"twist": "yes"}, ValueError, "twist must be"),
        ({"y": [[1.0, 2.0]]}, sx.DataError, "shape"),
    ],
)
def test_bad_calls(arguments, error, words):
    with pytest.raises(error, match=words):
        sx.fit(**{"build": Offset, "y": [1.0], "start": {"offset": 1.0}} | arguments)


def test_a_design_narrows_where_its_outer_points_are_far_noisier():
    rng = np.random.default_rng(0)

    def log_likelihood(z, seeds):  # as under a twist that fails beyond 0.8
        failures = (z[:, 0] > 0.8) * rng.exponential(1000, len(z))
        return -(z[:, 0] ** 2) / 2 + rng.normal(0, 0.01, len(z)) - failures

    rough = Summit(np.array([0.05]), np.eye(1), 0, 0.01)
    summit = polish(log_likelihood, lambda own: own.noise, rough, FINE)
    assert summit.is_maximum
    assert abs(summit.centre[0]) < 5 * FINE.precision


@pytest.mark.parametrize(("noise", "shared"), [(0.03, 0), (0.3, 0), (0.03, 0.2)])
def test_a_skewed_likelihood_gives_no_bias_and_an_honest_error(noise, shared):
    rng, n_runs = np.random.default_rng(0), 200

    def log_likelihood(z):  # of the log-variance of ten normal values, which peaks at zero
        return -5 * (z[:, 0] + np.exp(-z[:, 0])) + rng.normal(0, noise, len(z))

    def repeated(z, seeds):  # a seed shifts and tilts all its points alike
        shift, tilt = rng.normal(0, shared, (2, len(z)))[:, seeds]
        return log_likelihood(z) + shift + tilt * z[:, 0]

    rough = together(log_likelihood, [climb(np.zeros(1), np.eye(1) / 3, 30) for _ in range(n_runs)])
    summits = [polish(repeated, lambda s: s.noise, summit, FINE) for summit in rough]
    assert np.mean([summit.is_maximum for summit in summits]) > 0.97
    summits = [summit for summit in summits if summit.is_maximum]
    errors = np.array([summit.centre[0] for summit in summits])
    stated = np.sqrt(np.mean([summit.monte_carlo_cov for summit in summits]))
    assert abs(errors.mean()) < stated / 2
    assert abs(np.log(errors.std() / stated)) < np.log(1.5)


@pytest.mark.slow
def test_twenty_parameters():
    y = sx.simulate(Offset(np.arange(20.0)), 2, seed=0)[1]
    result = sx.fit(Offset, y, {"offset": np.arange(20.0)}, seed=0)
    assert result.converged
    np.testing.assert_allclose(result.params["offset"], y.mean(axis=0), atol=1 / 5)
    np.testing.assert_allclose(result.std_errors["offset"], 1, rtol=0.25)


def two_variances(q, r):
    return sx.models.LinearGaussian(F=0, Q=q, H=1, R=r, mean0=0, cov0=q)


@pytest.mark.slow
def test_a_ridge_is_named_and_its_profile_reaches_the_bound():
    y, start = 2 * stats.norm.ppf(np.linspace(0.02, 0.98, 25)), {"q": 1, "r": 2}
    with pytest.warns(RuntimeWarning, match="ridge.*q goes from.*r goes from"):
        result = sx.fit(two_variances, y, start, bounds=dict.fromkeys(start, POSITIVE), seed=0)
    assert not result.converged
    assert result.std_errors == {"q": np.inf, "r": np.inf}
    best = stats.norm.logpdf(y, 0, y.std()).sum()
    assert result.log_likelihood == pytest.approx(best, abs=0.1)
    top = optimize.brentq(
        lambda v: best - stats.norm.logpdf(y, 0, v**0.5).sum() - 1.92, y.var(), 50
    )
    assert result.profile("q").interval == (0, pytest.approx(top, rel=0.1))


@pytest.mark.slow
def test_an_exact_ridge_is_named_wherever_on_it_the_search_ends():
    y, start = 2 * stats.norm.ppf(np.linspace(0.02, 0.98, 25)), {"q": 1, "r": 2}
    for seed in range(1, 9):
        with pytest.warns(RuntimeWarning, match="has a ridge"):
            sx.fit(two_variances, y, start, bounds=dict.fromkeys(start, POSITIVE), seed=seed)


@pytest.mark.slow
def test_the_profile_of_the_niles_level_is_kalmans():
    y, start = sx.datasets.nile(), {"level": 1500, "noise": 15000}
    result = sx.fit(local_level, y, start, bounds=dict.fromkeys(start, POSITIVE), seed=0)
    profile, noises = result.profile("level", 0.9), np.geomspace(3000, 40000, 300)

    def exact(levels):
        grid = np.array(levels)[:, None], noises
        return problems.local_level_log_likelihood(y, *grid).max(axis=1)

    # A height is the mean of 12 estimates of variance up to 0.3, and a rough maximum.
    is_high = profile.log_likelihoods > result.log_likelihood - 2
    np.testing.assert_allclose(
        profile.log_likelihoods[is_high], exact(profile.values)[is_high], atol=0.4
    )
    drops = exact([1464.0]) - exact(profile.interval)
    np.testing.assert_allclose(drops, stats.chi2.ppf(0.9, 1) / 2, atol=0.4)
    shade = sx.plot.profile(profile, ax=Figure().subplots()).patches[0].get_bbox()
    assert (shade.x0, shade.x1) == pytest.approx(profile.interval)
    with pytest.raises(ValueError, match="'level'"):
        result.profile("levle")


@pytest.mark.filterwarnings("ignore:fit has not converged")
def test_a_profile_names_the_end_that_is_too_noisy():
    options = {"n_particles": 32, "method": "smc", "twist": False, "seed": 0}
    build = partial(problems.NoisyAboveOne, precision=1.0)
    result = sx.fit(build, None, {"offset": 0.0}, **options)
    with pytest.warns(RuntimeWarning, match="at the upper end"):
        low, _ = result.profile("offset").interval
    assert low == pytest.approx(-1.96, abs=0.1)


def test_a_slice_whose_climb_has_stalled_is_climbed_again_from_its_neighbour():
    def two_branches(z):
        return np.logaddexp(-2 * z[:, 1] ** 2, -3 - 2 * (z[:, 1] - 5) ** 2) - z[:, 0] ** 2 / 2

    points = np.array([[0.0, 0], [1, 5], [2, 5], [3, 5]])
    crests = [profiles.Crest(z, h, 0.0) for z, h in zip(points, two_branches(points), strict=True)]
    found = profiles._helped_by_neighbours(two_branches, crests, 0, np.array([[0.0], [0.5]]))
    np.testing.assert_allclose([each.height for each in found], -(points[:, 0] ** 2) / 2, atol=1e-6)


class Window(Offset):
    def observation(self, t, x):
        return sx.distributions.Uniform(x + self.offset - 1, x + self.offset + 1)


def test_a_start_at_which_no_particle_fits():
    result = sx.fit(Window, [19.5, 20.5], {"offset": 12.0}, seed=0)
    assert result.converged
    assert result.params["offset"] == pytest.approx(20, abs=result.std_errors["offset"] / 5)
    with pytest.raises(sx.DegenerateWeightsError, match="t=0"):
        sx.fit(Window, [1e6], {"offset": 1.0}, seed=0)


def test_of_two_equal_maxima_it_keeps_the_one_by_its_start():
    for sign in (1, -1):
        result = sx.fit(lambda h: Offset(h * h), [4.0] * 8, {"h": 0.6 * sign}, seed=0)
        assert result.params["h"] == pytest.approx(2 * sign, abs=0.03)


def test_a_panel_with_a_model_for_each_series():
    panel = sx.Panel({"a": [1.0, 2.0, 6.0], "b": [0.0]})

    def build(offset):
        return {"a": Offset(offset), "b": Offset(offset - 3)}

    for twist in (True, False):
        result = sx.fit(build, panel, {"offset": 0.0}, twist=twist, seed=0)
        assert result.params["offset"] == pytest.approx(3, abs=0.5**0.5 / 6)


def test_a_build_that_reuses_its_model_is_followed_by_its_filter_at_once():
    model = Offset(np.zeros(1))

    def build(offset):
        model.offset[:] = offset
        return model

    result = sx.fit(build, [1.0, 2.0], {"offset": 0.0}, seed=0)
    assert result.params["offset"] == pytest.approx(1.5, abs=1 / 6)


def test_ctrl_c_keeps_the_best_point_so_far():
    with pytest.warns(RuntimeWarning, match="interrupted"):
        result = sx.fit(interrupted_at(70, Offset), [1.0, 2.0], {"offset": 1.0}, seed=0)
    assert not result.converged
    assert abs(result.params["offset"] - 1.5) < 0.5


def test_a_result_pickles_whatever_its_build():
    result = sx.fit(lambda a: Offset(a), [1.0], {"a": 0.0}, seed=0)
    interval = pickle.loads(pickle.dumps(result)).profile("a").interval
    np.testing.assert_allclose(interval, stats.norm.interval(0.95, 1, 2**0.5), atol=0.2)
    lock = threading.Lock()
    result = sx.fit(lambda a: lock and Offset(a), [1.0], {"a": 0.0}, seed=0)
    twin = pickle.loads(pickle.dumps(result))
    assert twin.params == result.params
    with pytest.raises(ValueError, match="could not be pickled"):
        twin.profile("a")


def test_a_variance_whose_estimate_is_zero_has_a_finite_upper_end():
    y = 0.5 * stats.norm.ppf(np.linspace(0.05, 0.95, 12))
    with pytest.warns(RuntimeWarning, match="from q to a bound"):
        result = sx.fit(Factor.of_variance, y, {"q": 1.0}, bounds={"q": POSITIVE}, seed=0)

    def drop(q):
        return stats.norm.logpdf(y).sum() - stats.norm.logpdf(y, 0, np.sqrt(1 + q)).sum()

    low, high = result.profile("q").interval
    assert (low, drop(high)) == (0, pytest.approx(1.92, abs=0.3))


def test_a_build_that_has_changed_since_is_refused():
    fits = []
    for shift in (0, 5):
        fits.append(sx.fit(lambda a: Offset(a + shift), [1.0], {"a": 0.0}, seed=0))  # noqa: B023
    with pytest.raises(sx.ModelError, match="changed since"):
        fits[0].profile("a")


@pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")
def test_it_takes_more_particles_where_few_all_die():
    class Narrow(Offset):
        def observation(self, t, x):
            return sx.distributions.Uniform(x + self.offset - 0.01, x + self.offset + 0.01)

    y = np.linspace(-1, 1, 12)
    result = sx.fit(Narrow, y, {"offset": 0.2}, twist=False, seed=0)
    assert abs(result.params["offset"]) < 12**-0.5 / 4
