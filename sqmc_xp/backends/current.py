"""Which backend is in use: in the process, inside a block, and in a worker."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from sqmc_xp.backends.backend import Backend
from sqmc_xp.backends.registry import Device, register_backend, registered_factory, resolve

_default: Backend | None = None
_local: ContextVar[Backend | None] = ContextVar("sqmc_xp.backend", default=None)


def set_backend(name: str, *, dtype: Any = "float64", device: Any = None) -> None:
    """Select the backend for the whole process.

    Parameters
    ----------
    name : str
        ``"numpy"``, ``"cupy"``, ``"torch"``, ``"auto"`` (cupy if a GPU works, else numpy) or a
        registered name.
    dtype : {"float64", "float32"}
        The precision of particles and weights.
    device : optional
        For cupy or torch, as that library names it: ``1`` or ``"cuda:1"``, say. By default it is
        the library's current one.

    Raises
    ------
    BackendUnavailableError
        If the backend cannot run here. The current one then stays selected.
    """
    global _default
    _default = resolve(name, dtype, device)
    _default.make_current()


def use_backend(
    name: str, *, dtype: Any = "float64", device: Any = None
) -> AbstractContextManager[Backend]:
    """Select a backend inside a ``with`` block, for this thread or task alone.

    The arguments are those of `set_backend`.
    """
    return _selected_locally(backend := resolve(name, dtype, device), backend.on_device)


def get_backend() -> Backend:
    """Return the backend in use: by default ``SQMC_XP_BACKEND``, or else numpy."""
    global _default
    backend = _local.get() or _default
    if backend is None:
        name = os.environ.get("SQMC_XP_BACKEND") or "numpy"
        backend = _default = resolve(name, "float64", source="SQMC_XP_BACKEND")
    return backend


def for_one_path() -> list[Backend]:
    """Return the backends to try for work that is too little for a GPU, best first."""
    current = get_backend()
    return [resolve("numpy", "float64"), *([] if current.name == "numpy" else [current])]


class Ticket(NamedTuple):
    """What another process needs to select a backend, even one that only we have registered."""

    name: str
    dtype: str
    device: Device
    factory: Callable[[], Backend] | None

    @classmethod
    def of_current_backend(cls) -> "Ticket":
        name, dtype, device = get_backend().selection
        return cls(name, dtype, device, registered_factory(name))

    def redeem(self) -> AbstractContextManager[Backend]:
        """Select that backend inside a ``with`` block."""
        if self.factory is not None and registered_factory(self.name) is None:
            register_backend(self.name, self.factory)
        return use_backend(self.name, dtype=self.dtype, device=self.device)


@contextmanager
def activated(backend: Backend) -> Iterator[None]:
    """Compute on `backend`, without NumPy's warnings: callers check their results instead."""
    with _selected_locally(backend, backend.computing), np.errstate(all="ignore"):
        yield


@contextmanager
def _selected_locally(
    backend: Backend, scope: Callable[[], AbstractContextManager[Any]]
) -> Iterator[Backend]:
    token = _local.set(backend)
    try:
        with scope():
            yield backend
    finally:
        _local.reset(token)
