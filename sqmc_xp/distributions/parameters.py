"""The parameters of the built-in distributions, and their ranges.

A constant that is out of range raises at once. One that varies by particle, or is on a
device, turns the result into NaN instead: a run notices that without waiting for the
device at each step, and then comes back to ask which parameter was at fault.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, Backend, get_backend, to_numpy
from sqmc_xp.backends.arrays import host_twin, is_device_array, sum_last_axis
from sqmc_xp.distributions.base import Distribution


class Range(NamedTuple):
    """The values that a parameter may take. The test works on numbers and on arrays."""

    description: str
    contains: Callable[[Any], Any]


FINITE = Range("finite", lambda v: abs(v) < math.inf)
POSITIVE = Range("positive and finite", lambda v: (v > 0) & (v < math.inf))
NON_NEGATIVE = Range("non-negative and finite", lambda v: (v >= 0) & (v < math.inf))
NOT_NAN = Range("a number", lambda v: abs(v) <= math.inf)
PROBABILITY = Range("between 0 and 1", lambda v: (v >= 0) & (v <= 1))
CORRELATION = Range("strictly between -1 and 1", lambda v: abs(v) < 1)
COUNT = Range("a whole number from 0 up", lambda v: (v >= 0) & (v % 1 == 0))

KEEP_THE_LAST_AXIS = (
    "If a parameter comes from one coordinate of the state, keep the last axis: "
    "write x[..., 0:1], not x[..., 0]."
)


JOIN_ALONG_IT = "Join coordinates along it, with xp.concat([a, b], axis=-1)."


_is_partly_missing = ContextVar("sqmc_xp.partly_missing", default=False)
tolerates_nan = _is_partly_missing.get


@contextmanager
def partly_missing() -> Iterator[None]:
    """Let constants be NaN, in a law that `marginal` will cut down and so check again."""
    token = _is_partly_missing.set(True)
    try:
        yield
    finally:
        _is_partly_missing.reset(token)


def _refuse_a_list_of_clouds(name: str, value: Any) -> None:
    """NumPy would stack them along the first axis, which is the particles'."""
    if isinstance(value, list | tuple) and any(getattr(entry, "ndim", 0) > 1 for entry in value):
        raise TypeError(
            f"{name} is a list of arrays, but its last axis must be the list. {JOIN_ALONG_IT}"
        )


class Parametric(Distribution):
    """A distribution whose parameters broadcast against its vectors."""

    is_discrete = False
    _ranges: ClassVar[dict[str, Range]]
    _optional: ClassVar[tuple[str, ...]] = ()

    def _set_parameters(self, *values: Any) -> None:
        """Store the values under the names in `_ranges`, and set `dim`."""
        dim, ranges, fields = 1, self._ranges, self.__dict__
        for name, value in zip(ranges, values):  # noqa: B905 (a keyword doubles the cost of zip)
            # A model makes laws at every step, so numbers and clouds take the shortest ways.
            kind = type(value)
            if (kind is float and ranges[name].contains(value)) or (
                value is None and name in self._optional
            ):
                fields[name] = value
                continue
            if kind is not np.ndarray or value.ndim < 2:
                value = self._read(name, value, ranges[name])
            fields[name] = value
            if (shape := getattr(value, "shape", None)) and shape[-1] != 1:
                if shape[-1] == 0:
                    raise ValueError(f"{name} of {type(self).__name__} has no components")
                if dim not in (1, shape[-1]):
                    raise ValueError(
                        f"the parameters of {type(self).__name__} disagree in their last axis: "
                        f"{name} has shape {shape}, and another has {dim} components. "
                        + KEEP_THE_LAST_AXIS
                    )
                dim = shape[-1]
        self.dim = dim
        if "low" in ranges and all(map(is_checked, self._limits())) and (fault := self._disorder()):
            raise ValueError(fault)

    def _limits(self) -> list[Any]:
        return [getattr(self, name) for name in ("low", "high")]

    def _disorder(self) -> str | None:
        low, high = np.broadcast_arrays(*map(to_numpy, self._limits()))
        if (bad := low >= high).any():
            got = f"{low[bad][0]:g} and {high[bad][0]:g}"
            return f"low of {type(self).__name__} must be below high, got {got}"
        return None

    def _read(self, name: str, value: Any, allowed: Range) -> Any:
        if isinstance(value, (float, int)):
            entries = [value]
        elif is_device_array(value):
            return value
        else:
            _refuse_a_list_of_clouds(f"{name} of {type(self).__name__}", value)
            array = to_numpy(value)
            if array.dtype.kind not in "biuf" or array.size == 0:
                raise TypeError(f"{name} of {type(self).__name__} must be numbers, got {value!r}")
            if array.ndim > 1:
                return array
            entries = array.ravel().tolist()
            value = array if array.ndim else entries[0]
        for entry in entries:
            if not allowed.contains(entry) and not (math.isnan(entry) and tolerates_nan()):
                raise ValueError(self._complaint(name, allowed, entry))
        return value

    def _complaint(self, name: str, allowed: Range, entry: float) -> str:
        got = f"{entry:g}" + " (or a masked entry)" * math.isnan(entry)
        return f"{name} of {type(self).__name__} must be {allowed.description}, got {got}"

    def _fault(self) -> str | None:
        for name, allowed in self._ranges.items():
            if (value := getattr(self, name)) is not None:
                entries = to_numpy(value).ravel()
                if (outside := entries[~allowed.contains(entries)]).size:
                    return self._complaint(name, allowed, outside[0])
        return self._disorder() if "low" in self._ranges else None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim})"

    def _kept(self, observed: NDArray[np.bool_]) -> list[Any]:
        """Return the parameters of the observed components."""
        kept = observed_indices(observed, self.dim)
        return [components(getattr(self, name), kept) for name in self._ranges]


class Probabilities:
    """Probabilities along a last axis, which must sum to one."""

    _SLACK = 1e-4
    _ROUNDING = 1e-15  # by which one minus the others may fall below zero

    def __init__(self, name: str, values: Any) -> None:
        _refuse_a_list_of_clouds(name, values)
        self._name = name
        self.values = values if is_device_array(values) else np.asarray(to_numpy(values), float)
        if self.values.ndim == 0:
            raise ValueError(f"{name} must have a last axis, with an entry for each alternative")
        self.count: int = self.values.shape[-1]
        is_due = is_checked(self.values) and not (tolerates_nan() and np.isnan(self.values).any())
        if is_due and (fault := self.fault()):
            raise ValueError(fault)

    def on(self, backend: Backend) -> Array:
        """Return them on the backend, with NaN for a whole vector that is not valid."""
        xp, values = backend.xp, backend.real(self.values)
        values = xp.where(values >= -self._ROUNDING, (values + xp.abs(values)) / 2, math.nan)
        total = sum_last_axis(values)[..., None]
        return values / xp.where(xp.abs(total - 1) <= self._SLACK, total, math.nan)

    def fault(self) -> str | None:
        """Describe a vector that is not valid, if there is one."""
        rows = to_numpy(self.values).reshape(-1, self.count)
        valid = (rows >= -self._ROUNDING).all(axis=1) & (
            np.abs(rows.sum(axis=1) - 1) <= self._SLACK
        )
        if valid.all():
            return None
        return (
            f"{self._name} must be non-negative and sum to one along the last axis, "
            f"got {rows[~valid][0]}. In a transition matrix, each row is a law."
        )


def is_checked(value: Any) -> bool:
    """Tell whether a stored parameter is a constant, and so was checked when it was given."""
    return isinstance(value, float | int) or (isinstance(value, np.ndarray) and value.ndim < 2)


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


_recurring_number = lru_cache(maxsize=64)(vector)


def operand(backend: Backend, value: Any) -> Array:
    """Return a parameter, or None, for a kernel to read. A number is converted only once."""
    if type(value) is float or type(value) is int:
        return _recurring_number(backend, value + 0.0)  # or a cached -0.0 would serve for 0.0
    if value is None:
        return None
    array = backend.real(value)
    return array if array.ndim else array[None]
