"""Named parameters within bounds, as one unbounded vector."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.models.fields import numbers

Vector: TypeAlias = NDArray[Any]


class Space:
    """Maps ``z`` to parameters, by a logistic between two bounds or an exponential from one."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]], bounds: Mapping[str, Any]) -> None:
        self.shapes = dict(shapes)
        self.labels = [
            name + (str(list(index)) if index else "")
            for name, shape in shapes.items()
            for index in np.ndindex(shape)
        ]
        limits = {name: _limits(name, bounds.get(name), shape) for name, shape in shapes.items()}
        self.low, self.high = (
            self.flatten({k: v[end] for k, v in limits.items()}) for end in (0, 1)
        )
        self._has_low, self._has_high = np.isfinite(self.low), np.isfinite(self.high)
        self.is_bounded = self._has_low | self._has_high

    def flatten(self, named: Mapping[str, Any]) -> Vector:
        """Lay named values end to end, behind any leading axes."""
        parts = []
        for name, shape in self.shapes.items():
            leading = np.shape(named[name])[: np.ndim(named[name]) - len(shape)]
            parts.append(np.reshape(named[name], (*leading, int(np.prod(shape)))))
        return np.concatenate(parts, axis=-1, dtype=float)

    def named(self, flat: Vector) -> dict[str, Any]:
        """Undo `flatten` along the last axis. A lone scalar becomes a float."""
        named, start = {}, 0
        for name, shape in self.shapes.items():
            stop = start + int(np.prod(shape))
            value = flat[..., start:stop].reshape(flat.shape[:-1] + shape).copy()
            named[name], start = value if value.ndim else float(value), stop
        return named

    def contains(self, values: Vector) -> NDArray[np.bool_]:
        """Tell which values lie strictly within their bounds."""
        return (self.low < values) & (values < self.high)

    def values(self, z: Vector) -> Vector:
        """Return the flat parameters of `z`."""
        with np.errstate(all="ignore"):
            between = self.low + (self.high - self.low) / (1 + np.exp(-z))
            return self._by_kind(between, self.low + np.exp(z), self.high - np.exp(-z), z)

    def unbounded(self, values: Vector) -> Vector:
        """Invert `values`."""
        with np.errstate(all="ignore"):
            above, below = np.log(values - self.low), np.log(self.high - values)
            return self._by_kind(above - below, above, -below, values)

    def log_slopes(self, z: Vector) -> Vector:
        """Return the log of the derivative of each value."""
        with np.errstate(all="ignore"):
            between = np.log(self.high - self.low) - np.logaddexp(0, z) - np.logaddexp(0, -z)
            return self._by_kind(between, z, -z, 0 * z)

    def _by_kind(self, both: Vector, low: Vector, high: Vector, free: Vector) -> Vector:
        with_low = np.where(self._has_high, both, low)
        return np.where(self._has_low, with_low, np.where(self._has_high, high, free))


def read_point(space: Space, start: Any, limits: str) -> Vector:
    """Check a user's `start`, and return its unbounded vector."""
    if not isinstance(start, Mapping) or start.keys() != space.shapes.keys():
        raise ValueError(f"start must be a dict with the keys {list(space.shapes)}, got {start!r}")
    arrays = {name: numbers(f"start of {name}", value) for name, value in start.items()}
    for name, shape in space.shapes.items():
        if arrays[name].shape != shape:
            raise ValueError(f"start of {name} must have shape {shape}, got {arrays[name].shape}")
    if not (inside := space.contains(values := space.flatten(arrays))).all():
        label = space.labels[inside.argmin()]
        raise ValueError(f"start of {label} must be strictly within {limits}")
    return space.unbounded(values)


def _limits(name: str, pair: Any, shape: tuple[int, ...]) -> tuple[Vector, Vector]:
    try:
        low, high = (None, None) if pair is None else pair
        low = np.broadcast_to(np.asarray(-np.inf if low is None else low, dtype=float), shape)
        high = np.broadcast_to(np.asarray(np.inf if high is None else high, dtype=float), shape)
    except (TypeError, ValueError):
        raise ValueError(f"bounds of {name} must be (low, high), got {pair!r}") from None
    if not (low < high).all():
        raise ValueError(f"bounds of {name} must have low below high, got {pair!r}")
    return low, high
