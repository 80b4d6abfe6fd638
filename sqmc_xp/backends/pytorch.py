"""The torch backend. Importing this module imports PyTorch."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.backend import Backend
from sqmc_xp.errors import BackendUnavailableError

_SPECIAL = {name: getattr(torch.special, name) for name in ("gammaln", "erf", "erfinv", "log_ndtr")}
_SPECIAL["ndtr"] = lambda z: torch.erfc(z * -math.sqrt(0.5)) / 2  # its own loses the left tail
_NUMPY_DTYPES = {torch.float32: np.float32, torch.float64: np.float64}


def torch_backend(device: str | int | None = None) -> Backend:
    """Return the backend of a device, by default PyTorch's default one."""
    try:
        place = torch.empty(0, device=device).device
        torch.zeros(1, dtype=torch.float32, device=place).item()
    except (AssertionError, ImportError, RuntimeError) as error:  # by the kind of device
        cause = str(error).partition("\n")[0]
        raise BackendUnavailableError(f"PyTorch cannot use device {device!r}: {cause}") from error
    return _OnTheCpu(place) if place.type == "cpu" else OnAnyDevice(place)


class _Torch(Backend):
    def computing(self) -> AbstractContextManager[Any]:
        return torch.no_grad()  # type: ignore[no-any-return]

    def adopt(self, value: Any) -> Any:
        if not isinstance(value, torch.nn.Module):
            return value
        # In training mode, dropout draws random numbers and batch norm mixes the particles.
        return value.to(self.device, self.dtype).eval().requires_grad_(False)

    def owns(self, value: object) -> bool:
        return isinstance(value, torch.Tensor) and value.device == self.device  # or a Parameter

    def real(self, value: Any) -> Array:
        array = super().real(value)
        return array.detach() if array.requires_grad else array

    def upload(self, host: NDArray[Any]) -> Array:
        # A tensor cannot be read-only, nor have negative strides.
        is_shareable = host.flags.writeable and min(host.strides, default=0) >= 0
        return torch.asarray(host if is_shareable else np.array(host), device=self.device)


class OnAnyDevice(_Torch):
    """Runs the portable kernels."""

    def __init__(self, device: Any) -> None:
        super().__init__(torch, device, special=_implemented(_SPECIAL, device))
        if hasattr(module := getattr(torch, device.type, None), "mem_get_info"):
            self._free_device_memory = partial(_free_memory, module, device)
        if device.type != "cpu":
            self._synchronize = partial(torch.accelerator.synchronize, device)


def _implemented(functions: dict[str, Callable[[Array], Array]], device: Any) -> Any:
    """Return, as a namespace, those that the device has. SciPy computes the others."""
    found = SimpleNamespace()
    for name, function in functions.items():
        with suppress(NotImplementedError):
            function(torch.zeros(1, dtype=torch.float32, device=device))
            setattr(found, name, function)
    return found


def _free_memory(module: Any, device: Any) -> int:
    # What PyTorch holds but does not use is free to us, though not to the driver.
    cached = module.memory_reserved(device) - module.memory_allocated(device)
    return int(module.mem_get_info(device)[0] + cached)


class _OnTheCpu(_Torch):
    """Runs the numpy backend's compiled kernels and SciPy, on the tensors' own memory."""

    def __init__(self, device: Any) -> None:
        from sqmc_xp.backends import cpu  # numba is slow to import

        super().__init__(torch, device)
        kernels = cpu.FusedKernels(**cpu.KERNELS)
        self.kernels = _for_tensors(kernels)
        self.batch_kernels = _for_tensors(cpu.CpuBatchKernels(kernels))


def _for_tensors(kernels: object) -> Any:
    """Return each kernel and fused stage of a NumPy backend, by the same name."""
    names = (name for name in dir(kernels) if name[0] != "_")
    return SimpleNamespace(**{name: partial(_on_tensors, getattr(kernels, name)) for name in names})


def _on_tensors(kernel: Callable[..., Any], *arguments: Any) -> Any:
    return _as_tensor(kernel(*map(_as_numpy, arguments)))


def _as_numpy(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return (value.detach() if value.requires_grad else value).numpy()
    if isinstance(value, tuple):
        return _mapped(_as_numpy, value)
    if callable(value):  # a resampling scheme, which works on tensors
        return lambda *arguments: _as_numpy(value(*map(_as_tensor, arguments)))
    return _NUMPY_DTYPES[value] if isinstance(value, torch.dtype) else value


def _as_tensor(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return torch.from_numpy(np.asarray(value))
    return _mapped(_as_tensor, value) if isinstance(value, tuple) else value


def _mapped(function: Callable[[Any], Any], values: tuple[Any, ...]) -> Any:
    return getattr(values, "_make", tuple)(map(function, values))
