"""Kinds of input that are known to break particle filters, each with its right answer.

Bad data and bad models are in tests/models, adaptive resampling in tests/filtering, and
float32 overruns, threads and forks in tests/backends.
"""

import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from sqmc_xp.models import LinearGaussian
from tests import exact
from tests.examples import MATRICES, Autoregression, Guided, assert_exact, case
from tests.montecarlo import assert_agrees, replicates

few_particles = pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")


@pytest.mark.parametrize("proposal", ["bootstrap", "auto"])
@pytest.mark.parametrize("y", [[np.nan, np.nan, 0.3, 0.1], [np.nan, np.nan]])
def test_missing_at_the_start(y, proposal):
    model = LinearGaussian(0.9, 1, 1, 1, 0, 1)
    assert_exact(model, y, exact.kalman(model, y), proposal=proposal)


def test_no_particle_fits(backend):
    class Silent(Autoregression):
        def observation(self, t, x):
            return dist.Poisson(0 * x)

    with pytest.raises(sx.DegenerateWeightsError, match=r"t=2: y is \[1.\].*Poisson") as caught:
        sx.particle_filter(Silent(), [0, 0, 1, 0], n_particles=32)
    assert caught.value.t == 2


class Census(sx.StateSpaceModel):
    """Some of a population are counted. The dynamics are undefined for too small a one."""

    def initial(self):
        return dist.Poisson(6)

    def transition(self, t, x_prev):
        return dist.Poisson(x_prev - 4)

    def observation(self, t, x):
        return dist.Binomial(x, 0.7)


CENSUS = np.array([[6], [5], [1]])


@few_particles
@pytest.mark.parametrize("options", [{}, {"method": "smc", "ess_threshold": 0}])
def test_particles_that_do_not_fit_get_no_weight_and_are_never_drawn(backend, options):
    run = sx.particle_filter(Census(), CENSUS, n_particles=256, seed=0, **options)
    impossible = sx.to_numpy(run.particles)[..., 0] < CENSUS
    assert impossible[0].mean() > 0.3
    for result in (run, sx.smooth_marginals(run)):
        assert (sx.to_numpy(result.weights)[impossible] == 0).all()
    assert (sx.to_numpy(sx.sample_paths(run, seed=0).paths) >= CENSUS).all()
    assert np.isfinite(run.expect(lambda x: x**-1)).all()


def test_and_the_rest_give_the_right_answer():
    x = np.arange(45.0)
    fit = stats.binom.pmf(CENSUS, x, 0.7)
    moves = stats.poisson.pmf(x, np.maximum(x[:, None] - 4, 0))
    answers = exact.forward_backward(
        x, stats.poisson.pmf(x, 6) * fit[0], lambda t: moves * fit[t], 3
    )
    assert_exact(Census(), CENSUS, answers, n_particles=1024)


@pytest.mark.parametrize(
    "model",
    [Autoregression(), Guided(), LinearGaussian(0.9, 0.1, 1, 1, 4, 1)],
    ids=["bootstrap", "auxiliary", "only the first stage collapses"],
)
def test_a_far_outlier(backend, model):
    with pytest.warns(sx.DegeneracyWarning, match=r"at t=[23]") as caught:
        run = sx.particle_filter(model, [4, 4, 4 + 50 * 1.5, 4, 4], n_particles=200, seed=0)
    assert caught[0].filename == __file__
    with pytest.warns(sx.DegeneracyWarning):
        smoothed = sx.smooth_marginals(run)
    with pytest.warns(sx.DegeneracyWarning):
        paths = sx.sample_paths(run, seed=0)
    assert -5000 < run.log_likelihood < -1000
    assert np.isfinite([smoothed.mean, paths.mean]).all()


SINGULAR = [np.array([[0.25, 0.5], [0.5, 1]]), np.diag([0, 1.0])]


def with_noise(Q):
    model = LinearGaussian([[1, 1], [0, 1]], Q, [1, 0], 4, [0, 0], np.eye(2))
    return model, sx.simulate(model, 6, seed=0)[1]


@pytest.mark.parametrize("proposal", ["bootstrap", "auto"])
@pytest.mark.parametrize("Q", SINGULAR)
def test_singular_noise_can_be_filtered(Q, proposal):
    model, y = with_noise(Q)
    assert_exact(model, y, exact.kalman(model, y), smoothers=[], proposal=proposal)


class ComputedNoise(LinearGaussian):
    def transition(self, t, x_prev):
        return dist.MultivariateNormal(x_prev @ self.F.T, 1 * self.Q)

    def proposal(self, t, x_prev, y):
        return dist.Normal(x_prev, 1.0)


@pytest.mark.parametrize("computed", [False, True])
@pytest.mark.parametrize("Q", SINGULAR)
def test_singular_noise_is_refused_where_a_density_is_needed(backend, Q, computed):
    model, y = with_noise(Q)
    if computed:
        model = ComputedNoise(model.F, Q, model.H, model.R, model.mean0, model.cov0)
    run = sx.particle_filter(model, y[:3], n_particles=64, seed=0)
    for smoother in (sx.smooth_marginals, sx.sample_paths):
        with pytest.raises(sx.ModelError, match=r"transition at t=2 .*no density.*genealogy"):
            smoother(run)
    with pytest.raises(sx.ModelError, match=r"no density.*proposal='bootstrap'"):
        sx.particle_filter(model, y, proposal="guided")


@dataclass(frozen=True)
class Pushed(Autoregression):
    push: np.ndarray = None

    def transition(self, t, x_prev):
        return dist.Normal(0.5 * x_prev + self.push[t], 1.0)


def test_a_covariate_acts_at_its_own_step(backend):
    push = np.array([0, 0, 0, 100.0, 0])
    run = sx.particle_filter(Pushed(push=push), [np.nan] * 5, n_particles=256, seed=0)
    expected = [3, 1.5, 0.75, 100.375, 50.1875]
    for result in (run, sx.smooth_marginals(run), sx.sample_paths(run, seed=0)):
        # Independent draws would have a standard error of at most 1.5 / 16.
        np.testing.assert_allclose(result.mean[:, 0], expected, atol=2 * 1.5 / 16)


@pytest.mark.parametrize("n_steps", [1, 2])
def test_the_shortest_series(n_steps):
    assert_exact(*case("autoregression", n_steps))


@pytest.mark.parametrize("n", [1, 3, 1000])
def test_any_number_of_particles_and_paths(backend, n):
    run = sx.particle_filter(*case("three_d", 3)[:2], n_particles=n, seed=0)
    assert sx.smooth_marginals(run).weights.shape == (3, n)
    for points, n_paths in (("sequential", 7), ("sobol", 1), ("sobol", 5)):
        assert sx.sample_paths(run, n_paths, points=points).paths.shape == (n_paths, 3, 3)


def test_a_thousand_particles_give_the_right_answer():
    assert_exact(*case("autoregression", 5), n_particles=1000)


def wide_model(d):
    """One observed coordinate among many, and a last one that is constant."""
    noise = np.diag([1.0] * (d - 1) + [0.0])
    return LinearGaussian(0.5 * np.eye(d), noise, np.eye(d)[:1], 1, np.zeros(d), noise)


@pytest.mark.parametrize("d", [4, 5, 10, 30, 63, 65, 200])
def test_many_dimensions_and_a_constant_column(d):
    model, y = wide_model(d), np.array([1.0, -1, 0.5, 2, 0])
    assert_exact(model, y, exact.kalman(model, y), smoothers=[], proposal="bootstrap", n_runs=8)


@few_particles
def test_smoothing_in_thirty_dimensions():
    model = LinearGaussian(0.2 * np.eye(30), np.eye(30), np.eye(30)[:1], 1, 0, np.eye(30))
    y = np.array([1.0, -1, 0.5, 2, 0])
    assert_exact(model, y, exact.kalman(model, y))


@pytest.mark.parametrize(("shift", "scale"), [(1e6, 1), (0, 1e-8), (0, 1e200)])
def test_the_origin_and_the_unit_do_not_matter(shift, scale):
    class Moved(sx.StateSpaceModel):
        def initial(self):
            return dist.Normal([shift + 3 * scale] * 2, 1.5 * scale)

        def transition(self, t, x_prev):
            return dist.Normal(shift + 0.5 * (x_prev - shift) + 2 * scale, scale)

        def observation(self, t, x):
            return dist.Normal(x, scale)

    class Plain(Autoregression):
        def initial(self):
            return dist.Normal([3, 3], 1.5)

    def results(model, y):
        run = sx.particle_filter(model, y, n_particles=128, seed=0)
        return run, sx.smooth_marginals(run), sx.sample_paths(run, seed=0)

    y = case("autoregression", 10).y.reshape(5, 2)
    moved, plain = results(Moved(), shift + scale * y), results(Plain(), y)
    assert moved[0].log_likelihood + y.size * np.log(scale) == pytest.approx(
        plain[0].log_likelihood
    )
    for ours, theirs in zip(moved, plain, strict=True):
        np.testing.assert_allclose((ours.mean - shift) / scale, theirs.mean, rtol=1e-8)
        if scale < 1e100:
            np.testing.assert_allclose(ours.var / scale**2, theirs.var, rtol=1e-7)


def test_no_single_precision_point_reaches_zero_or_one():
    with sx.use_backend("numpy", dtype="float32"):
        law = dist.Normal([0.0] * 64, 1.0)
        assert all(np.isfinite(law.ppf(sx.qmc.sobol(2**16, 64, seed=s))).all() for s in range(100))


class Blind(sx.FeynmanKac):
    n_steps = 100_000

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def kernel(self, t, x_prev):
        return dist.Normal(0.0, 1.0)

    def log_potential(self, t, x_prev, x):
        return -0.7


@pytest.mark.slow
def test_a_very_long_series_sums_its_likelihood_in_double_precision():
    with sx.use_backend("numpy", dtype="float32"):
        run = sx.particle_filter(
            Blind(), n_particles=1, method="smc", ess_threshold=1, history="none"
        )
    assert run.log_likelihood == pytest.approx(-70_000, rel=1e-7)


def test_without_a_history_memory_is_flat():
    def peak(n_steps):
        tracemalloc.start()
        sx.particle_filter(Autoregression(), np.full(n_steps, 4.0), history="none", seed=0)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(2)
    assert peak(1100) - peak(100) < 1000 * 200  # the summaries, where a cloud is 16,000 bytes


@pytest.mark.slow
def test_paths_longer_than_sobols_dimensions():
    n_steps, n = 21_500, 8
    model, y = Autoregression(rho=0.0), np.full(n_steps, np.nan)
    run = sx.particle_filter(model, y, n_particles=n, seed=0)
    paths = sx.sample_paths(run, points="sobol", seed=0).paths
    assert paths.shape == (n, n_steps, 1)
    for stretch in (paths[:, 1:299], paths[:, 299:]):  # the first has run out of dimensions
        assert abs(stretch.mean() - 2) < 4.5 * np.sqrt(2 / stretch.size)
        assert stretch.var() == pytest.approx(1, abs=4.5 * np.sqrt(4 / stretch.size))


def test_too_much_is_refused_at_once():
    model, y, _ = case("nile", 100)
    with pytest.raises(ValueError, match=r"n_particles=10000000000 needs about [\d,.]+ GB.*fewer"):
        sx.particle_filter(model, y, n_particles=10**10)
    with pytest.raises(ValueError, match=r"history='all' needs about 16,777.22 GB.*checkpoints"):
        sx.particle_filter(model, np.zeros(10**6), n_particles=2**20, history="all")
    with pytest.raises(ValueError, match=r"n_paths=\d+ needs about"):
        sx.sample_paths(sx.particle_filter(model, y), 10**11)


def test_later_changes_by_the_caller_do_not_reach_a_run(backend):
    class Mutable(Autoregression):
        def __init__(self):
            vars(self).update(parts={"F": [MATRICES["F"][:1, :1].copy()]}, scale=[1.0])

        def observation_given_previous(self, t, x_prev, x):
            return dist.Normal(x - x_prev @ self.parts["F"][0], self.scale[0])

    model, y = Mutable(), np.array([4.0, 1, 2])
    run = sx.particle_filter(model, y, n_particles=64, seed=0)
    before = sx.smooth_marginals(run).mean
    y[:], model.parts["F"][0][:], model.scale[0] = 0, 5, 9.0
    np.testing.assert_array_equal(sx.smooth_marginals(run).mean, before)


def test_a_model_may_change_its_kind_of_law_and_its_covariance():
    class Restless(Autoregression):
        def transition(self, t, x_prev):
            if t % 2:
                return dist.MultivariateNormal(0.5 * x_prev + 2, [[t]])
            return dist.Laplace(0.5 * x_prev + 2, 1.0)

    y = case("autoregression", 5).y
    x, width = np.linspace(-8, 16, 1601, retstep=True)
    fit, mean = stats.norm.pdf(y, x) * width, 0.5 * x[:, None] + 2

    def step(t):
        return (stats.norm.pdf(x, mean, t**0.5) if t % 2 else stats.laplace.pdf(x, mean)) * fit[t]

    answers = exact.forward_backward(x, stats.norm.pdf(x, 3, 1.5) * fit[0], step, 5)

    def estimates(seed):
        run = sx.particle_filter(Restless(), y, n_particles=256, seed=seed)
        return {"mean": sx.smooth_marginals(run).mean}

    assert_agrees(replicates(estimates, 12), answers)


def test_particles_that_keep_their_rank_get_independent_noise_at_each_step():
    class Fixed(sx.StateSpaceModel):
        def initial(self):
            return dist.Normal([0.0, 0.0], 1.0)

        def transition(self, t, x_prev):
            return dist.Independent(dist.Normal(0.0, 1.0), dist.Dirac(x_prev[..., 1:]))

        def observation(self, t, x):
            return dist.Normal(x[..., :1], 1.0)

        def sort_coordinates(self, x):
            return x[..., 1:]

    n = 4096
    run = sx.particle_filter(Fixed(), [np.nan] * 5, n_particles=n, seed=0)
    noise = sx.sample_paths(run, method="genealogy", seed=0).paths[:, 1:, 0]
    # Neighbours get opposite draws, so there are about n / 2 independent products.
    np.testing.assert_allclose(np.corrcoef(noise.T), np.eye(4), atol=4.5 * np.sqrt(2 / n))
    variances = sx.forecast(run, 5, seed=0).observations.var
    np.testing.assert_allclose(variances, 2, atol=2 * 4.5 * np.sqrt(2 / n))


@pytest.mark.parametrize(
    "call",
    [
        lambda model, y: sx.smooth_fixed_lag(model, y, 0, seed=0),
        lambda model, y: sx.particle_gibbs(model, y, n_draws=300, proposal="bootstrap", seed=0),
    ],
)
def test_a_far_outlier_is_also_noticed_by(call):
    with pytest.warns(sx.DegeneracyWarning, match="t=[123]"):  # the way back from it is as hard
        call(LinearGaussian(0.9, 1, 1, 1, 0, 1), [0, 0, 50, 0])


def test_paths_of_a_state_that_hardly_moves_warn():
    y = np.repeat([0, 1.5], [100, 200])
    with pytest.warns(sx.DegeneracyWarning, match="coordinate 0"):
        run = sx.particle_filter(LinearGaussian(1, 1e-8, 1, 1, 0, 1), y, n_particles=256, seed=0)
    with pytest.warns(sx.DegeneracyWarning, match="coalesce"):
        sx.sample_paths(run, seed=0)


@pytest.mark.parametrize("method", ["dense", "linear"])
def test_two_filters_from_a_known_first_state(method):
    model, y = LinearGaussian(0.9, 1, 1, 1, 0, 0), [0.5, 1.0, -1.0]
    smoother = [lambda run, seed: sx.smooth_two_filter(run, method=method, seed=seed)]
    assert_exact(model, y, exact.kalman(model, y), smoothers=smoother)


def test_the_model_is_never_moved_from_a_state_of_weight_zero():
    class Capped(Blind):
        n_steps = 3

        def initial(self):
            return dist.Poisson(2)

        def kernel(self, t, x_prev):
            return dist.Poisson(np.ones(3)[x_prev.astype(int)])

        def log_potential(self, t, x_prev, x):
            return np.where(x[..., 0] < 3, 0, -np.inf)

    expected = stats.poisson.logcdf(2, [2, 1, 1])
    np.testing.assert_allclose(
        sx.particle_filter(Capped(), seed=0).log_likelihood_steps, expected, atol=2 / 1024
    )


def test_a_failure_stays_possible_at_long_odds(backend):
    law = sx.models.BinomialAR(0, 0.5, 1, 10).observation(0, sx.asarray([[40.0]]))
    assert float(law.logpdf([9.0])[0]) == pytest.approx(np.log(10) - 40, rel=1e-5)
