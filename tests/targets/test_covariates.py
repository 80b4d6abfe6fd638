"""Covariates with labels, masks and gaps."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist

FRAME = pd.DataFrame({"day": [4, 3, 2, 1], "u": [3.0, 2, 1, 0], "y": [3.0, 2, 1, 0]}).sort_values(
    "day"
)
ALIGNED = 4 * stats.norm.logpdf(0, 0, 2**0.5)


@dataclass(frozen=True)
class Regression(sx.StateSpaceModel):
    u: object

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, t, x_prev):
        return dist.Normal(0 * x_prev, 1.0)

    def observation(self, t, x):
        return dist.Normal(x + self.u[t], 1.0)


def seeing(observation, u=None):
    return type("Seeing", (Regression,), {"observation": observation})(u)


def by_position(u):
    return seeing(lambda self, t, x: dist.Normal(x + self.u.iloc[t], 1.0), u)


def assert_log_likelihood(model, y, expected):
    # The steps are independent integrals in one dimension, whose error falls as 1 / N.
    found = sx.particle_filter(model, y, seed=0).log_likelihood
    assert found == pytest.approx(expected, abs=10 * len(y) / 1024)


@pytest.mark.parametrize("y", [FRAME["y"], FRAME["y"].to_numpy()], ids=["series", "array"])
@pytest.mark.parametrize(
    "model",
    [
        Regression(FRAME["u"]),
        seeing(lambda self, t, x: dist.Normal(x + self.u.loc[t, "u"], 1.0), FRAME),
        seeing(lambda self, t, x: dist.Normal(x + self.u["price"][t], 1.0), {"price": FRAME["u"]}),
        seeing(lambda self, t, x: dist.Normal(x + FRAME.u[t], 1.0)),
    ],
    ids=["series", "frame", "dict", "global"],
)
def test_labels_that_a_sort_has_shuffled_are_named(model, y):
    with pytest.warns(UserWarning, match=r"labels are not its row numbers.*to_numpy") as caught:
        sx.particle_filter(model, y, n_particles=16)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("call", [sx.OnlineFilter, lambda model: sx.simulate(model, 4)])
def test_also_without_any_data(call):
    with pytest.warns(UserWarning, match="labels are not its row numbers"):
        call(Regression(FRAME["u"]))


def test_a_covariate_that_was_not_sorted_with_y_is_named():
    dated = FRAME.set_index(pd.date_range("2024-01-01", periods=4))
    with pytest.warns(UserWarning, match="another order than those of y"):
        sx.particle_filter(by_position(dated["u"][::-1]), dated["y"], n_particles=16)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (Regression(FRAME["u"].to_numpy()), FRAME["y"]),
        (Regression(FRAME["u"].reset_index(drop=True)), FRAME["y"]),
        (by_position(FRAME["u"]), FRAME["y"]),
        (Regression(FRAME["u"]), FRAME["y"].sort_index()),
        (
            seeing(
                lambda self, t, x: dist.Normal(x + self.u[1990 + t], 1.0),
                pd.Series(range(4), range(1990, 1994)),
            ),
            pd.Series(range(4), range(1990, 1994)),
        ),
    ],
)
def test_what_lines_up_is_right_and_silent(model, y):
    assert_log_likelihood(model, y, ALIGNED)


MASKED = np.ma.masked_values([1, -9, 2], -9)


@pytest.mark.parametrize(
    "model",
    [
        Regression(MASKED),
        Regression(MASKED.astype(float)),
        seeing(lambda self, t, x: dist.Normal(x + sx.asarray(MASKED, like=x)[t], 1.0)),
        seeing(lambda self, t, x: dist.Normal(x, MASKED[t : t + 1] ** 2)),
    ],
)
def test_the_values_under_a_mask_are_never_used(backend, model):
    with pytest.raises(sx.ModelError, match=r"observation at t=1.*masked entry"):
        sx.particle_filter(model, [1.0, 1.0, 2.0], n_particles=16)


def test_and_do_no_harm_where_y_is_missing(backend):
    assert_log_likelihood(Regression(MASKED), [1.0, np.nan, 2.0], ALIGNED / 2)


SD, COUNTS = np.array([[1.0, np.nan]]), np.array([[np.nan, 5.0]])
ONE_NORMAL = stats.norm.logpdf(1, 0, 2**0.5)


@pytest.mark.parametrize(
    ("observation", "y", "expected"),
    [
        (lambda self, t, x: dist.Normal(x, SD[t]), [1, np.nan], ONE_NORMAL),
        (
            lambda self, t, x: dist.MultivariateNormal(x, np.outer(SD[t], SD[t])),
            [1, np.nan],
            ONE_NORMAL,
        ),
        (
            lambda self, t, x: dist.Independent(
                dist.Normal(x, 1.0), dist.Categorical([np.nan] * 2)
            ),
            [1, np.nan],
            ONE_NORMAL,
        ),
        (
            lambda self, t, x: dist.Binomial(COUNTS[t], 0.3),
            [np.nan, 2],
            stats.binom.logpmf(2, 5, 0.3),
        ),
    ],
)
def test_a_parameter_may_be_nan_just_where_y_is(backend, observation, y, expected):
    assert_log_likelihood(seeing(observation), [y], expected)
    for wrong in (y[::-1], [1, 1]):
        with pytest.raises(sx.ModelError, match=r"nan|finite"):
            sx.particle_filter(seeing(observation), [wrong], n_particles=16)


def test_so_may_the_trials_of_the_built_in_model():
    runs = [
        sx.particle_filter(sx.models.BinomialAR(0, 0.5, 1, [4, n, 6]), [2, np.nan, 3], seed=0)
        for n in (np.nan, 9)
    ]
    assert runs[0].log_likelihood == runs[1].log_likelihood
