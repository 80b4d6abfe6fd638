"""Which backends there are, and how each is made and checked on first use."""

import copyreg
import importlib.util
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import entry_points
from typing import Any, TypeAlias

import numpy as np

from sqmc_xp import _arguments
from sqmc_xp.backends.backend import Backend
from sqmc_xp.backends.gpu import cupy_backend
from sqmc_xp.backends.trials import TRIALS, mismatch
from sqmc_xp.errors import BackendUnavailableError

Device: TypeAlias = str | int | None


class UnsupportedDtype(BackendUnavailableError):
    """The backend works, but not in this precision."""


class FailedTrial(BackendUnavailableError):
    """A GPU is there, but a kernel does not run correctly on it."""

    backend: Backend


def _numpy_backend(device: Device = None) -> Backend:
    if device not in (None, "cpu"):
        raise ValueError(f"device must be 'cpu' or None for the numpy backend, got {device!r}")
    from sqmc_xp.backends import cpu  # numba is slow to import

    backend = Backend(np)
    backend.kernels = cpu.FusedKernels(**cpu.KERNELS)
    backend.batch_kernels = cpu.CpuBatchKernels(backend.kernels)
    return backend


def _torch_backend(device: Device = None) -> Backend:
    if importlib.util.find_spec("torch") is None:
        raise BackendUnavailableError(
            "PyTorch is not installed. Install the build for your machine, or sqmc_xp with its "
            'extra torch: in its folder, pip install ".[torch]".'
        )
    from sqmc_xp.backends.pytorch import torch_backend

    return torch_backend(device)


_factories: dict[str, Callable[..., Backend]] = {"numpy": _numpy_backend, "cupy": cupy_backend}
_RESERVED = (*_factories, "auto")
_BUILT_IN = (*_factories.values(), _torch_backend)  # which take a device
_instances: dict[tuple[str, str, Device], Backend] = {}
_lock = threading.RLock()


def register_backend(name: str, factory: Callable[[], Backend]) -> None:
    """Make a backend selectable by name.

    A package can do the same through an entry point in the group ``sqmc_xp.backends``.

    Parameters
    ----------
    name : str
        Any name but ``"numpy"``, ``"cupy"`` and ``"auto"``. An earlier backend of this name
        is replaced.
    factory : callable
        Takes no arguments and returns a `Backend`. It is called on first use, and may raise
        `BackendUnavailableError`.
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, got {name!r}")
    if name in _RESERVED:
        raise ValueError(f"name {name!r} is reserved; choose another")
    if not callable(factory):
        raise TypeError("factory must be a function that returns a Backend, as in lambda: backend")
    with _lock:
        _factories[name] = factory
        for selection in [each for each in _instances if each[0] == name]:
            del _instances[selection]


def registered_factory(name: str) -> Callable[[], Backend] | None:
    """Return what `register_backend` was given for this name, if anything."""
    return None if name in _RESERVED else _factories.get(name)


def available_backends() -> list[str]:
    """Return the names of the backends that work on this machine."""
    working = []
    for name in _all_factories():
        with suppress(BackendUnavailableError):
            working.append(resolve(name, "float32").name)
    return working


def resolve(name: str, dtype: Any, device: Any = None, *, source: str = "backend name") -> Backend:
    """Return the backend of this name, dtype and device, which is created on first use.

    An error calls the name by its `source`.
    """
    dtype_name = _arguments.choice("dtype", _dtype_name(dtype), ("float64", "float32"))
    if name == "auto":
        try:
            return resolve("cupy", dtype_name, device)
        except BackendUnavailableError as error:
            if isinstance(error, FailedTrial):
                warnings.warn(f"Using the CPU. {error}", RuntimeWarning, stacklevel=3)
            return resolve("numpy", dtype_name)
    with _lock:
        if (selection := (name, dtype_name, _plain(device))) not in _instances:
            factories = _factories if name in _factories else _all_factories()
            _arguments.choice(source, name, [*factories, "auto"])
            _instances[selection] = _create(factories[name], *selection)
        return _instances[selection]


def _dtype_name(dtype: Any) -> Any:
    if isinstance(dtype, np.dtype) or type(dtype).__module__ == "torch":
        return str(dtype).removeprefix("torch.")
    return getattr(dtype, "__name__", dtype)


def _plain(device: Any) -> Device:
    """Return a library's own object for a device as its number or its name."""
    if device is None or isinstance(device, str):
        return device
    return int(device) if hasattr(device, "__int__") else str(device)


def _create(factory: Callable[..., Backend], name: str, dtype_name: str, device: Device) -> Backend:
    if device is not None and factory not in _BUILT_IN:
        raise ValueError(f"backend {name!r} takes no device=: its factory chooses the device")
    try:
        backend = factory() if device is None else factory(device)
    except ImportError as error:
        raise BackendUnavailableError(f"backend {name!r} cannot be imported: {error}") from error
    if not isinstance(backend, Backend):
        raise TypeError(f"the factory of backend {name!r} returned {backend!r}, not a Backend")
    chosen = backend._selected(name, dtype_name, device)
    copyreg.pickle(type(chosen), _by_name)  # it may be of a subclass
    if lack := _lack_of(chosen, "int64"):
        raise BackendUnavailableError(
            f"backend {name!r} cannot hold int64 ({lack}). Enable 64 bits in its library, in JAX "
            "by jax.config.update('jax_enable_x64', True)."
        )
    if lack := _lack_of(chosen, dtype_name):
        raise UnsupportedDtype(
            f"backend {name!r} cannot hold {dtype_name} ({lack}); select another dtype"
        )
    if name == "cupy":
        _try_kernels(chosen)
    return chosen


def _lack_of(backend: Backend, dtype_name: str) -> str | None:
    """Say why the device holds no such numbers. JAX gives narrower ones, with a warning."""
    wanted = getattr(backend.xp, dtype_name)
    try:
        with backend.on_device(), warnings.catch_warnings(action="ignore"):
            found = backend.xp.zeros(1, dtype=wanted, device=backend.device).dtype
    except (TypeError, ValueError) as error:
        return str(error)
    return None if found == wanted else f"it gives {found}"


def _by_name(backend: Backend) -> tuple[Any, ...]:
    """A module cannot be pickled, so another process looks the backend up by name."""
    return resolve, backend.selection


copyreg.pickle(Backend, _by_name)


def _try_kernels(backend: Backend) -> None:
    """Hold each kernel to its definition on a tiny input, before anyone relies on the device."""
    for kernel in TRIALS:
        if fault := mismatch(backend, kernel, 300, first_only=True):
            error = FailedTrial(
                f"A GPU kernel gives wrong results or none: {fault}. For a full report run "
                "`python -m sqmc_xp check --backend cupy`."
            )
            error.backend = backend
            raise error


def _all_factories() -> dict[str, Callable[..., Backend]]:
    def on_demand(entry: Any) -> Callable[[], Backend]:
        return lambda: entry.load()()

    plugins = {entry.name: on_demand(entry) for entry in entry_points(group="sqmc_xp.backends")}
    # The first gives the order of the names, and the last takes precedence.
    return _factories | {"torch": _torch_backend} | plugins | _factories
