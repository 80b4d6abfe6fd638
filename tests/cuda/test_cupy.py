"""What is particular to the cupy backend: its card, its traffic and its refusals."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from sqmc_xp.backends import current, registry
from sqmc_xp.cli import main
from sqmc_xp.cli.laws import law_mismatch
from sqmc_xp.filtering.watch import Watch
from tests.examples import case
from tests.processes import run_python
from tests.scenarios import SCENARIOS, WAITING

pytestmark = [pytest.mark.cuda, pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")]


def test_check_passes(capsys):
    assert main(["check", "--backend", "cupy"]) == 0
    report = capsys.readouterr().out
    assert "Backend cupy, float32" in report
    assert "law Beta" in report


def test_the_sweep_would_refuse_cupys_own_inverse(monkeypatch):
    import cupyx.scipy.special

    with sx.use_backend("cupy") as backend:
        monkeypatch.setattr(backend._special, "betaincinv", cupyx.scipy.special.betaincinv)
        assert law_mismatch("Beta", 1001)


@pytest.mark.parametrize("name", [name for name in SCENARIOS if name not in WAITING])
def test_more_steps_make_no_more_waits(device, monkeypatch, name):
    def traffic(n_steps):
        device.traffic.clear()
        SCENARIOS[name](n_steps, 0)
        # To join over eight arrays, CuPy uploads their addresses. That needs no wait.
        return device.traffic["wait"], device.traffic["download"]

    monkeypatch.setattr(Watch, "judge", lambda *arguments: None)  # which depends on the draws
    with sx.use_backend("cupy"):
        traffic(3)
        assert traffic(3) == traffic(6)


def test_the_backend_keeps_its_card_when_another_becomes_current(device, tmp_path):
    import cupy

    model, y, _ = case("nile", 6)

    def work():
        run = sx.particle_filter(model, y, n_particles=50, seed=0)
        smoothed, paths = sx.smooth_marginals(run), sx.sample_paths(run, seed=0)
        online = sx.OnlineFilter(model, n_particles=50, seed=0)
        online.update(y[0])
        online.save(tmp_path / "filter.npz")
        online = sx.OnlineFilter.load(tmp_path / "filter.npz", model)
        arrays = [run.particles, run.weights, smoothed.weights, paths.paths, paths.weights]
        arrays += [online.particles, online.weights, sx.asarray([1.0, 2.0]), sx.asarray(3.0)]
        arrays += [sx.qmc.sobol(8, 2, seed=0), sx.qmc.hilbert_keys([[1, 2]], 2)]
        assert {array.device.id for array in arrays} == {0}
        values = [smoothed.quantile(0.3), paths.expect(lambda x: x * x), online.update(y[1]).mean]
        values += [pickle.loads(pickle.dumps(paths)).mean, sx.forecast(run, 2, seed=0).states.mean]
        values += [sx.plot.paths(paths, ax=Figure().subplots()).lines[0].get_ydata()]
        return values + list(map(sx.to_numpy, arrays))

    with sx.use_backend("cupy"):
        expected = work()
        with cupy.cuda.Device(1):
            np.testing.assert_equal(work(), expected)
            assert cupy.cuda.Device().id == 1
            with pytest.raises(ValueError, match="on card 0, but card 1 is current"):
                dist.Normal(0, 1).ppf([0.5])


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_algorithm_keeps_to_the_card(device, name):
    import cupy

    with sx.use_backend("cupy"), cupy.cuda.Device(1):
        found = SCENARIOS[name](3, 0)
    np.testing.assert_allclose(found[0], SCENARIOS[name](3, 0)[0], rtol=1e-9, atol=1e-11)


def test_a_card_can_be_chosen(device, monkeypatch):
    import cupy

    monkeypatch.setattr(registry, "_try_kernels", lambda backend: None)  # which card 0 has passed
    monkeypatch.setattr(current, "_default", None)
    with sx.use_backend("cupy", device=cupy.cuda.Device(1)) as backend:
        assert cupy.cuda.Device().id == 1
        run = sx.particle_filter(*case("nile", 3)[:2], n_particles=50, seed=0)
    assert (cupy.cuda.Device().id, sx.smooth_marginals(run).weights.device.id) == (0, 1)
    with cupy.cuda.Device(0):
        sx.set_backend("auto", device=1)
        assert (sx.get_backend(), cupy.cuda.Device().id) == (backend, 1)
    with pytest.raises(sx.BackendUnavailableError, match="no card 2"):
        sx.set_backend("cupy", device=2)


REFUSED = """
import sqmc_xp as sx
try:
    sx.set_backend("cupy")
except sx.BackendUnavailableError as error:
    print(error)
sx.set_backend("auto")
print(sx.get_backend().name)
"""


def test_a_card_that_is_too_old_is_refused_with_the_cure(device):
    printed = run_python("from tests import software_gpu; software_gpu.install((3, 5))" + REFUSED)
    assert "sm_35, too old" in printed
    assert printed.endswith('pip install ".[cuda12]".\nnumpy\n')


def test_so_is_a_numba_cuda_that_fails_to_import(device):
    breakage = """
import sys
from tests import software_gpu
software_gpu.install()
import numba.cuda
del numba.cuda.jit
"""
    printed = run_python(breakage + REFUSED)
    assert "numba-cuda fails to import (AttributeError" in printed
    assert printed.endswith('"numba-cuda>=0.30.4"\nnumpy\n')


def test_without_a_driver_the_error_says_so(device):
    assert run_python(REFUSED).startswith("No NVIDIA driver")


def test_a_second_process_compiles_nothing(device):
    code = """
from tests import software_gpu
software_gpu.install()
import sqmc_xp as sx
from sqmc_xp.backends.cuda import compiling
compiling.compile_kernel = None
sx.set_backend("cupy")
"""
    registry.resolve("cupy", "float64")
    run_python(code)
