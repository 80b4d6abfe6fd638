"""PMMH's kernel and guess, on cheap stand-ins for a filter whose laws are known exactly."""

import numpy as np
import pytest
from scipy import integrate, stats

from sqmc_xp.inference.likelihood import Evaluation
from sqmc_xp.inference.pmmh.metropolis import Kernel, State, Trial
from sqmc_xp.inference.pmmh.proposal import Proposal
from sqmc_xp.inference.surface import climb, together
from tests.montecarlo import assert_agrees

NOISE = 0.8
POOR_GUESS = Proposal(np.array([0.7]), np.array([[1.5]]))


def noisy_likelihood(points, seeds):
    return list(map(noisy_estimate, points, seeds))


def noisy_estimate(z, seed):
    """Unbiased for exp(-z^2 / 2), and zero a fifth of the time."""
    rng = np.random.default_rng(seed)
    if rng.random() < 0.2:
        return Evaluation(-np.inf)
    return Evaluation(-z @ z / 2 + rng.normal(-(NOISE**2) / 2, NOISE) - np.log(0.8))


def stationary_state(rng):
    """The estimates that a chain holds are biased upwards, in proportion to their size."""
    z, error = rng.normal(size=1), rng.normal(NOISE**2 / 2, NOISE)
    return State(Trial(z, -z @ z / 2 + error - np.log(0.8), 0.0), 1.0, rng.random())


def kernel_with(proposal=POOR_GUESS, jump_share=1.0, log_stride=None):
    return Kernel(
        noisy_likelihood, lambda z: np.zeros(len(z)), proposal, jump_share, False, log_stride
    )


def chain(kernel, n_iterations):
    rng = np.random.default_rng(0)
    return [state for (state,) in kernel.run([stationary_state(rng)], n_iterations, rng)]


# The guess's density leaves out the t's constant, 3 / 8.
LOG_MEAN_WEIGHT = np.log(np.sqrt(2 * np.pi) * 3 / 8)


@pytest.mark.parametrize(
    ("jump_share", "strides", "n_steps"),
    [(0.7, None, 4), (0.7, 1, 4), (1.0, 0.3, 8), (1.0, 14, 1)],
    ids=["acceptance test", "stride", "short stride", "stride that is often refused"],
)
@pytest.mark.slow
def test_the_kernel_keeps_the_posterior(jump_share, strides, n_steps):
    rng = np.random.default_rng(0)
    log_stride = strides and LOG_MEAN_WEIGHT + np.log(strides)
    kernel = kernel_with(jump_share=jump_share, log_stride=log_stride)
    runs = [
        run
        for _ in range(100)  # the chains of a group all walk at the same iterations
        for run in zip(
            *kernel.run([stationary_state(rng) for _ in range(30)], n_steps, rng), strict=True
        )
    ]
    # A kernel that stood still would keep any law.
    assert np.mean([any(state.accepted for state in run) for run in runs]) > 1 / 3
    z, held, spent = np.array(
        [(run[-1].point.z[0], run[-1].point.log_likelihood, run[-1].spent) for run in runs]
    ).T
    error = held + z**2 / 2 + np.log(0.8)
    assert_agrees(
        {"z": z, "z^2": z**2, "error": error, "spent": spent, "both": spent * z},
        {"z": 0, "z^2": 1, "error": NOISE**2 / 2, "spent": 0.5, "both": 0},
    )


def test_a_stride_of_the_mean_weight_takes_one_filter_and_repeats_fewer_points():
    tested = chain(kernel_with(), 6000)
    log_stride = kernel_with().log_mean_weight(tested)
    strode = chain(kernel_with(log_stride=log_stride), 6000)
    # The weights' squared coefficient of variation is about 3, so either mean is within 2.3%.
    assert log_stride == pytest.approx(LOG_MEAN_WEIGHT, abs=0.1)
    assert np.mean([len(state.tried) for state in strode]) == pytest.approx(1, abs=0.15)

    def mean_stay(states):
        stays = np.diff(np.flatnonzero([state.accepted for state in states]))
        return stays @ stays / stays.sum()

    assert mean_stay(strode) < mean_stay(tested)


def test_there_is_no_stride_from_too_few_weights():
    states = chain(kernel_with(), 9)
    assert kernel_with().log_mean_weight(states) is None
    assert kernel_with().log_mean_weight([]) is None


def test_there_is_no_stride_that_would_get_nowhere():
    states = chain(kernel_with(), 200)
    assert kernel_with().frozen(LOG_MEAN_WEIGHT, states).log_stride == LOG_MEAN_WEIGHT
    assert kernel_with().frozen(LOG_MEAN_WEIGHT - 5, states).log_stride is None


def test_a_tilted_guess_draws_from_its_density():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(200, 1)) * 2
    guess = POOR_GUESS.tilted(z, stats.gumbel_r.logpdf(z[:, 0], -1, 0.5))
    grid = np.sinh(np.linspace(-6, 6, 2001))
    density = np.exp(guess.log_density(grid[:, None]))
    cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
    draws = guess.draw(rng, 3000)[:, 0]
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf / cdf[-1])).pvalue > 1e-4
    assert np.median(draws) == pytest.approx(stats.gumbel_r.median(-1, 0.5), abs=0.15)
    # Tilted or not, all guesses leave out the same constant, so that a stride carries over.
    assert cdf[-1] == pytest.approx(8 / 3, rel=0.15)
    (plain,) = POOR_GUESS.log_density(np.array([[2.0]]))
    assert plain == pytest.approx(stats.t.logpdf(2, 4, 0.7, 1.5) + np.log(8 / 3))


def test_the_pilot_finds_the_shape_of_twenty_parameters_through_noise():
    rng, root = np.random.default_rng(0), np.diff(np.eye(20), prepend=0) / 0.3

    def log_posterior(points):
        return -np.sum((points @ root) ** 2, axis=1) / 2 + rng.normal(0, 0.25, len(points))

    (summit,) = together(log_posterior, [climb(np.ones(20), np.eye(20), 30, lambda *_: False)])
    assert summit.is_maximum
    widths = np.linalg.svd(root.T @ summit.axes, compute_uv=False)
    assert 0.5 < widths.min() < widths.max() < 2
