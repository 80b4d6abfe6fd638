import gc
import io
import os
import stat
import sys
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import sqmc_xp as sx
from tests.examples import THREE_D, Autoregression, case

VERSION_1 = Path(__file__).parents[1] / "data" / "online-filter-v1.npz"
VERSION_2 = VERSION_1.with_name("online-filter-v2.npz")
Y = case("gaps", 8).y


def fed(rows, model=THREE_D, **options):
    online = sx.OnlineFilter(model, **{"n_particles": 40, "seed": 3} | options)
    for row in rows:
        online.update(row)
    return online


def assert_same(online, run):
    np.testing.assert_array_equal(sx.to_numpy(online.particles), sx.to_numpy(run.particles)[-1])
    np.testing.assert_array_equal(sx.to_numpy(online.weights), sx.to_numpy(run.weights)[-1])
    assert online.log_likelihood == run.log_likelihood


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "smc", "proposal": "bootstrap"},
        {"points": qmc.Halton, "seed": np.random.SeedSequence([1, 2**70]).spawn(2)[1]},
    ],
    ids=["sqmc", "smc", "engine"],
)
def test_it_equals_the_batch_filter_bit_for_bit_across_a_save(backend, options, tmp_path):
    run = sx.particle_filter(THREE_D, Y, **{"n_particles": 40, "seed": 3} | options)
    online, estimates = fed([], **options), []
    for t, row in enumerate(Y):
        if t in (0, 4):
            online.save(tmp_path / "filter")
            online = sx.OnlineFilter.load(tmp_path / "filter", THREE_D)
        estimates.append(online.update(row))
    assert_same(online, run)
    for name in ("mean", "var", "ess"):
        np.testing.assert_array_equal([getattr(e, name) for e in estimates], getattr(run, name))
        np.testing.assert_array_equal(getattr(online, name), getattr(run, name)[-1])
    np.testing.assert_array_equal(*(sx.forecast(f, 1, seed=0).states.mean for f in (online, run)))


@pytest.mark.exact_seeds
def test_a_version_1_file_carries_on_on_any_backend(backend):
    online = sx.OnlineFilter.load(VERSION_1, THREE_D)
    assert (online.n_steps, online.seed, online.backend) == (4, 3, backend)
    assert backend.owns(online.particles)
    with np.load(VERSION_1, allow_pickle=False) as stored:
        np.testing.assert_allclose(sx.to_numpy(online.particles), stored["particles"], rtol=1e-6)
    for row in Y[4:]:
        online.update(row)
    with sx.use_backend("numpy"):
        expected = fed(Y, ess_threshold=1.0)
    np.testing.assert_allclose(online.mean, expected.mean, rtol=1e-4)
    assert online.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-5)


def test_an_observation_in_any_form():
    forms = [
        np.array([1.0, np.nan]),
        [1, None],
        pd.Series([1, pd.NA]),
        np.ma.array([1, 9], mask=[0, 1]),
    ]
    assert len({fed([form]).log_likelihood for form in forms}) == 1
    assert fed([None]).log_likelihood == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("bad", "error"),
    [
        ("a", sx.DataError),
        (np.inf, sx.DataError),
        ([1.0, 2.0], sx.DataError),
        ([[1.0]], sx.DataError),
        (1e200, sx.DegenerateWeightsError),
        (80.0, sx.DegeneracyWarning),  # the tests turn warnings into errors
    ],
)
def test_a_failed_update_changes_nothing(bad, error):
    online = fed([4.0, 3.0], Autoregression())
    with pytest.raises(error):
        online.update(bad)
    online.update(5.0)
    assert_same(online, sx.particle_filter(Autoregression(), [4, 3, 5], n_particles=40, seed=3))


def test_memory_is_constant():
    online = fed([4.0] * 50, Autoregression())
    tracemalloc.start()
    held = []
    for _ in range(2):
        for _ in range(300):
            online.update(4.0)
        # Python's own caches, of free objects and of attributes' names, fill for a long time.
        gc.collect()
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 300 * 32  # less than one Python float for each step


def test_a_failed_save_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch):
    path = tmp_path / "filter.npz"
    fed(Y[:3]).save(path)

    def full_disk(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        fed(Y).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert sx.OnlineFilter.load(path, THREE_D).n_steps == 3


def test_bad_files_are_named(tmp_path):
    path, whole = tmp_path / "filter.npz", VERSION_1.read_bytes()

    def refused(words):
        with pytest.raises(sx.DataError, match=words):
            sx.OnlineFilter.load(path, THREE_D)

    middle = len(whole) // 2
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for damaged in (b"", whole[:1], whole[:middle], whole[:-9], flipped):
        path.write_bytes(damaged)
        refused("cut off or damaged")
    path.write_text("t,y\n0,1\n")
    refused("not a saved filter")
    np.savez(path, particles=np.zeros(3))
    refused("not a saved filter")
    with np.load(VERSION_1) as stored:
        np.savez(path, **dict(stored) | {"version": 3})
        refused("version 3.*Upgrade")
        np.savez(path, **dict(stored) | {"particles": np.array([print], dtype=object)})
        refused("allow_pickle")
    with pytest.raises(sx.ModelError, match="states of length 3"):
        sx.OnlineFilter.load(VERSION_1, Autoregression())


SLOW = sx.models.LinearGaussian(np.eye(2), np.eye(2) / 1e4, [1, 1], 100, 0, np.eye(2))


def test_a_version_1_file_goes_on_resampling_at_every_step(tmp_path):
    fed([1.0] * 3, SLOW, ess_threshold=1.0).save(path := tmp_path / "filter.npz")
    with np.load(path) as stored:
        entries = {name: stored[name] for name in stored if name != "families"}
    header = entries["header"].item().replace('"ess_threshold": 1.0', '"ess_threshold": null')
    assert header != entries["header"].item()
    np.savez(path, **entries | {"version": 1, "header": header})
    for _ in range(6):  # and so does the version 2 file that it becomes
        online = sx.OnlineFilter.load(path, SLOW)
        online.update(1.0)
        online.save(path)
    assert_same(
        online, sx.particle_filter(SLOW, [1.0] * 9, n_particles=40, ess_threshold=1.0, seed=3)
    )


@pytest.mark.exact_seeds
def test_a_version_2_file_carries_on_on_any_backend(backend):
    online = sx.OnlineFilter.load(VERSION_2, SLOW)
    for _ in range(4):
        online.update(1.0)
    with sx.use_backend("numpy"):
        expected = fed([1.0] * 9, SLOW)
    np.testing.assert_allclose(online.mean, expected.mean, atol=1e-5)
    assert online.ess == pytest.approx(expected.ess, rel=1e-5)


def test_a_damaged_shape_is_refused_before_it_is_allocated(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**13, 3)}
    )
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(tmp_path / "bad.npz", "w") as new:
        for name in old.namelist():
            new.writestr(name, header.getvalue() if name == "particles.npy" else old.read(name))
    with pytest.raises(sx.DataError, match=r"damaged.*too short for its shape"):
        sx.OnlineFilter.load(tmp_path / "bad.npz", THREE_D)


def test_a_private_file_stays_private_while_it_is_saved(tmp_path, monkeypatch):
    path, modes = tmp_path / ("n" * 250), []
    fed(Y[:1]).save(path)
    path.chmod(0o640)
    monkeypatch.setattr(os, "fsync", lambda descriptor: modes.append(os.fstat(descriptor).st_mode))
    fed(Y[:2]).save(path)
    assert list(map(stat.S_IMODE, [*modes, path.stat().st_mode])) == [0o600, 0o640]
    assert sx.OnlineFilter.load(path, THREE_D).n_steps == 2


def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with pytest.raises(OSError, match="a pipe"):
        fed(Y[:1]).save(path)
    assert path.is_fifo()
