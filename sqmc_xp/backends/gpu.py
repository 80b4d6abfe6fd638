"""The cupy backend, and what to tell someone whose machine cannot run it."""

import importlib.util
import os
from types import SimpleNamespace
from typing import Any

import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.backend import Backend
from sqmc_xp.errors import BackendUnavailableError

_INSTALL = (
    "Install sqmc_xp with its extra cuda12 or cuda13, whichever CUDA version nvidia-smi shows: "
    'in its folder, pip install ".[cuda13]".'
)


def cupy_backend(device: str | int | None = None) -> Backend:
    """Return the backend of a card, by default CuPy's current one."""
    if isinstance(device, str):
        raise TypeError(f"device must be a card's number or a cupy.cuda.Device, got {device!r}")
    cupy = _import_cupy()
    _require_device(cupy.cuda.runtime, device)
    _require_compiler()
    try:
        with cupy.cuda.Device(device) as card:
            _require_recent_card(cupy, card)
            cupy.zeros(1)
            return _CuPy(cupy, card)
    except BackendUnavailableError:
        raise
    except Exception as error:  # CuPy's errors have no common base
        raise BackendUnavailableError(
            f"The GPU cannot be used ({error}). See in nvidia-smi whether it is full or held by "
            "another process, and choose another with device= or CUDA_VISIBLE_DEVICES."
        ) from error


class _CuPy(Backend):
    def __init__(self, cupy: Any, card: Any) -> None:
        import array_api_compat.cupy
        import cupyx.scipy.special

        cuda = _import_kernels()
        special = SimpleNamespace(**vars(cupyx.scipy.special) | cuda.SPECIAL)
        super().__init__(array_api_compat.cupy, card, special=special)
        self.kernels = cuda.FusedKernels(**cuda.KERNELS)
        self.batch_kernels = cuda.FusedBatchKernels(self.kernels)
        self._cupy, self._free_device_memory = cupy, self._free_on_card

    def describe_device(self) -> str:
        runtime = self._cupy.cuda.runtime
        card = runtime.getDeviceProperties(self.device.id)
        return (
            f"{card['name'].decode()} (sm_{card['major']}{card['minor']}, "
            f"{card['totalGlobalMem'] / 2**30:.0f} GiB, driver API {runtime.driverGetVersion()})"
        )

    def on_device(self) -> Any:
        return self._cupy.cuda.Device(self.device.id)  # a new one, as threads cannot share it

    def make_current(self) -> None:
        self.device.use()

    def owns(self, value: object) -> bool:
        return type(value) is self._array_type and value.data.device_id == self.device.id  # type: ignore[attr-defined]

    def real(self, value: Any) -> Array:
        # Every algorithm makes the card current, but a law that a user calls cannot afford to.
        if (current := self._cupy.cuda.runtime.getDevice()) != self.device.id:
            raise ValueError(
                f"the backend is on card {self.device.id}, but card {current} is current in CuPy. "
                "Make this call inside `with sx.get_backend().device:`."
            )
        return super().real(value)

    def upload(self, host: Any) -> Array:
        with self.on_device():
            return super().upload(host)

    def synchronize(self) -> None:
        with self.on_device():
            self._cupy.cuda.get_current_stream().synchronize()

    def _free_on_card(self) -> int:
        # What CuPy's pool holds but does not use is free to us, though not to the driver.
        with self.on_device():
            pool = self._cupy.get_default_memory_pool()
            return int(self._cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes())


def _import_kernels() -> Any:
    try:
        return importlib.import_module("sqmc_xp.backends.cuda")
    except Exception as error:  # numba-cuda 0.30.3 raises AttributeError beside numba 0.68
        raise BackendUnavailableError(
            f"numba-cuda fails to import ({type(error).__name__}: {error}). It may be too old "
            'for this numba. Run: pip install --upgrade "numba-cuda>=0.30.4"'
        ) from error


def _require_recent_card(cupy: Any, card: Any) -> None:
    oldest, own = min(cupy.cuda.nvrtc.getSupportedArchs()), int(card.compute_capability)
    if own < oldest:
        raise BackendUnavailableError(
            f"The card is an sm_{own}, too old for the installed compiler, which starts at "
            f"sm_{oldest}. CUDA 12 serves sm_50 and up, also under a newer driver: in a new "
            'environment, pip install ".[cuda12]".'
        )


def _import_cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        absent = error.name == "cupy"
        problem = "CuPy is not installed." if absent else f"CuPy fails to import ({error})."
        raise BackendUnavailableError(f"{problem} {_INSTALL}") from error
    return cupy


def _require_device(runtime: Any, device: int | None) -> None:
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
    if device is not None and not 0 <= device < count:
        raise BackendUnavailableError(f"There is no card {device}: CUDA has 0 to {count - 1}.")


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
