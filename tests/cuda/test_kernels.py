"""The CUDA kernels: run with their threads in either order, and compiled for several cards."""

import inspect
import sys
import types
from unittest.mock import Mock

import numpy as np
import pytest

import sqmc_xp as sx
from sqmc_xp.backends.registry import resolve
from sqmc_xp.backends.trials import mismatch
from tests import plain
from tests.cuda.compiling import ARCHITECTURES, assemble, loaded_ptx, recorded
from tests.examples import Autoregression, Guided, case
from tests.software_gpu.device import DeviceFault

pytestmark = pytest.mark.cuda
DTYPES = ["float64", "float32"]
BACKWARD = ["gaussian_sums", "gaussian_draws", "block_sums", "block_draws"]
IN_DOUBLE = ["count_ppf", "count_logpdf", "mixture_ppf"]
OVERRIDES = ["sobol", "uniforms", "strata", "hilbert_keys", "gaussian_log_totals"]
OVERRIDES += ["gaussian_ppf", "gaussian_logpdf", "summarise", "grid_spread", "grid_read"]
OVERRIDES += BACKWARD + IN_DOUBLE
IN_SEGMENTS = ["select", "live_particles", "weigh", "reweigh", "frame"]
STAGES = [*IN_SEGMENTS, "whiten", "place_paths"]


def faults(device, kernel, dtype, sizes=(1, 7, 300), **options):
    found = []
    for device.reversed in (False, True):
        found += [mismatch(resolve("cupy", dtype), kernel, n, **options) for n in sizes]
    return list(filter(None, found))


def assert_fits(ptx, architecture):
    resources = assemble(ptx, architecture)
    assert resources.spilled_bytes == resources.stack_bytes == 0
    assert 0 < resources.registers <= 128


def uses_doubles(launched):
    return any(".f64" in loaded_ptx(*each) for each in launched)


@pytest.fixture(autouse=True)
def _selected_before_any_patch():
    for dtype in DTYPES:
        resolve("cupy", dtype)


@pytest.fixture
def long_segments(monkeypatch):
    """Lay out a small problem as a large one is, with several tiles to a segment."""
    from sqmc_xp.backends.cuda import backward

    monkeypatch.setattr(backward, "FULL_GRID", 2)
    monkeypatch.setattr(backward, "DRAW_SEGMENTS", 2)


def test_every_override_is_tested():
    from sqmc_xp.backends import cuda

    assert set(cuda.KERNELS) == set(OVERRIDES)


@pytest.mark.parametrize("kernel", OVERRIDES + STAGES)
@pytest.mark.parametrize("dtype", DTYPES)
def test_it_matches_numpy_and_assembles_without_spills(device, kernel, dtype):
    with recorded() as launched:
        assert faults(device, kernel, dtype) == []
    assert launched
    if dtype == "float32" and kernel not in IN_DOUBLE:
        assert not uses_doubles(launched)
    for each in launched:
        assert_fits(loaded_ptx(*each), 80)


def test_they_assemble_for_newer_cards(device):
    with recorded() as launched:
        for kernel in OVERRIDES + STAGES:
            mismatch(resolve("cupy", "float64"), kernel, 7, first_only=True)
    for each in launched:
        for architecture in ARCHITECTURES[1:]:
            assert_fits(loaded_ptx(*each), architecture)


@pytest.mark.parametrize("stage", IN_SEGMENTS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_cloud_in_many_segments(device, short_segments, stage, dtype):
    assert faults(device, stage, dtype, sizes=[131, 300]) == []


@pytest.mark.parametrize("n", [2**11, 2**11 + 1])
@pytest.mark.parametrize("model", [Autoregression, Guided])
def test_a_batch_is_numpys_on_either_side_of_one_block(device, n, model):
    def estimates():
        y, params = case("autoregression", 6).y, {"noise": [0.2, 1.0, 30.0]}
        return plain.log_likelihoods(model, y, params, n_particles=n, ess_threshold=0.8, seed=0)

    with sx.use_backend("cupy"):
        found = estimates()
    np.testing.assert_allclose(found, estimates(), rtol=1e-9)


def test_a_kernel_is_compiled_once_unless_its_file_is_damaged(device, monkeypatch, tmp_path):
    from sqmc_xp.backends.cuda import compiling, points

    def machine_code(dtype="d"):
        return compiling.machine_code(points.uniforms_kernel, (("q1A", "Q"), f"{dtype}3A"), "80")

    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiling, "compile_kernel", spy := Mock(wraps=compiling.compile_kernel))
    assert machine_code() == machine_code()
    assert spy.call_count == 1
    (path,) = tmp_path.glob("*/*")
    path.write_bytes(path.read_bytes()[:-9])
    assert machine_code() != machine_code("f")
    assert spy.call_count == 3
    monkeypatch.setenv("CUPY_CACHE_DIR", str(path))  # where no folder can be made
    assert machine_code().code


@pytest.mark.parametrize("kernel", BACKWARD)
@pytest.mark.parametrize("dtype", DTYPES)
def test_segments_of_several_tiles(device, long_segments, kernel, dtype):
    assert faults(device, kernel, dtype, sizes=[1100], first_only=True) == []


@pytest.mark.parametrize("kernel", ["sobol", "uniforms", "strata"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_points_are_the_cpus_bit_for_bit_in_a_strided_grid(monkeypatch, kernel, dtype):
    from sqmc_xp.backends.cuda import launching

    monkeypatch.setattr(launching, "_MOST_BLOCKS", 2)

    def points(name):
        with sx.use_backend(name, dtype=dtype) as backend:
            if kernel == "sobol":
                return sx.qmc.sobol(1001, 4, seed=5)
            arguments = (3, 2**64 - 5) if kernel == "uniforms" else (2**64 - 5, False)
            return getattr(backend.kernels, kernel)(1001, *arguments, backend.full(0, 0.0))

    np.testing.assert_array_equal(points("cupy").get(), points("numpy"), strict=True)


@pytest.mark.parametrize("by_target", [True, False])
@pytest.mark.parametrize(("d", "n_factors"), [(31, 0), (15, 15), (6, 21)])
def test_the_widest_fused_kernels_fit_a_block(device, d, n_factors, by_target):
    from sqmc_xp.backends.cuda import log_sums

    side = ("d2A", "d2A", "d1A")
    kernel = log_sums.gaussian_kernel(d, n_factors, by_target)
    resources = assemble(loaded_ptx(kernel, (side, side, "q", "q", "d2C")), 80)
    assert resources.shared_bytes <= 48 * 1024
    assert resources.spilled_bytes == resources.stack_bytes == 0


@pytest.mark.parametrize(
    ("n_owners", "n_others"),
    [(2**12, 2**12), (2**18, 2**18), (1, 2**17), (16, 2**18), (5000, 5000)],
)
def test_the_grid_fills_a_large_card(n_owners, n_others):
    from sqmc_xp.backends.cuda.backward import Layout

    groups, segments = Layout.plan(n_owners, n_others).grid
    assert groups * segments >= 2000  # an H100 holds 132 x 16 blocks of this size
    assert segments < 2**16


def plant(monkeypatch, old, new):
    """Replace the module of backward kernels by a copy with one fault in its source."""
    from sqmc_xp.backends.cuda import backward, compiling, log_sums

    source = inspect.getsource(log_sums)
    assert source.count(old) == 1
    faulty = types.ModuleType("faulty_log_sums")
    monkeypatch.setitem(sys.modules, faulty.__name__, faulty)
    exec(source.replace(old, new), vars(faulty))
    monkeypatch.setattr(backward, "log_sums", faulty)
    # Machine code is kept by the digest of the files, which do not have the fault.
    toolchain = [*compiling._toolchain(), old, new]
    monkeypatch.setattr(compiling, "_toolchain", lambda: toolchain)


@pytest.mark.parametrize("barrier", ["the tile is full", "the tile has been read", "each round"])
def test_a_missing_barrier_is_caught(device, long_segments, monkeypatch, barrier):
    plant(monkeypatch, f"cuda.syncthreads()  # {barrier}", "pass  #")
    assert faults(device, "gaussian_draws", "float64", sizes=[7, 1100], first_only=True)


def test_an_uncast_constant_is_caught(device, monkeypatch):
    plant(monkeypatch, "real(-0.5) * squares", "-0.5 * squares")
    with recorded() as launched:
        assert faults(device, "gaussian_draws", "float32", sizes=[7], first_only=True) == []
    assert uses_doubles(launched)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (
            "if start + thread < stop:",
            "if start + thread <= stop:",
        ),  # what is read there is never used
        ("tile[rows - 1, thread] =", "tile[rows - 1, thread + 1] ="),
    ],
)
def test_an_index_past_the_end_is_caught(device, long_segments, monkeypatch, old, new):
    plant(monkeypatch, old, new)
    faults(device, "gaussian_log_totals", "float64", sizes=[300], first_only=True)
    with pytest.raises(DeviceFault, match=r"gaussian.* out of bounds"):
        device.raise_faults()
