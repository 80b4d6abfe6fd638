"""Single precision far from zero."""

import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from sqmc_xp.models import LinearGaussian
from tests.examples import Autoregression

pytestmark = [pytest.mark.float32, pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")]


def around(offset, Q=0.01, R=0.01, cov0=0.01):
    return LinearGaussian(1, Q, 1, R, offset, cov0), np.full(3, offset)


class FarReadings(Autoregression):
    def observation(self, t, x):
        return dist.StudentT(4, x + 1e8, 1.0)


class Runaway(Autoregression):
    def transition(self, t, x_prev):
        return dist.Normal(x_prev + (1e7 if t == 40 else 0), 1.0)


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (around(5e6), "initial"),
        (around(1e9), "initial"),  # no spread is left at all, as for a known constant
        (around(1e4, Q=1e-8, R=1, cov0=1), "transition"),
        ((FarReadings(), [1e8] * 3), "observation"),
        ((Runaway(), [np.nan] * 42), "transition"),
    ],
)
def test_noise_that_is_lost_to_rounding_is_named(backend, problem, method):
    with pytest.warns(RuntimeWarning, match=f"{method} at t=.*lost to rounding.*float64") as caught:
        sx.particle_filter(*problem, n_particles=32, seed=0)
    assert [each.filename for each in caught if each.category is RuntimeWarning] == [__file__]


@pytest.mark.parametrize(
    "call",
    [
        lambda model, y: sx.OnlineFilter(model, n_particles=32).update(y[0]),
        lambda model, y: sx.smooth_fixed_lag(model, y, 1, n_particles=32),
        lambda model, y: sx.particle_gibbs(model, y, n_draws=1),
        lambda model, y: sx.pmmh(
            lambda a: model, y, {"a": stats.norm()}, n_draws=1, n_warmup=0, n_particles=8
        ),
    ],
)
def test_by_all_that_filter(call):
    with sx.use_backend("numpy", dtype="float32"), pytest.warns(RuntimeWarning, match="rounding"):
        call(*around(5e6))


def test_a_far_constant_and_a_state_with_digits_to_spare_are_right_and_silent(backend):
    model = LinearGaussian(
        np.eye(2), np.diag([0.01, 0]), [1, 0], 0.01, [1e3, 1e9], np.diag([0.01, 0])
    )
    y = 1e3 + np.array([0.1, 0, 0.2])
    found = sx.particle_filter(model, y, seed=0).mean
    # Independent draws would have a standard error of at most 0.1 / 32.
    np.testing.assert_allclose(
        found[:, 0], sx.kalman_smoother(model, y).filtered_mean[:, 0], atol=0.4 / 32
    )
