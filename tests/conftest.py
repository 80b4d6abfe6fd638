import importlib.util
import os
from functools import partial

import array_api_strict
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import sqmc_xp as sx
from sqmc_xp.backends.gpu import cupy_backend
from sqmc_xp.qmc._streams import Stream
from tests.strict import strict_backend

if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("SQMC_XP_NUM_THREADS", "1")  # the workers already fill the cores

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")

# These stand in for a GPU: they refuse to mix with host arrays or to leave the standard.
array_api_strict.set_array_api_strict_flags(boolean_indexing=False, data_dependent_shapes=False)
for name, device in (("strict", "device1"), ("strict32", "no_float64")):
    sx.register_backend(name, partial(strict_backend, device))


def gpu_names():
    """Take in cupy wherever it has a device, so that a wrong kernel fails and is not skipped."""
    try:
        cupy_backend()
    except sx.BackendUnavailableError:
        return []
    return ["cupy"]


GPU = gpu_names()
DOUBLE = [(name, "float64") for name in ["numpy", "strict", *GPU]]
SINGLE = [(name, "float32") for name in ["numpy", "strict32", *GPU]]


@pytest.fixture(params=DOUBLE + SINGLE, ids="-".join)
def backend(request):
    """Run the test on every backend, in both precisions."""
    name, dtype = request.param
    with sx.use_backend(name, dtype=dtype) as selected:
        yield selected


CUDA_WHEELS = {"cupy": "CuPy", "numba_cuda": "numba-cuda"}


def pytest_addoption(parser):
    parser.addoption("--require-cuda", action="store_true", help="fail if a cuda test is skipped")
    parser.addoption("--shift-seeds", type=int, default=0, help="draw other numbers from each seed")


def pytest_configure(config):
    if shift := config.getoption("shift_seeds"):
        shift_seeds(shift)


def shift_seeds(shift):
    """Make each seed give other numbers, as another processor's rounding would.

    A series from `simulate` stays. It is the problem that a test poses, and rounding does not
    change it, as nothing in it is sorted or resampled.
    """
    make_stream, make_generator = Stream.__init__, np.random.default_rng

    def stream(self, backend, seed, purpose):
        is_data = purpose.startswith("simulated")
        make_stream(self, backend, seed, purpose if is_data else f"{purpose} {shift}")

    def generator(seed=None):
        return make_generator([seed, shift] if isinstance(seed, int) else seed)

    Stream.__init__, np.random.default_rng = stream, generator


def pytest_runtest_setup(item):
    if item.get_closest_marker("exact_seeds") and item.config.getoption("shift_seeds"):
        pytest.skip("compares bits with a file or a process whose seeds are not shifted")
    if item.get_closest_marker("cuda"):
        for module, wheel in CUDA_WHEELS.items():
            if importlib.util.find_spec(module) is None:
                pytest.skip(f"needs {wheel}: pip install --group cuda-checks")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.get_closest_marker("cuda") and item.config.getoption("require_cuda"):
        report.outcome, report.longrepr = "failed", f"a cuda test was skipped: {report.longrepr}"
    return report


def pytest_collection_modifyitems(config, items):
    """Keep tests marked `float64` or `float32` to that precision."""

    def is_wanted(item):
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        _, dtype = parameters.get("backend", (None, None))
        other = {"float64": "float32", "float32": "float64"}.get(dtype)
        return other is None or item.get_closest_marker(other) is None

    items[:] = filter(is_wanted, items)
