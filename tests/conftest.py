import importlib.util
import os
from functools import partial

import array_api_strict
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import sqmc_xp as sx
from sqmc_xp.backends.gpu import cupy_backend
from sqmc_xp.qmc import _streams
from tests import software_gpu
from tests.strict import strict_backend

if "PYTEST_XDIST_WORKER" in os.environ:
    for variable in ("SQMC_XP_NUM_THREADS", "OMP_NUM_THREADS"):  # the second is PyTorch's
        os.environ.setdefault(variable, "1")  # the workers already fill the cores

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


def gpu():
    """Return "card", the software GPU if there is no driver, or None.

    A card is taken wherever CuPy has one, so that a wrong kernel fails and is not skipped.
    """
    if software_gpu.lack() is None and not software_gpu.has_real_driver():
        return software_gpu.install()
    try:
        cupy_backend()
    except sx.BackendUnavailableError:
        return None
    return "card"


GPU = gpu()
SOFTWARE_GPU = None if GPU == "card" else GPU
# By marker: whether its tests can run, and what they need.
EXTRAS = {
    "cuda": (GPU is not None, software_gpu.lack() or "a working GPU, or no NVIDIA driver"),
    "torch": (bool(importlib.util.find_spec("torch")), 'PyTorch (pip install ".[torch]")'),
    "jax": (bool(importlib.util.find_spec("jax")), "JAX (pip install jax)"),
}
BACKENDS = [
    pytest.param(
        (name, dtype), id=f"{name}-{dtype}", marks=[getattr(pytest.mark, m) for m in marks]
    )
    for dtype, strict in (("float64", "strict"), ("float32", "strict32"))
    for name, *marks in (["numpy"], [strict], ["cupy", "cuda"], ["torch", "torch"])
    if all(EXTRAS[mark][0] for mark in marks)
]


@pytest.fixture(params=BACKENDS)
def backend(request):
    """Run the test on every backend, in both precisions."""
    name, dtype = request.param
    with sx.use_backend(name, dtype=dtype) as selected:
        yield selected


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Fail a test in which a kernel made a fault, which is the cause of any other failure."""
    try:
        return (yield)
    finally:
        if SOFTWARE_GPU:
            SOFTWARE_GPU.raise_faults()


def pytest_addoption(parser):
    parser.addoption(
        "--require-backends", action="store_true", help="fail if CuPy, PyTorch or JAX is left out"
    )
    parser.addoption("--shift-seeds", type=int, default=0, help="draw other numbers from each seed")


def pytest_configure(config):
    lacks = [need for is_there, need in EXTRAS.values() if not is_there]
    if lacks and config.getoption("require_backends"):
        raise pytest.UsageError(f"--require-backends needs {'; '.join(lacks)}")
    if shift := config.getoption("shift_seeds"):
        shift_seeds(shift)


def shift_seeds(shift):
    """Make each seed give other numbers, as another processor's rounding would.

    A series from `simulate` stays. It is the problem that a test poses, and rounding does not
    change it, as nothing in it is sorted or resampled.
    """
    make_root, make_generator = _streams._root, np.random.default_rng

    def root(seed, purpose):
        is_data = purpose.startswith("simulated")
        return make_root(seed, purpose if is_data else f"{purpose} {shift}")

    def generator(seed=None):
        return make_generator([seed, shift] if isinstance(seed, int) else seed)

    _streams._root, np.random.default_rng = root, generator


def pytest_runtest_setup(item):
    if item.get_closest_marker("exact_seeds") and item.config.getoption("shift_seeds"):
        pytest.skip("compares bits with a file or a process whose seeds are not shifted")
    for marker, (is_there, need) in EXTRAS.items():
        if item.get_closest_marker(marker) and not is_there:
            pytest.skip(f"needs {need}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    is_required = item.config.getoption("require_backends")
    if report.skipped and is_required and any(map(item.get_closest_marker, EXTRAS)):
        report.outcome, report.longrepr = (
            "failed",
            f"a required test was skipped: {report.longrepr}",
        )
    return report


def pytest_collection_modifyitems(config, items):
    """Keep tests marked `float64` or `float32` to that precision."""

    def is_wanted(item):
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        _, dtype = parameters.get("backend", (None, None))
        other = {"float64": "float32", "float32": "float64"}.get(dtype)
        return other is None or item.get_closest_marker(other) is None

    items[:] = filter(is_wanted, items)
