"""Helpers for arrays of any library."""

import weakref
from collections.abc import Callable
from typing import Any, TypeAlias

import array_api_compat
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any
"""An array of any library that follows the array API standard."""

_HOST_TYPES = (np.ndarray, np.generic, int, float, list, tuple)
_host_twins: dict[int, NDArray[Any]] = {}


def array_namespace(x: Array) -> Any:
    """Return the array API namespace that `x` belongs to.

    Use its functions in a model, as in ``sx.array_namespace(x).exp(x)``, and the model
    runs on every backend. Python numbers and lists belong to NumPy.
    """
    return np if isinstance(x, _HOST_TYPES) else array_api_compat.array_namespace(x)


def to_numpy(x: Array) -> NDArray[Any]:
    """Return `x` as a NumPy array, copying it from its device if need be.

    The masked entries of a masked array become NaN.
    """
    if isinstance(x, np.ndarray) and type(x) is not np.ndarray and np.ma.is_masked(x):
        return np.where(np.ma.getmaskarray(x), np.nan, np.ma.getdata(x))
    if not is_device_array(x) or array_api_compat.is_dask_array(x):
        return np.asarray(x)
    if array_api_compat.is_cupy_array(x):
        return np.asarray(x.get())
    if array_api_compat.is_torch_array(x):
        return np.asarray(x.numpy(force=True))
    try:
        return np.asarray(np.from_dlpack(x, device="cpu"))
    except (BufferError, RuntimeError, TypeError, ValueError):
        # Not every library offers a copy to the host through DLPack.
        return np.asarray(x.to_device(array_namespace(x).asarray(0).device))


def is_device_array(x: object) -> bool:
    """Tell whether `x` is an array of a library other than NumPy."""
    return not isinstance(x, _HOST_TYPES) and bool(array_api_compat.is_array_api_obj(x))


def read_only(x: Array) -> Array:
    """Keep `x` safe from a user's writes, as far as that is cheap in its library."""
    if isinstance(x, np.ndarray):
        x = x.view()
        x.setflags(False)  # `write`, which costs twice as much by keyword
    elif type(x).__name__ == "Tensor" and array_api_compat.is_torch_array(x):
        x = x.clone()  # a tensor cannot refuse them, and layers often work in place
    return x


def remember_host_twin(constant: Array, host: NDArray[Any]) -> None:
    """Record the host values of an array that will never change."""
    try:
        weakref.finalize(constant, _host_twins.pop, id(constant), None)
    except TypeError:
        return  # Without a weak reference the id could come to mean another array.
    _host_twins[id(constant)] = host


def host_twin(value: object) -> NDArray[Any] | None:
    """Return the values on the host if that takes no transfer, and None otherwise."""
    twin = _host_twins.get(id(value))
    if twin is not None or is_device_array(value):
        return twin
    return to_numpy(value)


def by_column(reduce: Callable[..., Array], x: Array) -> Array:
    """Reduce (..., n, d) over n. With `axis`, CuPy would give a column only one block."""
    if x.ndim > 2 or x.shape[1] > 8:  # to stack more, CuPy would upload their addresses
        return reduce(x, axis=-2)
    return array_namespace(x).stack([reduce(x[:, j]) for j in range(x.shape[1])])


def sum_last_axis(x: Array) -> Array:
    """Sum over the last axis, which NumPy does slowly when that axis is short."""
    if x.shape[-1] > 4:
        return array_namespace(x).sum(x, axis=-1)
    total = x[..., 0]
    for j in range(1, x.shape[-1]):
        total = total + x[..., j]
    return total
