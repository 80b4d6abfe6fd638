"""The common ground of laws whose components are independent and of one family."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, Backend, get_backend
from sqmc_xp.backends.arrays import sum_last_axis
from sqmc_xp.distributions.parameters import Parametric, is_checked, vector


class Componentwise(Parametric):
    """A subclass gives elementwise formulas, which get the parameters in their stored order."""

    def logpdf(self, x: Array) -> Array:
        backend = get_backend()
        parameters, taint = self._parameters(backend)
        with np.errstate(all="ignore"):
            total = sum_last_axis(self._logpdf(backend, self._points(backend, x), *parameters))
        return total if taint is None else total + sum_last_axis(taint)

    def ppf(self, u: Array) -> Array:
        return self._elementwise(self._ppf, u)

    def cdf(self, x: Array) -> Array:
        return self._elementwise(self._cdf, x)

    def log_bound(self) -> Array:
        backend = get_backend()
        parameters, _ = self._parameters(backend)
        with np.errstate(all="ignore"):
            return self.logpdf(self._mode(backend, *parameters) + backend.full(self.dim, 0.0))

    def marginal(self, observed: NDArray[np.bool_]) -> Self:
        part = object.__new__(type(self))
        vars(part).update(vars(self))
        part._set_parameters(*self._kept(observed))
        return part

    # Each is (backend, points, *parameters), but for _mode, which takes no points.
    _logpdf: Any
    _ppf: Any
    _cdf: Any
    _mode: Any

    def _elementwise(self, formula: Any, points: Array) -> Array:
        backend = get_backend()
        parameters, taint = self._parameters(backend)
        with np.errstate(all="ignore"):
            values = formula(backend, self._points(backend, points), *parameters)
        return values if taint is None else values + taint

    def _parameters(self, backend: Backend) -> tuple[list[Array], Array | None]:
        """Return the parameters, and an array that is NaN where one is out of range, else 0."""
        arrays, valid = {}, None
        for name, allowed in self._ranges.items():
            arrays[name] = vector(backend, getattr(self, name))
            if not is_checked(getattr(self, name)):
                inside = allowed.contains(arrays[name])
                valid = inside if valid is None else valid & inside
        if "low" in arrays and valid is not None:
            valid = valid & (arrays["low"] < arrays["high"])
        taint = None if valid is None else backend.xp.where(valid, backend.full(1, 0.0), math.nan)
        return list(arrays.values()), taint


def xlogy(backend: Backend, x: Array, log_y: Array) -> Array:
    """Return ``x * log_y``, with zero times infinity taken as zero."""
    return backend.xp.where(x == 0, 0.0, x * log_y)


def clamp(backend: Backend, x: Array, low: Array | float, high: Array | float) -> Array:
    """Clip, and keep NaN. The standard's `clip` waits for the device on CuPy."""
    return backend.xp.where(x < low, low, backend.xp.where(x > high, high, x))
