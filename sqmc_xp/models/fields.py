"""The built-in models' parameters, and their checks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, to_numpy
from sqmc_xp.distributions.covariance import KnownCovariance
from sqmc_xp.distributions.parameters import Range


def numbers(name: str, value: Any, *, may_be_missing: bool = False) -> NDArray[np.float64]:
    """Return a float64 copy of `value`, which must be finite, or NaN if it `may_be_missing`."""
    try:
        array = np.array(to_numpy(value), dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers, got {value!r}") from error
    if array.size == 0 or not (np.isfinite(array) | (may_be_missing & np.isnan(array))).all():
        raise ValueError(f"{name} must be finite numbers, got {value!r}")
    return array


def shaped(name: str, value: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """Return `value` with the given shape. A number stands for a vector of equal entries."""
    array = numbers(name, value)
    if len(shape) == 1 and array.size == 1:
        return np.full(shape, array.item())
    if np.array(array, ndmin=len(shape)).shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    return array.reshape(shape)


def covariance_matrix(name: str, value: Any, dim: int) -> NDArray[np.float64]:
    """Return `value` as a positive semi-definite matrix."""
    matrix = shaped(name, value, (dim, dim))
    KnownCovariance(matrix, name)
    return matrix


def scalars(model: object, **ranges: Range) -> None:
    """Check fields of a frozen dataclass that are single numbers, and make them floats."""
    for name, allowed in ranges.items():
        value = numbers(name, getattr(model, name))
        if value.size != 1 or not allowed.contains(value.item()):
            raise ValueError(f"{name} must be one number, {allowed.description}, got {value}")
        object.__setattr__(model, name, value.item())


def assign(model: object, **fields: NDArray[Any]) -> None:
    """Set fields of a frozen dataclass. They are frozen too, as others derive from them."""
    for name, value in fields.items():
        value.setflags(write=False)
        object.__setattr__(model, name, value)


def times(matrix: Array, x: Array) -> Array:
    """Apply a field to each vector. In a batch, one that differs by row is (B, 1, m, n)."""
    return x @ (matrix.T if matrix.ndim == 2 else matrix[:, 0, ...].mT)
