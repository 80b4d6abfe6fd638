"""Mistakes in a model, and the words that must lead to their cure."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from tests.examples import Autoregression, DifferencedPotentials

Y = np.full(40, 4.0)
xp_of = sx.array_namespace


def variant(**methods):
    return type("Mine", (Autoregression,), methods)()


class Unsummed(dist.Distribution):
    dim = 1

    def __init__(self, loc):
        self.loc = loc

    def logpdf(self, x):
        return -((x - self.loc) ** 2)


class Oversummed(Unsummed):
    def logpdf(self, x):
        return -xp_of(x).sum((x - self.loc) ** 2)


def in_place(self, t, x):
    x += 1
    return dist.Normal(x, 1.0)


MISTAKES = {
    "no return": ("transition", lambda s, t, x: None, r"transition at t=1 returned None"),
    "a draw": ("transition", lambda s, t, x: x + 1, "must return a law"),
    "scipy": ("observation", lambda s, t, x: stats.norm(x), "SciPy distribution"),
    "no t": ("transition", lambda s, x: None, r"must be transition\(self, t, x_prev\)"),
    "math": ("observation", lambda s, t, x: dist.Normal(0, math.exp(x)), "sx.array_namespace"),
    "if": ("transition", lambda s, t, x: dist.Normal(x if x > 0 else -x, 1), "xp.where"),
    "in place": ("observation", in_place, "must not be changed in place"),
    "dropped axis": ("transition", lambda s, t, x: dist.Normal(x[..., 0], 1), r"x\[\.\.\., 0:1\]"),
    "first row": ("transition", lambda s, t, x: dist.Normal(x[0], 1), r"transition.*\.\.\., 0:1"),
    "colon": ("observation", lambda s, t, x: dist.Normal(x[:, :1], 1), r"observation.*0:1"),
    "all particles": ("observation", lambda s, t, x: dist.Normal(x - x.mean(0), 1), "by itself"),
    "random": (
        "transition",
        lambda s, t, x: dist.Normal(x + np.random.default_rng().normal(), 1),
        "no random numbers",
    ),
    "wider state": ("transition", lambda s, t, x: dist.Normal(x, [1, 1]), "states of length 1"),
    "unsummed": ("observation", lambda s, t, x: Unsummed(x), "last axis only"),
    "oversummed": ("observation", lambda s, t, x: Oversummed(x), "last axis only"),
    "no ppf": ("transition", lambda s, t, x: Unsummed(x), r"Unsummed has no ppf\(u\)"),
    "swapped": ("observation", lambda s, x, t: dist.Normal(x, 1), "wrong order"),
    "tuple": ("transition", lambda s, t, x: (dist.Normal(x, 1),) * 2, "dist.Independent"),
    "list": ("transition", lambda s, t, x: dist.Categorical([x, 1 - x]), r"xp.concat"),
    "F @ x": ("transition", lambda s, t, x: np.eye(1) @ x, r"shape \(15, 1\).*x @ F.T"),
    "matrix scale": ("initial", lambda s: dist.Normal(0, np.eye(2)), "MultivariateNormal"),
    "real index": ("transition", lambda s, t, x: np.eye(2)[x], "xp.astype"),
    "extra axis": ("transition", lambda s, t, x: dist.Normal(x[..., None], 1), "axis too many"),
    "short covariate": ("observation", lambda s, t, x: dist.Normal(x + Y[:9][t], 1), "t=9.*T - 1"),
    "y[t]": ("proposal", lambda s, t, x, y: y[t], r"y is y\[t\] already"),
    "keyword": ("initial", lambda s: dist.Normal(mean=0, sd=1), "`loc` for the mean"),
    "law": ("log_lookahead", lambda s, t, x, y: dist.Normal(x, 1), r"its logpdf\(y\)"),
    "no noise": ("observation", lambda s, t, x: dist.Normal(x, 0), "no density"),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_named(name):
    method, body, words = MISTAKES[name]
    with pytest.raises(sx.ModelError, match=words):
        sx.particle_filter(variant(**{method: body}), Y, n_particles=32)


def test_a_missing_or_misspelt_method_is_named():
    class Empty(sx.StateSpaceModel):
        def initial(self):
            return dist.Normal(0, 1)

    with pytest.raises(sx.ModelError, match=r"must define the method observation\(self, t, x\)"):
        sx.particle_filter(Empty(), Y)
    with pytest.warns(UserWarning, match="named observation_given_previous") as caught:
        sx.particle_filter(variant(observation_given_prev=lambda s, t, a, b: None), Y)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("method", ["transition", "observation"])
@pytest.mark.parametrize("varies", [False, True])
def test_a_negative_scale_is_reported_with_its_method_and_step(backend, method, varies):
    def law(self, t, x):
        scale = 1.0 if t < 7 else -0.5
        return dist.Normal(0.5 * x + 2, scale + 0 * x if varies else scale)

    with pytest.raises(sx.ModelError, match=f"Mine.{method} at t=7 .*scale.*non-negative.*-0.5"):
        sx.particle_filter(variant(**{method: law}), Y[:10], n_particles=32)


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_one_bad_potential_is_never_a_silent_zero_weight(backend, value):
    class Spoilt(DifferencedPotentials):
        def log_potential(self, t, x_prev, x):
            xp, good = xp_of(x), super().log_potential(t, x_prev, x)
            return xp.where(good == xp.min(good), value, good) if t == 3 else good

    with pytest.raises(sx.ModelError, match=r"log_potential at t=3 returned NaN or \+inf for 1 of"):
        sx.particle_filter(Spoilt(Y[:6]), n_particles=32)


def test_an_infinite_mean_is_never_a_silent_zero_weight(backend):
    def observation(self, t, x):
        return dist.Normal(xp_of(x).where(x > 4, math.inf, x), 1.0)

    with pytest.raises(sx.ModelError, match=r"observation at t=0 .*loc of Normal must be finite"):
        sx.particle_filter(variant(observation=observation), Y[:3], n_particles=32)


def test_the_first_fault_is_reported_and_not_its_consequence():
    class Impossible(DifferencedPotentials):
        def log_potential(self, t, x_prev, x):
            return {35: -math.inf}[t] if t >= 35 else 0.0

    with pytest.raises(sx.DegenerateWeightsError, match="t=35") as caught:
        sx.particle_filter(Impossible(Y), n_particles=32)
    assert pickle.loads(pickle.dumps(caught.value)).t == 35


@pytest.mark.parametrize("first_bad_step", [0, 2])
def test_a_dropped_axis_is_found_when_all_the_sizes_coincide(backend, first_bad_step):
    def observation(self, t, x):
        return dist.Normal(0.0, xp_of(x).exp(x[..., 0] if t >= first_bad_step else x))

    model = variant(initial=lambda self: dist.Normal([0, 0, 0], 1), observation=observation)
    with pytest.raises(sx.ModelError, match=r"observation at t=\d .*write x\[\.\.\., 0:1\]"):
        sx.particle_filter(model, np.ones((3, 3)), n_particles=3)


def test_a_change_in_place_is_found_or_does_no_harm(backend):
    def mean(observation):
        return sx.particle_filter(variant(observation=observation), Y, n_particles=32, seed=0).mean

    if backend.name == "torch":  # where a model gets copies, since layers often work in place
        np.testing.assert_array_equal(mean(in_place), mean(lambda s, t, x: dist.Normal(x + 1, 1.0)))
    else:
        with pytest.raises(sx.ModelError, match="must not be changed in place"):
            mean(in_place)


def test_a_subclass_cannot_lose_its_observation_to_leverage():
    class Heavy(sx.models.StochasticVolatility):
        def observation(self, t, x):
            return dist.StudentT(4, 0, xp_of(x).exp(x / 2))

    with pytest.raises(sx.ModelError, match="Replace observation_given_previous too"):
        sx.particle_filter(Heavy(0, 0.9, 0.1, [[1, -0.3], [-0.3, 1]]), Y)
