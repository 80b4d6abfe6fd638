"""What is particular to one smoother: its limits, its refusals and its memory."""

import copy
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from sqmc_xp.models import BearingsOnly, LinearGaussian, PoissonAR, StochasticVolatility
from sqmc_xp.smoothing.sampling import rejection
from tests import exact
from tests.examples import THREE_D, Autoregression, case, smoother_estimates
from tests.models.test_mistakes import variant
from tests.models.test_volatility import MODEL as LEVERAGE
from tests.montecarlo import assert_agrees, replicates
from tests.scenarios import lagged_product
from tests.test_hard_inputs import SINGULAR, with_noise


def small_run(model=None, **options):
    y = case("autoregression", 4).y
    return sx.particle_filter(
        model or Autoregression(), y, **{"n_particles": 64, "seed": 0} | options
    )


def test_forward_smoothing_takes_the_papers_problem_and_says_that_it_coalesces():
    model, (y, smoothed_x1) = StochasticVolatility.chan2006(), exact.sv2()
    with pytest.warns(sx.DegeneracyWarning, match="coalesce"):
        result = sx.smooth_forward(model, y, n_particles=256, seed=0)
    assert result.paths.shape == (256, 400, 2)
    assert np.ptp(result.weights) > 0
    # The last steps have not coalesced: they are as good as 50 independent draws.
    assert (np.abs(result.mean[:, 0] - smoothed_x1) < 4 * np.sqrt(result.var[:, 0] / 50))[-3:].all()
    with pytest.raises(ValueError, match=r"d \* T up to 4096, got 2 \* 2049"):
        sx.smooth_forward(model, np.zeros((2049, 2)))


def test_forward_trajectories_are_in_hilbert_order():
    paths = sx.smooth_forward(*case("three_d", 23)[:2], n_particles=20, seed=0).paths.reshape(
        20, 69
    )
    assert sx.qmc.hilbert_argsort(paths).tolist() == list(range(20))  # keys of three words


@pytest.mark.parametrize(
    "smoother",
    [
        lambda model, y, seed: sx.smooth_forward(model, y, seed=seed),
        lambda model, y, seed: sx.smooth_fixed_lag(model, y, 5, seed=seed),
        lambda model, y, seed: sx.sample_paths(
            sx.particle_filter(model, y, seed=seed), method="genealogy", seed=seed
        ),
    ],
)
def test_what_is_offered_for_singular_noise_works(smoother):
    model, y = with_noise(SINGULAR[0])
    found = replicates(lambda seed: smoother_estimates(smoother(model, y, seed)), 10)
    assert_agrees(found, exact.kalman(model, y))


def test_genealogy_warns_when_it_has_coalesced():
    run = sx.particle_filter(*case("nile", 100)[:2], n_particles=128, proposal="bootstrap", seed=0)
    with pytest.warns(sx.DegeneracyWarning, match="coalesce"):
        sx.sample_paths(run, method="genealogy", seed=0)


@pytest.mark.parametrize("lag", [0, 1, 3])
def test_a_fixed_lag_conditions_on_just_that_much_data(lag):
    model, y, _ = case("autoregression", 6)
    answers = [model.exact(y[: t + lag + 1]) for t in range(6)]
    expected = {name: [answers[t][name][t] for t in range(6)] for name in ("mean", "var")}
    found = replicates(lambda s: smoother_estimates(sx.smooth_fixed_lag(model, y, lag, seed=s)), 10)
    assert_agrees(found, expected)


def test_a_fixed_lag_replays_its_clouds_and_counts_ancestors_once():
    problem = (*case("autoregression", 6)[:2], 3)
    held, replayed = (sx.smooth_fixed_lag(*problem, seed=0, history=h) for h in ("all", "auto"))
    np.testing.assert_array_equal(replayed.quantile(0.3), held.quantile(0.3))
    for x, weights, ess in zip(held.particles[..., 0], held.weights, held.ess, strict=True):
        pooled = np.bincount(np.unique(x, return_inverse=True)[1], weights)
        assert ess == pytest.approx(1 / np.sum(pooled**2))


@pytest.mark.parametrize(
    "smoother",
    [
        lambda y: sx.smooth_fixed_lag(Autoregression(), y, 3, n_particles=512),
        lambda y: sx.smooth_additive(Autoregression(), y, lagged_product, n_particles=128),
        lambda y: sx.smooth_additive(Autoregression(), y, lagged_product, backward="paris"),
    ],
    ids=["fixed lag", "dense", "paris"],
)
def test_memory_is_flat_in_the_length(smoother):
    def peak(n_steps):
        # Python keeps 2,000 spare tuples of each length. Making up that number must not count.
        spare = [(k,) * length for length in range(1, 9) for k in range(2000)]
        del spare
        tracemalloc.start()
        smoother(np.full(n_steps, 4.0))
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(3)
    assert peak(440) - peak(40) < 400 * 400  # the summaries, where a cloud is 2,000 bytes or more


def test_a_dense_additive_sum_equals_the_marginal_smoothers(backend):
    model, y, _ = case("leverage", 5)
    options = {"n_particles": 60, "seed": 0}
    expected = sx.smooth_marginals(sx.particle_filter(model, y, **options)).mean.sum()
    found = sx.smooth_additive(model, y, lambda t, x_prev, x: x[..., 0], **options)
    assert found == pytest.approx(expected, rel=1e-10 if backend.itemsize == 8 else 1e-4)
    assert type(found) is float


@pytest.mark.parametrize("backward", ["dense", "paris"])
@pytest.mark.parametrize(
    ("f", "words"),
    [
        (lambda t, x_prev, x: x.sum(), "one shape"),
        (lambda t, x_prev, x: np.log(x - 4) if t == 2 else x, "NaN or infinity at t=2"),
        (lambda t, x_prev, x: x if t < 2 else x[..., 0], "one shape.*t=2"),
    ],
)
def test_a_bad_additive_term_is_named(f, words, backward):
    with pytest.raises(ValueError, match=words):
        sx.smooth_additive(
            Autoregression(), [4.0] * 4, f, backward=backward, n_particles=32, seed=0
        )


@pytest.mark.parametrize("cap", [1, 1000])
def test_rejection_has_the_law_of_the_exact_draw_whatever_its_cap(monkeypatch, cap):
    monkeypatch.setattr(rejection, "most_trials", lambda kernel: cap)
    run = sx.particle_filter(*case("heteroscedastic", 2)[:2], n_particles=12, seed=0)
    first = sx.sample_paths(run, 20_000, method="rejection", seed=0).paths[:, 0, 0]
    counts = (first[:, None] == run.particles[0, :, 0]).sum(axis=0)
    assert stats.chisquare(counts, 20_000 * sx.smooth_marginals(run).weights[0]).pvalue > 1e-4


def test_rejection_takes_a_users_bound_and_checks_it():
    class Own(dist.Distribution):
        dim = 1

        def __init__(self, loc, bound):
            self.logpdf, self.ppf = (
                getattr(dist.Normal(loc, 1), name) for name in ("logpdf", "ppf")
            )
            if bound is not None:
                self.log_bound = bound

    def paths(bound):
        run = small_run(variant(transition=lambda self, t, x: Own(0.5 * x + 2, bound)))
        return sx.sample_paths(run, method="rejection", seed=0)

    assert paths(-0.9).paths.shape == (64, 4, 1)
    with pytest.raises(sx.ModelError, match="above its log_bound"):
        paths(-1.5)
    with pytest.raises(sx.ModelError, match=r"Own has no log_bound\(\)"):
        paths(None)


def test_mcmc_undoes_coalescence():
    run = sx.particle_filter(*case("nile", 100)[:2], n_particles=256, seed=0)
    assert len(np.unique(sx.sample_paths(run, method="mcmc", seed=0).paths[:, 0])) > 64


def test_continuous_paths_lie_between_the_particles():
    run = small_run()
    states = sx.sample_paths(run, 500, method="continuous", seed=0).paths[:, 1, 0]
    assert len(np.unique(states)) > 4 * 64
    assert not np.isin(states, run.particles[1]).any()


@pytest.mark.parametrize(
    "methods",
    [
        {"transition": lambda self, t, x: dist.Poisson(abs(x))},
        {"initial": lambda self: dist.Gamma(3, scale=1)},
        {"observation": lambda self, t, x: dist.Uniform(x - 1, x + 1)},
        {"sort_coordinates": lambda self, x: -x},
    ],
)
def test_the_continuous_pass_refuses_where_it_has_no_meaning(methods):
    with pytest.raises((sx.ModelError, ValueError), match=r"method='continuous' needs.*'exact'"):
        sx.sample_paths(small_run(variant(**methods)), 2000, method="continuous", seed=0)


@pytest.mark.parametrize(
    ("method", "points"), [("mcmc", "sequential"), ("rejection", "sobol"), ("genealogy", "mixed")]
)
def test_a_pair_with_no_meaning_is_an_error(method, points):
    with pytest.raises(ValueError, match=f"with method='{method}', points must be"):
        sx.sample_paths(small_run(), method=method, points=points)


@pytest.mark.parametrize("model", [THREE_D, LEVERAGE, PoissonAR(1, -0.6, 0.4), BearingsOnly()])
@pytest.mark.parametrize("t", [0, 5])
def test_a_built_in_reversal_is_exact(model, t):
    x, x_next = sx.simulate(model, 7, seed=0)[0][t : t + 2]
    forwards = model.marginal(t).logpdf(x) + model.transition(t + 1, x).logpdf(x_next)
    backwards = model.marginal(t + 1).logpdf(x_next) + model.reverse_transition(t, x_next).logpdf(x)
    assert forwards == pytest.approx(backwards, abs=1e-7)
    assert model.marginal(0).logpdf(x) == pytest.approx(model.initial().logpdf(x))


def test_the_two_filters_share_no_uniforms_under_one_seed():
    model = LinearGaussian(0, 1, 1, 1, 0, 1)  # every cloud is its uniforms' normal quantiles
    run = sx.particle_filter(model, [np.nan] * 3, n_particles=8, seed=0)
    assert not np.isin(sx.smooth_two_filter(run, seed=0).particles, run.particles).any()


def test_bad_calls():
    with pytest.raises(sx.ModelError, match=r"needs the methods marginal\(self, t\) and"):
        sx.smooth_two_filter(small_run(sx.models.ThetaLogistic(observation_sd=3)))
    with pytest.raises(sx.ModelError, match="reverse_transition"):
        sx.smooth_two_filter(
            small_run(variant(reverse_transition=lambda s, t, x: dist.Normal(x[0], 1)))
        )
    with pytest.raises(ValueError, match="lag must be at least 0"):
        sx.smooth_fixed_lag(Autoregression(), [1.0], -1)
    with pytest.raises(TypeError, match="particles is not an option"):
        sx.smooth_forward(Autoregression(), [1.0], particles=5)


def test_an_additive_term_may_be_a_plain_zero_at_any_step():
    model, y, _ = case("three_d", 4)
    found = sx.smooth_additive(model, y, lambda t, a, x: x if t == 2 else 0, n_particles=64, seed=0)
    expected = sx.smooth_marginals(sx.particle_filter(model, y, n_particles=64, seed=0)).mean[2]
    np.testing.assert_allclose(found, expected)


def test_a_copied_run_can_still_be_reversed(backend):
    run = sx.particle_filter(*case("three_d", 3)[:2], n_particles=16, seed=0)
    means = [sx.smooth_two_filter(each, seed=0).mean for each in (run, copy.deepcopy(run))]
    np.testing.assert_allclose(*means, atol=1e-3)
