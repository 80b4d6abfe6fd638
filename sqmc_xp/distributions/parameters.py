"""The parameters of the built-in distributions, and their ranges.

A constant that is out of range raises at once. One that varies by particle, or is on a
device, turns the result into NaN instead: a run notices that without waiting for the
device at each step, and then comes back to ask which parameter was at fault.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, Backend, get_backend, to_numpy
from sqmc_xp.backends.arrays import host_twin, is_device_array
from sqmc_xp.distributions.base import Distribution


class Range(NamedTuple):
    """The values that a parameter may take. The test works on numbers and on arrays."""

    description: str
    contains: Callable[[Any], Any]


FINITE = Range("finite", lambda v: abs(v) < math.inf)
POSITIVE = Range("positive and finite", lambda v: (v > 0) & (v < math.inf))
NON_NEGATIVE = Range("non-negative and finite", lambda v: (v >= 0) & (v < math.inf))

KEEP_THE_LAST_AXIS = (
    "If a parameter comes from one coordinate of the state, keep the last axis: "
    "write x[..., 0:1], not x[..., 0]."
)


class Parametric(Distribution):
    """A distribution whose parameters broadcast against its vectors."""

    _ranges: ClassVar[dict[str, Range]]

    def _set_parameters(self, *values: Any) -> None:
        """Store the values under the names in `_ranges`, and set `dim`."""
        dim = 1
        for (name, allowed), value in zip(self._ranges.items(), values, strict=True):
            value = None if value is None and name == "scale" else self._read(name, value, allowed)
            setattr(self, name, value)
            if shape := getattr(value, "shape", None):
                if dim != 1 and shape[-1] not in (1, dim):
                    raise ValueError(
                        f"the parameters of {type(self).__name__} disagree in their last axis: "
                        f"{name} has shape {shape}, and another has {dim} components. "
                        + KEEP_THE_LAST_AXIS
                    )
                dim = dim if shape[-1] == 1 else shape[-1]
        self.dim = dim

    def _read(self, name: str, value: Any, allowed: Range) -> Any:
        if type(value) is np.ndarray and value.ndim > 1:
            return value
        if isinstance(value, float | int):
            entries = [value]
        elif is_device_array(value):
            return value
        else:
            array = np.asarray(value)
            if array.dtype.kind not in "biuf" or array.size == 0:
                raise TypeError(f"{name} of {type(self).__name__} must be numbers, got {value!r}")
            if array.ndim > 1:
                return array
            entries = array.ravel().tolist()
            value = array if array.ndim else entries[0]
        for entry in entries:
            if not allowed.contains(entry):
                raise ValueError(self._complaint(name, allowed, entry))
        return value

    def _complaint(self, name: str, allowed: Range, entry: float) -> str:
        return f"{name} of {type(self).__name__} must be {allowed.description}, got {entry:g}"

    def _fault(self) -> str | None:
        for name, allowed in self._ranges.items():
            if (value := getattr(self, name)) is not None:
                entries = to_numpy(value).ravel()
                if (outside := entries[~allowed.contains(entries)]).size:
                    return self._complaint(name, allowed, outside[0])
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim})"

    def _kept(self, observed: NDArray[np.bool_]) -> list[Any]:
        """Return the parameters of the observed components."""
        kept = observed_indices(observed, self.dim)
        return [components(getattr(self, name), kept) for name in self._ranges]


def observed_indices(observed: Any, dim: int) -> NDArray[np.int64]:
    """Check the argument of `marginal`, and return the components that it keeps."""
    mask = to_numpy(observed)
    if mask.dtype != bool or mask.shape != (dim,) or not mask.any():
        raise ValueError(f"observed must be a boolean mask of {dim} entries, at least one true")
    return np.flatnonzero(mask)


def components(value: Any, kept: NDArray[np.int64]) -> Any:
    """Select along the last axis of a parameter, which may be shared by all components."""
    if value is None:
        return None
    if getattr(value, "ndim", 0) == 0 or value.shape[-1] == 1:
        kept = np.zeros_like(kept)
    if (host := host_twin(value)) is not None:
        return np.atleast_1d(host)[..., kept]
    backend = get_backend()
    return backend.xp.take(vector(backend, value), backend.constant(kept), axis=-1)


def vector(backend: Backend, value: Any) -> Array:
    """Return a parameter on the backend, with a last axis."""
    array = backend.real(value)
    return array if array.ndim else array[None]
