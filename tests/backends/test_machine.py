"""Limits on a process, an upgrade under a cache, and Ctrl-C."""

import shutil
import sys

import numpy as np
import pytest

import sqmc_xp as sx
from sqmc_xp.backends import limits
from sqmc_xp.backends.cpu import backward, threads
from sqmc_xp.backends.kernels import Kernels
from sqmc_xp.backends.portable.backward import GaussianSources
from tests.examples import NILE
from tests.processes import ROOT, run_python

MB = 2**20
CONTAINERS = {
    "version 2": {
        "membership": "0::/job/step",
        "job/memory.max": 300 * MB,
        "job/memory.current": 250 * MB,
        "job/memory.stat": f"anon 5\ninactive_file {50 * MB}",
        "job/cpu.max": "50000 100000",
        "job/step/memory.max": "max",
        "job/step/cpu.max": "max 100000",
    },
    "version 1, seen from inside": {
        "membership": "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc",
        "memory/memory.limit_in_bytes": 300 * MB,
        "memory/memory.usage_in_bytes": 250 * MB,
        "memory/memory.stat": f"inactive_file 7\ntotal_inactive_file {50 * MB}",
        "cpu/cpu.cfs_quota_us": 50000,
        "cpu/cpu.cfs_period_us": 100000,
    },
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_containers_quotas_hold(name, tmp_path, monkeypatch):
    for file, content in CONTAINERS[name].items():
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).write_text(f"{content}\n")
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_memory_limits", limits._memory_limits.__wrapped__)
    for variable in ("SQMC_XP", "NUMBA", "OMP"):
        monkeypatch.delenv(f"{variable}_NUM_THREADS", raising=False)
    assert sx.get_backend().free_memory() == 100 * MB
    assert threads.thread_count.__wrapped__() == 1
    with pytest.raises(ValueError, match=r"0.10 GB is free"):
        sx.particle_filter(NILE, np.zeros(300), n_particles=2**16, history="all")


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
@pytest.mark.parametrize(("limit", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_a_process_within_its_own_limit_takes_checkpoints(limit, used):
    code = f"""
import resource, numpy, psutil, sqmc_xp as sx
model, y = sx.models.ThetaLogistic(), numpy.zeros(300)
sx.particle_filter(model, y[:3], n_particles=2**16)
most = psutil.Process().memory_info().{used} + 150 * 2**20
resource.setrlimit(resource.{limit}, (most, most))
print(sx.particle_filter(model, y, n_particles=2**16, seed=0))
"""
    assert "history='checkpoints'" in run_python(code)


def test_the_cache_follows_a_change_to_a_helpers_file(tmp_path):
    package = tmp_path / "sqmc_xp"
    shutil.copytree(ROOT / "sqmc_xp", package, ignore=shutil.ignore_patterns("__pycache__"))
    code = f"""
import sys; sys.path.insert(0, {str(tmp_path)!r})
import numpy
from sqmc_xp.backends.cpu.points import _uniforms, uniforms
print(uniforms(1, 1, 5, numpy.zeros(0)).item(), len(_uniforms.stats.cache_hits))
"""
    first, again = (run_python(code).split() for _ in range(2))
    assert again == [first[0], "1"]
    with (package / "backends/portable/points.py").open("a") as file:
        file.write("MIX_A += 2\n")
    assert run_python(code).split()[0] != first[0]


@pytest.mark.parametrize("kernel", ["gaussian_sums", "gaussian_draws", "gaussian_log_totals"])
def test_a_dense_step_comes_back_to_python_for_ctrl_c(kernel, monkeypatch):
    rng, calls, over_chunks = np.random.default_rng(0), [], backward.over_chunks
    sources = GaussianSources(rng.normal(size=(96, 2)), rng.normal(size=96))
    arguments = [sources, rng.normal(size=(50, 2)), rng.random(50)][: 3 - ("totals" in kernel)]
    monkeypatch.setattr(backward, "_NUMBERS_PER_BATCH", 7 * 3 * 96)
    monkeypatch.setattr(backward, "over_chunks", lambda *a: calls.append(over_chunks(*a)))
    expected = getattr(Kernels(), kernel)(*arguments)
    np.testing.assert_allclose(getattr(backward, kernel)(*arguments), expected, rtol=1e-10)
    assert len(calls) == 8
