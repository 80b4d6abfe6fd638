"""Models that simulate their steps, against exact answers, and their mistakes."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from sqmc_xp.backends import activated
from sqmc_xp.qmc._bridge import brownian_increments
from tests import exact, plain
from tests.examples import Autoregression, assert_exact, case
from tests.montecarlo import assert_agrees, assert_unbiased, replicates

pytestmark = pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")
HOUSEHOLD = sx.models.SIR(beta=2.5, gamma=0.6, rho=0.7, population=9, eta=7 / 9, n_infectious=2)
REPORTS = np.array([1.0, 2, np.nan, 1, 0])


def household_answers():
    """Solve the chain on all triples of the susceptible, the infectious and the week's cases."""
    model = HOUSEHOLD
    states = np.array([x for x in itertools.product(range(10), repeat=3) if sum(x) <= 9])
    (s, i, c), (s_next, i_next, c_next) = states.T[:, :, None], states.T
    infected, recovered = s - s_next, c_next - c
    day = stats.binom.pmf(infected, s, 1 - np.exp(-model.beta * i / 9 / 7))
    day *= stats.binom.pmf(recovered, i, 1 - np.exp(-model.gamma / 7))
    day *= i_next == i + infected - recovered
    week = ((s_next == s) & (i_next == i) & (c_next == 0)) @ np.linalg.matrix_power(day, 7)
    fits = stats.nbinom.pmf(REPORTS[:, None], 10, 10 / (10 + model.rho * c_next))
    fits[np.isnan(REPORTS)] = 1
    first = week[states.tolist().index([7, 2, 0])] * fits[0]
    return exact.forward_backward(states, first, lambda t: week * fits[t], len(REPORTS))


def by_genealogy(run, seed):
    return sx.sample_paths(run, method="genealogy", seed=seed)


@pytest.mark.parametrize("options", [{}, {"method": "smc"}, {"points": stats.qmc.Sobol}])
def test_an_epidemic_agrees_with_its_forward_algorithm(options):
    answers = household_answers()
    assert_exact(HOUSEHOLD, REPORTS, answers, smoothers=[by_genealogy], n_particles=512, **options)


def test_its_likelihood_is_unbiased_also_in_a_batch():
    def build(beta):
        return sx.models.SIR(**vars(HOUSEHOLD) | {"beta": beta})

    found = plain.log_likelihoods(
        build, REPORTS, {"beta": np.full(600, 2.5)}, n_particles=8, seed=0
    )
    assert_unbiased(found, household_answers()["log_likelihood"])


@dataclass(frozen=True)
class Diffusion(sx.StateSpaceModel):
    """An Ornstein-Uhlenbeck process, by Euler steps of at most `longest`."""

    times: tuple
    rate: float = 0.8
    longest: float = 0.25

    def initial(self):
        return dist.Normal(1.0, 0.7)

    def n_steps(self, t):
        return max(int(np.ceil((self.times[t] - self.times[t - 1]) / self.longest)), 1)

    def increments(self, draw, duration, n):
        return draw.brownian(duration, n, 1)

    def simulate_transition(self, t, x, draw):
        duration, n = self.times[t] - self.times[t - 1], self.n_steps(t)
        for increment in self.increments(draw, duration, n):
            x = x - self.rate * x * (duration / n) + increment
        return x

    def observation(self, t, x):
        return dist.Normal(x, 0.5)

    def kalman(self, y):
        mean, var, total, means, variances = 1.0, 0.49, 0.0, [], []
        for t, value in enumerate(y):
            for _ in range(self.n_steps(t) if t else 0):
                h = (self.times[t] - self.times[t - 1]) / self.n_steps(t)
                mean, var = mean * (1 - self.rate * h), var * (1 - self.rate * h) ** 2 + h
            total += stats.norm.logpdf(value, mean, np.sqrt(var + 0.25))
            mean, var = mean + var / (var + 0.25) * (value - mean), var * 0.25 / (var + 0.25)
            means.append([mean]), variances.append([var])
        return {"log_likelihood": total, "filtered_mean": means, "filtered_var": variances}


class InTimeOrder(Diffusion):
    def increments(self, draw, duration, n):
        return [draw(dist.Normal(0.0, (duration / n) ** 0.5)) for _ in range(n)]


TIMES, READINGS = (0, 0.3, 1.6, 1.6, 1.7, 3.4), [0.9, 0.4, -0.5, -0.2, 0.1, 0.8]


def test_a_diffusion_at_irregular_and_equal_times_is_kalmans(backend):
    model = Diffusion(TIMES)
    assert_exact(model, READINGS, model.kalman(READINGS), n_runs=8, smoothers=[])


def test_a_step_may_take_thousands_of_uniforms():
    model = Diffusion((0, 1.0, 1.5), longest=1 / 2500)
    assert_exact(model, READINGS[:3], model.kalman(READINGS[:3]), 8, smoothers=[], n_particles=64)


@pytest.mark.parametrize("n_steps", [1, 2, 7, 16])
def test_the_bridge_gives_independent_increments_whose_sum_comes_first(backend, n_steps):
    # Each point has one normal score of one, and the others zero.
    z = np.eye(2 * n_steps)
    with activated(backend):
        found = sx.to_numpy(brownian_increments(backend, backend.real(z), n_steps))
    matrix = found.transpose(1, 0, 2).reshape(2 * n_steps, -1)
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(2 * n_steps) / n_steps, atol=1e-6)
    np.testing.assert_allclose(found.sum(axis=0), np.eye(2 * n_steps, 2), atol=1e-6)


def test_the_bridge_cuts_the_variance_at_least_fivefold():
    times = tuple(range(12))
    y = sx.simulate(Diffusion(times), 12, seed=0)[1]
    bridged, in_order = (
        np.var([plain.log_likelihood(kind(times, longest=1 / 16), y, seed=k) for k in range(60)])
        for kind in (Diffusion, InTimeOrder)
    )
    assert in_order > 5 * bridged


def test_replays_and_the_online_filter_take_the_same_draws():
    model, options = Diffusion(TIMES), {"n_particles": 64, "seed": 0}
    whole = sx.particle_filter(model, READINGS, **options)
    replayed = sx.particle_filter(model, READINGS, history="checkpoints", **options)
    np.testing.assert_array_equal(replayed.quantile(0.3), whole.quantile(0.3))
    online = sx.OnlineFilter(model, **options)
    np.testing.assert_array_equal([online.update(y).mean for y in READINGS], whole.mean)


@pytest.mark.parametrize("longest", [[0.25, 0.25], [0.25, 0.1]], ids=["equal", "unequal"])
def test_rows_may_take_equal_or_unequal_numbers_of_draws(longest):
    def build(rate, longest):
        return Diffusion(TIMES, rate, longest)

    params = {"rate": [0.3, 1.5], "longest": longest}
    rows = zip(*params.values(), strict=True)
    answers = [build(*row).kalman(READINGS)["log_likelihood"] for row in rows]
    found = replicates(lambda s: {0: plain.log_likelihoods(build, READINGS, params, seed=s)}, 10)
    assert_agrees(found, {0: np.array(answers)})


class Simulated(Autoregression):
    def simulate_initial(self, draw):
        return 3 + draw(dist.Normal(0.0, 1.2)) + draw(dist.Normal(0.0, 0.9))


class FullySimulated(Simulated):
    def simulate_transition(self, t, x_prev, draw):
        return draw(dist.Normal(self.rho * x_prev, 0.6)) + draw(dist.Normal(self.drift, 0.8))


def test_a_simulated_start_leaves_every_smoother_open():
    _, y, answers = case("autoregression", 8)
    smoothers = [lambda run, seed: sx.smooth_marginals(run)]
    smoothers.append(lambda run, seed: sx.smooth_two_filter(run, seed=seed))
    assert_exact(Simulated(), y, answers, smoothers=smoothers)


def test_all_that_needs_no_density_takes_a_simulator():
    model, (_, y, answers) = FullySimulated(), case("autoregression", 5)

    def estimates(seed):
        run = sx.particle_filter(model, y, seed=seed)
        return {
            "lag": sx.smooth_fixed_lag(model, y, 4, seed=seed).mean,
            "forward": sx.smooth_forward(model, y, seed=seed).mean,
            "ahead": sx.forecast(run, 1, seed=seed).observations.mean[0],
        }

    expected = {"lag": answers["mean"], "forward": answers["mean"]}
    assert_agrees(replicates(estimates, 10), expected | {"ahead": answers["mean"][-1] / 2 + 2})
    x = sx.simulate(model, 1000, seed=0)[0][:, 0]
    assert stats.kstest(x[1:] - x[:-1] / 2 - 2, "norm").pvalue > 1e-4
    with pytest.raises(sx.ModelError, match=r"simulator, and so has no density.*smooth_fixed_lag"):
        sx.smooth_marginals(sx.particle_filter(model, y, seed=0))


def test_hestons_model_with_one_substep_agrees_with_quadrature():
    model, y = sx.models.Heston(0.1, 2, 0.3, 0.5, -0.6, dt=0.1, n_substeps=1), [-0.25, 0.1]
    v, width = np.linspace(1e-6, 2.5, 800, retstep=True)
    law, total, old = stats.gamma.pdf(v, 4.8, scale=0.0625) * width, 0.0, v[:, None]
    for value in y:
        joint = 0
        for reached in (v, -v):  # before the reflection
            shock = (reached - old - 2 * (0.3 - old) * 0.1) / 0.5
            move = stats.norm.pdf(shock, 0, np.sqrt(old * 0.1)) / 0.5 * width
            fit = stats.norm.pdf(value, 0.01 - old * 0.05 - 0.6 * shock, 0.8 * np.sqrt(old * 0.1))
            joint = joint + law @ (move * fit)
        law, total = joint / joint.sum(), total + np.log(joint.sum())
    assert_agrees(replicates(lambda s: {0: plain.log_likelihood(model, y, seed=s)}, 16), {0: total})


def test_a_helper_of_the_same_name_beside_a_law_is_left_alone():
    class Older(Autoregression):
        def simulate_transition(self, x, t, rng):
            raise AssertionError

    y = case("autoregression", 4).y
    assert plain.log_likelihood(Older(), y, seed=0) == plain.log_likelihood(
        Autoregression(), y, seed=0
    )


def late(t, x, value):
    return x + (value if t == 3 else 1.0)


def until_positive(t, x, draw):
    while (x < 0).any():
        x = np.where(x < 0, draw(dist.Normal(1.0, 1.0)), x)
    return draw(dist.Normal(0 * x, 1.0))


def swallowed(t, x, draw):
    count = draw(dist.Poisson(late(t, 0 * x, -1.0)))
    return np.where(count < 5, count, 5)


MISTAKES = {
    "draws by state": (until_positive, r"t=\d makes other draws.*from draw \d"),
    "dropped axis": (
        lambda t, x, draw: draw(dist.Normal(x, 1.0)) + draw(dist.Normal(x[..., 0], 1.0)),
        r"t=1 .*draw 2 .*the number of particles.*x\[\.\.\., 0:1\]",
    ),
    "extra axis": (
        lambda t, x, draw: draw(dist.Normal(x[..., None] if t == 3 else x, 1.0)),
        r"t=3 .*draw 1 has shape",
    ),
    "states without an axis": (
        lambda t, x, draw: draw(dist.Normal(x, 1.0))[..., 0],
        r"t=1 returned shape .* after draw 1",
    ),
    "longer states": (
        lambda t, x, draw: draw(dist.Normal(x, [1, 1])),
        r"t=1 .*length 2 after draw",
    ),
    "negative count": (
        lambda t, x, draw: draw(dist.Normal(x, 1.0)) + draw(dist.Binomial(late(t, 0 * x, -2), 0.5)),
        r"t=3 gave in draw 2 .*n of Binomial must be a whole number from 0 up, got -2",
    ),
    "negative rate, hidden by where": (swallowed, r"t=3 gave in draw 1 .*rate of Poisson"),
    "negative constant": (
        lambda t, x, draw: draw(dist.Normal(x, 1.0)) + draw(dist.Poisson(late(t, 0, -1.0))),
        r"t=3 .*draw 1 .*rate of Poisson",
    ),
    "negative duration": (
        lambda t, x, draw: x + sum(draw.brownian(late(t, 0, -1.0), 3, 1)),
        r"t=3 gave in draw 1 .*duration",
    ),
    "no law": (lambda t, x, draw: draw(stats.norm()), r"t=1 .*draw 1 is given .* needs a law"),
    "own generator": (
        lambda t, x, draw: x + np.random.default_rng().normal(size=x.shape),
        r"t=1 .*random generator of your own.*draw\(law\)",
    ),
    "own seeded generator": (
        lambda t, x, draw: x + np.random.default_rng(t).normal(size=x.shape),
        r"t=1 .*random generator of your own",
    ),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_named_with_its_step_and_its_draw(name):
    move, words = MISTAKES[name]

    class Mistaken(Autoregression):
        def simulate_transition(self, t, x_prev, draw):
            return move(t, x_prev, draw)

    with pytest.raises(sx.ModelError, match=f"Mistaken.simulate_transition at {words}"):
        sx.particle_filter(Mistaken(), np.zeros(6), n_particles=64, seed=0)


def test_a_negative_rate_is_found_on_every_backend(backend):
    class Mistaken(Autoregression):
        def simulate_transition(self, t, x_prev, draw):
            return draw(dist.Poisson(late(t, 0 * x_prev, -1.0)))

    with pytest.raises(sx.ModelError, match=r"t=3 gave in draw 1 .*rate of Poisson"):
        sx.particle_filter(Mistaken(), np.zeros(6), n_particles=64, seed=0)


def test_the_states_names_reach_frames_and_plots():
    from matplotlib.figure import Figure

    run = sx.particle_filter(HOUSEHOLD, REPORTS, seed=0)
    np.testing.assert_array_equal(run.to_dataframe()["mean_I"], run.mean[:, 1])
    ahead = sx.forecast(run, 2, seed=0)
    assert "var_cases" in ahead.states.to_dataframe()
    assert list(ahead.observations.to_dataframe()) == ["mean_0", "var_0"]
    ax = sx.plot.states(run, "I", ax=Figure().subplots())
    assert ax.get_ylabel() == "I"
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), run.mean[:, 1])
    with pytest.raises(ValueError, match="one of 'S', 'I', 'cases'"):
        sx.plot.states(run, "R")


def test_names_that_do_not_suit_the_state_are_ignored_with_a_warning():
    class Regimes(Autoregression):
        state_names = ("bull", "bear")

    with pytest.warns(UserWarning, match="state_names is ignored"):
        assert "mean_0" in sx.particle_filter(Regimes(), [1.0], seed=0).to_dataframe()
