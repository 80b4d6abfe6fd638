"""Collapses that the ESS does not show, and models that must not be taken for one.

The tests turn warnings into errors, so a bare call asserts that there is none.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from sqmc_xp.models import LinearGaussian
from tests.examples import case


def degeneracies(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sx.DegeneracyWarning)
        result = function(*arguments, **options)
    return result, " ".join(str(each.message) for each in caught)


def drift(noise=0.0, n_steps=600):
    """A level, and its drift, which is constant but for `noise`. The readings have no outlier."""
    model = LinearGaussian(
        [[0.5, 1], [0, 1]], np.diag([1, noise**2]), [1, 0], 1, 0, np.diag([1, 100])
    )
    return model, 1.4 + 1.5 * np.sin(np.arange(n_steps))


@pytest.mark.parametrize("method", ["sqmc", "smc"])
@pytest.mark.parametrize("noise", [0, 1e-6])
def test_a_constant_in_the_state_is_named(noise, method):
    _, found = degeneracies(
        sx.particle_filter, *drift(noise), n_particles=256, method=method, seed=0
    )
    assert "coordinate 1 of the state collapsed" in found
    assert "fit or pmmh" in found


def six_constants():
    eye = np.eye(6)
    model = LinearGaussian(eye, 0 * eye, eye, 4 * eye, 0, eye)
    return model, sx.simulate(model, 160, seed=0)[1]


def test_six_constants_collapse_on_every_backend(backend):
    model, y = six_constants()
    run, found = degeneracies(sx.particle_filter, model, y[:64], n_particles=128, seed=0)
    assert "of the state collapsed" in found
    assert np.median(run.ess) > 30


def feed(model, y, folder=None):
    online = sx.OnlineFilter(model, n_particles=128, seed=0)
    for row in y:
        online.update(row)
        if folder:
            online.save(folder / "filter")
            online = sx.OnlineFilter.load(folder / "filter", model)


@pytest.mark.parametrize(
    "call",
    [
        lambda model, y, folder: feed(model, y),
        feed,
        lambda model, y, _: sx.smooth_fixed_lag(model, y, 2, n_particles=128, seed=0),
        lambda model, y, _: sx.smooth_forward(model, y, n_particles=128, seed=0),
    ],
    ids=["online", "across saves", "fixed lag", "forward"],
)
def test_whatever_runs_a_filter_notices(call, tmp_path):
    assert "of the state collapsed" in degeneracies(call, *six_constants(), tmp_path)[1]


class Episode(sx.StateSpaceModel):
    """Three coordinates hold still from t = 34 to 60, between two of a pass's checks."""

    def initial(self):
        return dist.Normal([0.0] * 3, 1.0)

    def transition(self, t, x_prev):
        return dist.Dirac(x_prev) if 34 <= t <= 60 else self.initial()

    def observation(self, t, x):
        return dist.Normal(x, 2 * 0.8 ** (t - 34) if 34 <= t <= 60 else 10.0)


def test_a_collapse_that_heals_before_the_end_is_found():
    run, found = degeneracies(sx.particle_filter, Episode(), np.zeros((80, 3)), seed=0)
    assert 34 < int(found.split("collapsed by t=")[1][:2]) <= 60
    assert run.var[-1].min() > 0.8


class Track(sx.StateSpaceModel):
    """A position with hardly any noise of its own."""

    motion = np.array([[1.0, 1], [0, 1]])

    def __init__(self, noise):
        self.noise = noise

    def initial(self):
        return dist.Normal([0.0, 0.0], 1.0)

    def transition(self, t, x_prev):
        # Only the middle of the series is hard, so its ends say nothing.
        return dist.Normal(x_prev @ self.motion.T * (t > 3), [self.noise if t > 3 else 1.0, 0.3])

    def observation(self, t, x):
        return dist.Normal(x[..., 0:1], 1.0)


def paths(method):
    return lambda run, model, y: sx.sample_paths(run, method=method, seed=0)


def additive(backward):
    def smooth(run, model, y):
        return sx.smooth_additive(
            model, y, lambda t, a, x: x, backward=backward, n_particles=128, seed=0
        )

    return smooth


BACKWARD = {
    "marginals": lambda run, model, y: sx.smooth_marginals(run),
    **{method: paths(method) for method in ("exact", "continuous", "rejection", "mcmc")},
    **{backward: additive(backward) for backward in ("dense", "paris")},
}


# The continuous pass moves its paths off the particles, which keeps them apart for longer.
@pytest.mark.parametrize("name", [name for name in BACKWARD if name != "continuous"])
def test_every_smoother_notices_paths_that_coalesce_midway(name):
    model, y = Track(1e-5), np.sin(np.arange(120) / 3)
    run, _ = degeneracies(sx.particle_filter, model, y, n_particles=128, seed=0)
    assert "coalesce" in degeneracies(BACKWARD[name], run, model, y)[1]


@pytest.mark.parametrize("name", BACKWARD)
def test_and_is_silent_where_the_noise_is_real(name):
    model, y = Track(0.7), np.sin(np.arange(120) / 3)
    BACKWARD[name](sx.particle_filter(model, y, n_particles=256, seed=0), model, y)


@dataclass(frozen=True)
class Beside(sx.StateSpaceModel):
    """An autoregression, and a second coordinate that shifts its readings."""

    start: object
    move: object

    def initial(self):
        return dist.Independent(dist.Normal(0.0, 1.0), self.start)

    def transition(self, t, x):
        return dist.Independent(dist.Normal(0.7 * x[..., :1], 0.7), self.move(t, x[..., 1:]))

    def observation(self, t, x):
        return dist.Normal(x[..., :1] + x[..., 1:], 1.0)


SOUND = {
    "known constant": Beside(dist.Dirac(0.1), lambda t, c: dist.Dirac(c)),
    "clock": Beside(dist.Dirac(0.0), lambda t, c: dist.Dirac(c + 0.01)),
    "sticky regime": Beside(dist.Binomial(1, 0.5), lambda t, r: dist.Binomial(1, 0.05 + 0.9 * r)),
    "fixed regime": Beside(dist.Categorical([0.5, 0, 0, 0, 0.5]), lambda t, r: dist.Dirac(r)),
    "extinction": Beside(dist.Poisson(3), lambda t, n: dist.Binomial(n, 0.8)),
    "reset": Beside(
        dist.Normal(0, 1), lambda t, z: dist.Normal(z * (t % 8 > 0), 0.3 * (t % 8 > 0))
    ),
}


@pytest.mark.parametrize("method", ["sqmc", "smc"])
@pytest.mark.parametrize("name", SOUND)
def test_few_distinct_values_are_no_collapse(name, method):
    y = sx.simulate(SOUND[name], 300, seed=0)[1]
    run, found = degeneracies(sx.particle_filter, SOUND[name], y, method=method, seed=0)
    assert "collapsed" not in found or run.ess.min() < 20  # an outlier can bring a true one


def test_nor_are_the_paths_of_a_discrete_chain():
    run = sx.particle_filter(*case("chain", 100)[:2], seed=0)
    sx.sample_paths(run, 128, method="mcmc", seed=0)
