import os
import time

import joblib
import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from tests.examples import Autoregression, case
from tests.inference.problems import Offset
from tests.processes import ROOT, run_python


def filtered_means(seed):
    return sx.particle_filter(Autoregression(), [4.0, 3.0, 5.0], n_particles=64, seed=seed).mean


@pytest.mark.slow
def test_intervals_cover_at_their_nominal_rate():
    model, y, exact = case("autoregression", 3)
    truth, n_trials = np.append(exact["filtered_mean"][-1], exact["log_likelihood"]), 200

    def estimate(seed):
        run = sx.particle_filter(model, y, n_particles=256, seed=seed)
        return np.append(run.mean[-1], run.log_likelihood)

    intervals = np.array([sx.replicate(estimate, 8, seed=k).interval(0.9) for k in range(n_trials)])
    for covered in ((intervals[:, 0] < truth) & (truth < intervals[:, 1])).sum(axis=0):
        assert stats.binomtest(covered, n_trials, 0.9).pvalue > 1e-3


def test_the_summary():
    result = sx.replicate(filtered_means, 5, seed=1)
    assert result.values.shape == (5, 3, 1)
    np.testing.assert_allclose(result.std_error, stats.sem(result.values))
    np.testing.assert_array_equal(sx.replicate(filtered_means, 3, seed=1).values, result.values[:3])
    assert "std_error=" in repr(sx.replicate(lambda seed: seed % 7, 5, seed=0))


def test_it_warns_if_the_seed_is_not_used():
    with pytest.warns(UserWarning, match="identical"):
        sx.replicate(lambda seed: filtered_means(0), 3)


@pytest.mark.parametrize(
    ("fn", "n", "n_jobs", "error", "words"),
    [
        (3, 2, None, TypeError, "fn must be a function"),
        (float, 1, None, ValueError, "n must be at least 2"),
        (float, 2, 0, ValueError, "n_jobs"),
        (lambda seed: None, 2, None, TypeError, "must return numbers"),
        (lambda seed: np.nan, 2, None, ValueError, "NaN"),
        (lambda seed: np.zeros(seed % 50), 9, None, ValueError, "same shape"),
    ],
)
def test_bad_calls(fn, n, n_jobs, error, words):
    with pytest.raises(error, match=words):
        sx.replicate(fn, n, seed=0, n_jobs=n_jobs)


def where_and_what(seed):
    backend = sx.get_backend()
    return [backend.name == "strict32", backend.itemsize, *filtered_means(seed)[:, 0]]


def collapses(seed):
    return sx.particle_filter(Autoregression(), [4, 80], seed=seed).log_likelihood


def draws(**options):
    """The warm-up is long enough for a tilted guess, and for strides."""
    prior = {"offset": stats.norm(0, 2)}
    return sx.pmmh(
        Offset, [1.0, 2.0], prior, n_draws=12, n_warmup=32, n_chains=2, seed=0, **options
    )


def assert_workers_do_as_we_do(**options):
    with sx.use_backend("strict32", dtype="float32"):
        with joblib.parallel_config(backend="sequential"):
            serial = sx.replicate(where_and_what, 4, seed=0).values
        np.testing.assert_array_equal(
            sx.replicate(where_and_what, 4, seed=0, **options).values, serial
        )
    assert serial[0, :2].tolist() == [1, 4]
    with joblib.parallel_config(backend="sequential"):
        expected = draws().draws
    np.testing.assert_equal(draws(**options).draws, expected)
    with pytest.warns(sx.DegeneracyWarning, match="in 2 of 2 runs"):
        sx.replicate(collapses, 2, seed=0, **options)


def assert_a_killed_worker_loses_nothing(folder, **options):
    home = os.getpid()

    def mortal(seed):
        time.sleep(0.05)
        started = len(list(folder.iterdir()))
        (folder / str(seed)).touch()
        if started >= 3 and os.getpid() != home:
            try:
                (folder / "killed").touch(exist_ok=False)
                os._exit(1)
            except FileExistsError:
                pass
        return filtered_means(seed)

    values = sx.replicate(mortal, 10, seed=0, **options).values
    assert (folder / "killed").exists()
    with joblib.parallel_config(backend="sequential"):
        np.testing.assert_array_equal(values, sx.replicate(filtered_means, 10, seed=0).values)


@pytest.mark.exact_seeds
@pytest.mark.slow
def test_on_local_processes(tmp_path):
    assert_workers_do_as_we_do(n_jobs=2)
    assert_a_killed_worker_loses_nothing(tmp_path, n_jobs=2)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.exact_seeds
@pytest.mark.slow
def test_on_a_dask_cluster(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        assert_workers_do_as_we_do()
        assert_a_killed_worker_loses_nothing(tmp_path)


@pytest.mark.slow
def test_spawned_workers_take_a_lambda_and_share_the_cores():
    code = """
import os, joblib, sqmc_xp as sx
from sqmc_xp import distributions as dist
from sqmc_xp.backends.cpu.threads import thread_count

class Model(sx.StateSpaceModel):
    def __init__(self, drift): self.drift = drift
    def initial(self): return dist.Normal(0, 1)
    def transition(self, t, x_prev): return dist.Normal(self.drift(x_prev), 1)
    def observation(self, t, x): return dist.Normal(x, 1)

model = Model(lambda x: x / 2)
fn = lambda seed: [sx.particle_filter(model, [0, 1], seed=seed).log_likelihood, thread_count()]
serial, spawned = (sx.replicate(fn, 4, seed=0, n_jobs=n).values for n in (1, 2))
print((serial == spawned)[:, 0].all(), len(set(serial[:, 0])))
print(spawned[0, 1] == max(joblib.cpu_count() // 2, 1))
"""
    assert run_python(code, SQMC_XP_NUM_THREADS="").split() == ["True", "4", "True"]
