"""Selecting cupy on machines that lack something, played by stand-ins for the libraries."""

import importlib.machinery
import sys
import types

import numpy as np
import pytest

import sqmc_xp as sx
from sqmc_xp.backends import current, gpu, registry
from sqmc_xp.backends.kernels import Kernels
from tests import conftest


class CUDARuntimeError(RuntimeError):
    pass


def fake_machine(monkeypatch, driver=13000, devices=1, numba_cuda="0.30.4", numpy="2.4.0"):
    def count_devices():
        if isinstance(devices, str):
            raise CUDARuntimeError(devices)
        return devices

    runtime = types.SimpleNamespace(
        driverGetVersion=lambda: driver,
        getDeviceCount=count_devices,
        CUDARuntimeError=CUDARuntimeError,
    )
    cupy = types.SimpleNamespace(cuda=types.SimpleNamespace(runtime=runtime))
    spec = importlib.machinery.ModuleSpec("numba_cuda", None)
    compiler = numba_cuda and types.SimpleNamespace(__version__=numba_cuda, __spec__=spec)
    monkeypatch.setitem(sys.modules, "cupy", None if driver is None else cupy)
    monkeypatch.setitem(sys.modules, "numba_cuda", compiler)
    monkeypatch.setattr(gpu, "np", types.SimpleNamespace(__version__=numpy, lib=np.lib))


@pytest.fixture(autouse=True)
def _private_registry(monkeypatch):
    kept = {key: backend for key, backend in registry._instances.items() if key[0] != "cupy"}
    monkeypatch.setattr(registry, "_instances", kept)
    # The real PyTorch cannot be imported while stand-ins are among the modules.
    monkeypatch.setitem(registry._factories, "torch", lambda: sx.Backend(np))
    monkeypatch.setattr(current, "_default", registry.resolve("strict", "float64"))


@pytest.mark.parametrize(
    ("machine", "words"),
    [
        ({"driver": None}, r"CuPy is not installed.*cuda13"),
        ({"driver": 0}, "No NVIDIA driver.*nvidia-smi"),
        ({"driver": 12040, "devices": "cudaErrorInsufficientDriver"}, "too old.*cuda12"),
        ({"devices": "cudaErrorNoDevice: none"}, "no CUDA device.*CUDA_VISIBLE_DEVICES"),
        ({"devices": 0}, "no CUDA device"),
        ({"devices": "cudaErrorUnknown"}, "does not start.*cudaErrorUnknown"),
        ({"numba_cuda": None}, "numba-cuda is not installed.*cuda13"),
        ({"numpy": "2.5.1"}, 'too new.*pip install "numpy<2.5"'),
    ],
)
def test_each_lack_has_its_own_error_and_auto_falls_back(monkeypatch, machine, words):
    fake_machine(monkeypatch, **machine)
    with pytest.raises(sx.BackendUnavailableError, match=words):
        sx.set_backend("cupy")
    assert sx.get_backend().name == "strict"
    assert "cupy" not in sx.available_backends()
    sx.set_backend("auto", dtype="float32")
    assert (sx.get_backend().name, sx.get_backend().dtype) == ("numpy", np.float32)


def test_a_working_device_is_taken_by_auto_and_by_the_test_fixture(monkeypatch):
    monkeypatch.setitem(registry._factories, "cupy", lambda: sx.Backend(np))
    monkeypatch.setattr(conftest, "cupy_backend", lambda: sx.Backend(np))
    monkeypatch.setattr(conftest.software_gpu, "has_real_driver", lambda: True)
    sx.set_backend("auto")
    assert sx.get_backend().name == "cupy"
    assert conftest.gpu() == "card"


@pytest.mark.parametrize(
    ("kernel", "words"),
    [(lambda *a: Kernels().gaussian_sums(*a) * 1.01, "wrong results"), (lambda: 0, "TypeError")],
)
def test_a_device_with_a_faulty_kernel_is_refused(monkeypatch, kernel, words):
    faulty = sx.Backend(np, kernels={"gaussian_sums": kernel})
    monkeypatch.setitem(registry._factories, "cupy", lambda: faulty)
    with pytest.raises(sx.BackendUnavailableError, match=words):
        sx.set_backend("cupy")
    assert sx.get_backend().name == "strict"
    with pytest.warns(RuntimeWarning, match="Using the CPU.*gaussian_sums"):
        sx.set_backend("auto")
    assert sx.get_backend().name == "numpy"


def test_blocks_are_sized_to_the_free_memory():
    sizes = [sx.Backend(np, free_memory=lambda n=n: n).block_size() for n in (2**30, 2**33)]
    assert sizes == [2**22, 2**25]
