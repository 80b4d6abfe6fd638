import itertools
import tracemalloc

import numpy as np
import pytest

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from tests.examples import Autoregression, case


@pytest.fixture
def budget(monkeypatch):
    return lambda n_bytes: monkeypatch.setattr(sx.Backend, "memory_budget", lambda self: n_bytes)


def everything(history, n_steps=7, **options):
    run = sx.particle_filter(
        *case("guided", n_steps)[:2], n_particles=40, history=history, seed=0, **options
    )
    smoothed, paths = sx.smooth_marginals(run), sx.sample_paths(run, seed=0)
    ahead = sx.forecast(run, 2, seed=0).observations
    results = [run.quantile(0.3), smoothed.mean, smoothed.var, smoothed.expect(lambda x: x**3)]
    return [*results, sx.to_numpy(paths.paths), paths.quantile(0.5), ahead.quantile(0.5)]


@pytest.mark.parametrize("method", ["sqmc", "smc"])
def test_checkpoints_give_the_same_results_bit_for_bit(backend, method):
    np.testing.assert_equal(
        everything("checkpoints", method=method), everything("all", method=method)
    )


@pytest.mark.parametrize("n_steps", [1, 2, 3, 9, 10, 17])
def test_for_any_length(n_steps):
    np.testing.assert_equal(everything("checkpoints", n_steps), everything("all", n_steps))


def test_results_that_do_not_fit_the_budget_are_recomputed(budget):
    expected = everything("all")
    budget(0)
    np.testing.assert_equal(everything("auto"), expected)
    run = sx.particle_filter(*case("guided", 7)[:2], seed=0)
    assert "history='checkpoints'" in repr(run)
    for result, name in itertools.product(
        [run, sx.smooth_marginals(run)], ["particles", "weights"]
    ):
        with pytest.raises(ValueError, match="history='all'"):
            getattr(result, name)


def test_auto_follows_a_devices_free_memory(monkeypatch):
    from sqmc_xp.backends import registry

    monkeypatch.setitem(
        registry._factories, "small", lambda: sx.Backend(np, free_memory=lambda: 10**5)
    )
    with sx.use_backend("small"):
        short, long = (sx.particle_filter(*case("nile", n)[:2], n_particles=64) for n in (20, 100))
    assert "history='all'" in repr(short)
    assert "history='checkpoints'" in repr(long)


def test_memory_grows_as_the_root_of_the_length(budget):
    budget(0)
    n, n_steps = 4096, 225

    def smooth(n_steps):
        run = sx.particle_filter(Autoregression(), np.full(n_steps, 4.0), n_particles=n, seed=0)
        return sx.smooth_marginals(run), sx.sample_paths(run, 256)

    smooth(3)
    tracemalloc.start()
    smooth(n_steps)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n_steps * n * 16 / 3  # a third of the whole history


def test_a_replay_notices_a_model_that_is_not_pure():
    drift = [0.0]

    class Drifting(Autoregression):
        def transition(self, t, x_prev):
            return dist.Normal(0.5 * x_prev + 2 + drift[0], 1.0)

    run = sx.particle_filter(Drifting(), np.full(9, 4.0), history="checkpoints", seed=0)
    drift[0] = 1e-6
    with pytest.raises(sx.ModelError, match=r"recomputing t=1 .*not pure"):
        sx.smooth_marginals(run)
