"""What changes after a run must not reach its results in silence."""

import sys
import threading
import types
from functools import partial

import numpy as np
import pytest

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from sqmc_xp.filtering.setup import Filter
from tests.examples import Autoregression

Y = np.array([4.0, 3, 5, 4, 4, 2, 4, 5, 3])
RHO, PUSH, CALLS = 0.5, np.zeros(12), []
settings = types.ModuleType("settings_of_a_user")


def rho():
    return RHO


def having(drift, **attributes):
    def transition(self, t, x_prev):
        return dist.Normal(drift(self, t, x_prev) + 2, 1.0)

    return type("Changing", (Autoregression,), {"transition": transition, **attributes})()


def a_global(patch):
    return having(lambda self, t, x: rho() * x), partial(patch.setitem, globals(), "RHO", 0.4)


def one_entry(patch):
    patch.setitem(globals(), "PUSH", np.zeros(12))
    return having(lambda self, t, x: x / 2 + PUSH[t]), partial(PUSH.__setitem__, 5, 0.1)


def a_class_constant(patch):
    model = having(lambda self, t, x: self.slope * x, slope=0.5)
    return model, partial(setattr, type(model), "slope", 0.4)


def a_property(patch):
    model = having(lambda self, t, x: self.slope * x, slope=property(lambda self: RHO))
    return model, partial(patch.setitem, globals(), "RHO", 0.4)


def a_closure_in_a_field(patch):
    model = having(lambda self, t, x: self.pull(x))
    vars(model).update(slope=0.5, pull=lambda x: model.slope * x)
    return model, partial(vars(model).update, slope=0.4)


def a_module(patch):
    settings.rho = 0.5
    return having(lambda self, t, x: settings.rho * x), partial(setattr, settings, "rho", 0.4)


def a_held_module(patch):
    return having(lambda self, t, x: self.held.rho * x, held=settings), a_module(patch)[1]


def an_import(patch):
    def drift(self, t, x):
        import settings_of_a_user

        return settings_of_a_user.rho * x

    patch.setitem(sys.modules, settings.__name__, settings)
    return having(drift), a_module(patch)[1]


def beside_a_lock(patch):
    shared = {"lock": threading.Lock(), "rho": 0.5}
    return having(lambda self, t, x: shared["rho"] * x), partial(shared.update, rho=0.4)


@pytest.mark.parametrize(
    "setting",
    [
        a_global,
        one_entry,
        a_class_constant,
        a_property,
        a_closure_in_a_field,
        a_module,
        a_held_module,
        an_import,
        beside_a_lock,
    ],
)
def test_a_change_outside_the_snapshot_is_refused(setting, monkeypatch):
    model, change = setting(monkeypatch)
    run = sx.particle_filter(model, Y, n_particles=64, seed=0)
    sx.smooth_marginals(run)
    change()
    for use in (
        sx.smooth_marginals,
        sx.sample_paths,
        sx.smooth_two_filter,
        partial(sx.forecast, n_steps=1),
    ):
        with pytest.raises(sx.ModelError, match="has changed since the run"):
            use(run)


def test_results_that_are_not_held_notice_it_too(backend, monkeypatch):
    model, change = a_global(monkeypatch)
    monkeypatch.setattr(sx.Backend, "memory_budget", lambda self: 0)
    run = sx.particle_filter(model, Y, n_particles=32, seed=0)
    lagged = sx.smooth_fixed_lag(model, Y, 2, n_particles=32, seed=0)
    results = [run, lagged, sx.sample_paths(run, seed=0), sx.forecast(run, 2, seed=0).states]
    change()
    for result in results:
        with pytest.raises(sx.ModelError, match="has changed since the run"):
            result.quantile(0.5)


def test_a_change_that_does_not_bear_on_the_run_is_let_through(monkeypatch):
    monkeypatch.setitem(globals(), "PUSH", np.zeros(12))
    model = having(lambda self, t, x: CALLS.append(t) or x / 2 + PUSH[t])
    run = sx.particle_filter(model, Y, n_particles=64, seed=0)
    smoothed, ahead = sx.smooth_marginals(run).mean, sx.forecast(run, 1, seed=0).states.mean
    PUSH[9] = 10
    np.testing.assert_array_equal(sx.smooth_marginals(run).mean, smoothed)
    np.testing.assert_allclose(sx.forecast(run, 1, seed=0).states.mean, ahead + 10)


@pytest.mark.parametrize(
    "model",
    [
        Autoregression(),
        sx.models.ThetaLogistic(observation_sd=3),
        having(lambda self, t, x: rho() * x),
    ],
)
def test_an_unchanged_model_is_not_filtered_again(model, monkeypatch):
    run = sx.particle_filter(model, Y, n_particles=64, seed=0)
    monkeypatch.setattr(Filter, "step", lambda *arguments: pytest.fail("a step was repeated"))
    sx.smooth_marginals(run)
