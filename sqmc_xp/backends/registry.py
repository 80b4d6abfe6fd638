"""Which backends there are, and which one is in use."""

import copyreg
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from importlib.metadata import entry_points
from typing import Any, NamedTuple

import numpy as np

from sqmc_xp import _arguments
from sqmc_xp.backends.backend import Backend
from sqmc_xp.backends.gpu import cupy_backend
from sqmc_xp.backends.trials import TRIALS, mismatch
from sqmc_xp.errors import BackendUnavailableError


class UnsupportedDtype(BackendUnavailableError):
    """The backend works, but not in this precision."""


class FailedTrial(BackendUnavailableError):
    """A GPU is there, but a kernel does not run correctly on it."""

    backend: Backend


def _numpy_backend() -> Backend:
    from sqmc_xp.backends import cpu  # numba is slow to import

    backend = Backend(np)
    backend.kernels = cpu.FusedKernels(**cpu.KERNELS)
    return backend


_BUILT_IN: dict[str, Callable[[], Backend]] = {"numpy": _numpy_backend, "cupy": cupy_backend}
_factories = dict(_BUILT_IN)
_instances: dict[tuple[str, str], Backend] = {}
_lock = threading.RLock()
_default: Backend | None = None
_local: ContextVar[Backend | None] = ContextVar("sqmc_xp.backend", default=None)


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
    if name in _BUILT_IN or name == "auto":
        raise ValueError(f"name {name!r} is reserved; choose another")
    if not callable(factory):
        raise TypeError("factory must be a function that returns a Backend, as in lambda: backend")
    with _lock:
        _factories[name] = factory
        for dtype in ("float64", "float32"):
            _instances.pop((name, dtype), None)


def available_backends() -> list[str]:
    """Return the names of the backends that work on this machine."""
    return [name for name in _all_factories() if _works(name)]


def set_backend(name: str, *, dtype: Any = "float64") -> None:
    """Select the backend for the whole process.

    Parameters
    ----------
    name : str
        ``"numpy"``, ``"cupy"``, ``"auto"`` (a GPU if one works) or a registered name.
    dtype : {"float64", "float32"}
        The precision of particles and weights.

    Raises
    ------
    BackendUnavailableError
        If the backend cannot run here. The current one then stays selected.
    """
    global _default
    _default = resolve(name, dtype)


def use_backend(name: str, *, dtype: Any = "float64") -> AbstractContextManager[Backend]:
    """Select a backend inside a ``with`` block, for this thread or task alone.

    The arguments are those of `set_backend`.
    """
    return _selected_locally(resolve(name, dtype))


def get_backend() -> Backend:
    """Return the backend in use: by default ``SQMC_XP_BACKEND``, or else numpy."""
    global _default
    backend = _local.get() or _default
    if backend is None:
        name = os.environ.get("SQMC_XP_BACKEND") or "numpy"
        _arguments.choice("SQMC_XP_BACKEND", name, [*_all_factories(), "auto"])
        backend = _default = resolve(name, "float64")
    return backend


class Ticket(NamedTuple):
    """What another process needs to select a backend, even one that only we have registered."""

    name: str
    dtype: str
    factory: Callable[[], Backend] | None

    @classmethod
    def of_current_backend(cls) -> "Ticket":
        name, dtype = get_backend().name, get_backend().dtype_name
        return cls(name, dtype, None if name in _BUILT_IN else _factories.get(name))

    def redeem(self) -> AbstractContextManager[Backend]:
        """Select that backend inside a ``with`` block."""
        if self.factory is not None:
            _factories.setdefault(self.name, self.factory)
        return use_backend(self.name, dtype=self.dtype)


@contextmanager
def activated(backend: Backend) -> Iterator[None]:
    """Compute on `backend`, without NumPy's warnings: callers check their results instead."""
    with _selected_locally(backend), np.errstate(all="ignore"):
        yield


@contextmanager
def _selected_locally(backend: Backend) -> Iterator[Backend]:
    token = _local.set(backend)
    try:
        yield backend
    finally:
        _local.reset(token)


def resolve(name: str, dtype: Any) -> Backend:
    """Return the backend of this name and dtype, which is created on first use."""
    dtype_name = dtype.name if isinstance(dtype, np.dtype) else getattr(dtype, "__name__", dtype)
    _arguments.choice("dtype", dtype_name, ("float64", "float32"))
    if name == "auto":
        try:
            return resolve("cupy", dtype_name)
        except BackendUnavailableError as error:
            if isinstance(error, FailedTrial):
                warnings.warn(f"Using the CPU. {error}", RuntimeWarning, stacklevel=3)
            return resolve("numpy", dtype_name)
    with _lock:
        factories = _factories if name in _factories else _all_factories()
        _arguments.choice("backend name", name, [*factories, "auto"])
        if (name, dtype_name) not in _instances:
            _instances[name, dtype_name] = _create(name, factories[name], dtype_name)
        return _instances[name, dtype_name]


def _create(name: str, factory: Callable[[], Backend], dtype_name: str) -> Backend:
    try:
        backend = factory()
    except ImportError as error:
        raise BackendUnavailableError(f"backend {name!r} cannot be imported: {error}") from error
    if not isinstance(backend, Backend):
        raise TypeError(f"the factory of backend {name!r} returned {backend!r}, not a Backend")
    chosen = backend._selected(name, dtype_name)
    copyreg.pickle(type(chosen), _by_name)  # it may be of a subclass
    try:
        chosen.full(1, 0.0)
    except (TypeError, ValueError) as error:
        raise UnsupportedDtype(
            f"backend {name!r} cannot hold {dtype_name} ({error}); select another dtype"
        ) from error
    if name == "cupy":
        _try_kernels(chosen)
    return chosen


def _by_name(backend: Backend) -> tuple[Any, ...]:
    """A module cannot be pickled, so another process looks the backend up by name."""
    return resolve, (backend.name, backend.dtype_name)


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


def _works(name: str) -> bool:
    try:
        resolve(name, "float32")
    except BackendUnavailableError:
        return False
    return True


def _all_factories() -> dict[str, Callable[[], Backend]]:
    def on_demand(entry: Any) -> Callable[[], Backend]:
        return lambda: entry.load()()

    plugins = {entry.name: on_demand(entry) for entry in entry_points(group="sqmc_xp.backends")}
    return _factories | {name: make for name, make in plugins.items() if name not in _factories}
