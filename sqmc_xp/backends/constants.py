"""Moving a user's constants to a backend."""

from typing import Any

import array_api_compat
import numpy as np

from sqmc_xp.backends.arrays import Array, array_namespace, to_numpy
from sqmc_xp.backends.backend import Backend
from sqmc_xp.backends.current import get_backend


def asarray(value: Any, *, like: Array | None = None) -> Array:
    """Move a constant to where a model's states are.

    Parameters
    ----------
    value : array_like
        Numbers from anywhere. A small constant that recurs is uploaded only once.
    like : array, optional
        Gives the library, the device and the dtype. By default they are the current
        backend's. Booleans stay booleans.
    """
    with (backend := get_backend()).on_device():
        return _moved(backend, value, like)


def _moved(backend: Backend, value: Any, like: Array | None) -> Array:
    source = value if backend.owns(value) else to_numpy(value)
    if like is None or backend.owns(like):
        xp, moved = backend.xp, source
        if not backend.owns(source):
            real = source.dtype.kind == "f" and (like is None or like.dtype == backend.dtype)
            shared = backend.real(source) if real else backend.constant(source)
            moved = xp.asarray(shared, copy=True)
    else:
        xp = array_namespace(like)
        moved = xp.asarray(np.array(to_numpy(source)), device=array_api_compat.device(like))
    if moved.dtype == xp.bool:
        return moved
    return xp.astype(moved, getattr(like, "dtype", backend.dtype), copy=False)
