"""The cupy backend, and what to tell someone whose machine cannot run it."""

import importlib.util
import os
import sys
from functools import partial
from typing import Any

import numpy as np

from sqmc_xp.backends.backend import Backend
from sqmc_xp.backends.kernels import Kernels
from sqmc_xp.backends.portable import gaussian
from sqmc_xp.errors import BackendUnavailableError

_INSTALL = (
    "Install sqmc_xp with its extra cuda12 or cuda13, whichever CUDA version nvidia-smi shows: "
    'in its folder, pip install ".[cuda13]".'
)


def cupy_backend() -> Backend:
    """Return the backend of CuPy's current device."""
    cupy = _import_cupy()
    _require_device(cupy.cuda.runtime)
    _require_compiler()
    import array_api_compat.cupy
    import cupyx.scipy.special

    from sqmc_xp.backends import cuda

    def free_memory() -> int:
        # What CuPy's pool holds but does not use is free to us, though not to the driver.
        return int(cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes())

    quantile = partial(gaussian.ppf, quantile=cupyx.scipy.special.ndtri)
    try:
        cupy.zeros(1)
        backend = Backend(
            array_api_compat.cupy,
            cupy.cuda.Device(),
            special=cupyx.scipy.special,
            free_memory=free_memory,
            synchronize=lambda: cupy.cuda.get_current_stream().synchronize(),
        )
        backend.kernels = Kernels(**cuda.KERNELS, gaussian_ppf=quantile)
        return backend
    except (RuntimeError, MemoryError) as error:  # CuPy's errors derive from these
        raise BackendUnavailableError(
            f"The GPU cannot be used ({error}). See in nvidia-smi whether it is full or held by "
            "another process, and choose another with CUDA_VISIBLE_DEVICES."
        ) from error


def describe_device(backend: Backend) -> str:
    """Name the device that `backend` computes on."""
    cupy = sys.modules.get("cupy")
    if cupy is None or not isinstance(backend.device, cupy.cuda.Device):
        return str(backend.device)
    runtime = cupy.cuda.runtime
    card = runtime.getDeviceProperties(backend.device.id)
    return (
        f"{card['name'].decode()} (sm_{card['major']}{card['minor']}, "
        f"{card['totalGlobalMem'] / 2**30:.0f} GiB, driver API {runtime.driverGetVersion()})"
    )


def _import_cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        absent = error.name == "cupy"
        problem = "CuPy is not installed." if absent else f"CuPy fails to import ({error})."
        raise BackendUnavailableError(f"{problem} {_INSTALL}") from error
    return cupy


def _require_device(runtime: Any) -> None:
    # Without a driver CuPy complains of an *old* one, so ask for the version first.
    driver = runtime.driverGetVersion()
    if driver == 0:
        raise BackendUnavailableError(
            "No NVIDIA driver was found. Install one and check that nvidia-smi runs (in Docker, "
            "pass --gpus all), or use set_backend('auto') to fall back to the CPU."
        )
    try:
        count = runtime.getDeviceCount()
    except runtime.CUDARuntimeError as error:
        if "InsufficientDriver" in str(error):
            raise BackendUnavailableError(
                f"The NVIDIA driver supports CUDA {driver // 1000}, which is too old for this "
                "CuPy. Update the driver, or install sqmc_xp with its extra cuda12."
            ) from error
        if "NoDevice" not in str(error):
            raise BackendUnavailableError(
                f"CUDA does not start ({error}). Check that nvidia-smi runs."
            ) from error
        count = 0
    if count == 0:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        raise BackendUnavailableError(
            "There is an NVIDIA driver, but no CUDA device. Check that nvidia-smi lists one, "
            f"and that CUDA_VISIBLE_DEVICES (now {visible!r}) does not hide it."
        )


def _require_compiler() -> None:
    # numba has a deprecated CUDA target of its own, so `from numba import cuda` proves nothing.
    if importlib.util.find_spec("numba_cuda") is None:
        raise BackendUnavailableError(f"numba-cuda is not installed. {_INSTALL}")
    import numba_cuda

    release = tuple(map(int, numba_cuda.__version__.split(".")[:2]))
    if release <= (0, 30) and np.lib.NumpyVersion(np.__version__) >= "2.5.0rc1":
        raise BackendUnavailableError(
            f"NumPy {np.__version__} is too new for numba-cuda {numba_cuda.__version__}, which "
            'then compiles nothing. Run: pip install "numpy<2.5"'
        )
