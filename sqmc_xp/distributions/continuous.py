"""Continuous laws other than the Gaussian.

Each parameter is array_like of shape (..., dim), and the components are independent.
"""

import math
from functools import lru_cache
from typing import Any, ClassVar

from sqmc_xp.backends import Array, Backend
from sqmc_xp.backends.portable.counts import stirling
from sqmc_xp.backends.portable.gaussian import HALF_LOG_TWO_PI
from sqmc_xp.distributions.componentwise import Componentwise, clamp, xlogy
from sqmc_xp.distributions.parameters import FINITE, NOT_NAN, POSITIVE, Range, vector


def _normal_quantile(backend: Backend, u: Array) -> Array:
    return backend.kernels.gaussian_ppf(u, backend.full(1, 0.0), None, None)


def _t_peak(backend: Backend, df: Any) -> Array:
    """Return the log-density at zero of Student's t."""
    a = vector(backend, df) / 2
    gammas = stirling(a + 0.5, backend.special) - stirling(a, backend.special)
    return gammas + (a - 0.5) * backend.xp.log1p(0.5 / a) - 0.5 - HALF_LOG_TWO_PI


_recurring_t_peak = lru_cache(maxsize=64)(_t_peak)


def _is_nearly_normal(backend: Backend, df: Array) -> Array:
    """Tell where an expansion in ``1 / df`` is more exact than the incomplete beta function."""
    return df > (300 if backend.itemsize == 4 else 1e5)


def _gamma_kernel(backend: Backend, shape: Array, x: Array, mean: Array) -> Array:
    """Return the log-density of a gamma law of unit scale, at ``x / mean`` times its mean."""
    xp, ratio = backend.xp, x / mean
    # A card flushes a tiny ratio to zero, where the density may be infinite.
    log_ratio = xp.where(ratio > 1e-30, xp.log(ratio), xp.log(x) - xp.log(mean))
    return (
        xlogy(backend, shape - 1, log_ratio)
        - shape * (ratio - 1)
        - stirling(shape, backend.special)
    )


class StudentT(Componentwise):
    """Student's t with `df` degrees of freedom, times `scale`, plus `loc`."""

    _ranges: ClassVar[dict[str, Range]] = {"df": POSITIVE, "loc": FINITE, "scale": POSITIVE}
    df: Any

    def __init__(self, df: Any, loc: Any, scale: Any) -> None:
        self._set_parameters(df, loc, scale)

    def _logpdf(self, backend: Backend, x: Array, df: Array, loc: Array, scale: Array) -> Array:
        xp = backend.xp
        is_number = isinstance(self.df, float | int)
        peak = _recurring_t_peak(backend, self.df) if is_number else _t_peak(backend, df)
        z = (x - loc) * (1 / (scale * xp.sqrt(df)))
        # log1p takes longer, and its extra digits matter only when a large df multiplies them.
        fall = xp.log(1 + z * z) if is_number and self.df <= 30 else xp.log1p(z * z)
        return (peak - xp.log(scale)) - (df + 1) / 2 * fall

    def _ppf(self, backend: Backend, u: Array, df: Array, loc: Array, scale: Array) -> Array:
        xp = backend.xp
        beyond = 2 * xp.minimum(u, 1 - u)
        # Solve for df / (df + t^2) in the tails and for its complement near the centre, so
        # that the root is never a rounding error away from one.
        in_tail = beyond < 0.5
        a, b = xp.where(in_tail, df / 2, 0.5), xp.where(in_tail, 0.5, df / 2)
        root = backend.special("betaincinv", a, b, xp.where(in_tail, beyond, 1 - beyond))
        odds = xp.where(in_tail, (1 - root) / root, root / (1 - root))
        t = xp.copysign(xp.sqrt(df * odds), u - 0.5)
        # With a large df it is all the same, but Fisher's expansion is then exact enough.
        z = _normal_quantile(backend, u)
        s = z * z
        series = (((3 * s + 19) * s + 17) * s - 15) / (384 * df) + ((5 * s + 16) * s + 3) / 96
        nearly_normal = z * (1 + (series / df + (s + 1) / 4) / df)
        return loc + scale * xp.where(_is_nearly_normal(backend, df), nearly_normal, t)

    def _cdf(self, backend: Backend, x: Array, df: Array, loc: Array, scale: Array) -> Array:
        xp = backend.xp
        z = (x - loc) / scale
        in_tail = xp.abs(z) > 1
        a, b = xp.where(in_tail, df / 2, 0.5), xp.where(in_tail, 0.5, df / 2)
        part = backend.special("betainc", a, b, xp.where(in_tail, df, z * z) / (df + z * z))
        beyond = xp.where(in_tail, part, 1 - part) / 2
        depth = xp.sqrt((df - 0.5) * xp.log1p(z * z / df))  # a normal score, to order 1 / df^2
        beyond = xp.where(_is_nearly_normal(backend, df), backend.special("ndtr", -depth), beyond)
        return xp.where(z > 0, 1 - beyond, beyond)

    def _mode(self, backend: Backend, df: Array, loc: Array, scale: Array) -> Array:
        return loc


class Laplace(Componentwise):
    """The density ``exp(-|x - loc| / scale) / (2 scale)``."""

    _ranges: ClassVar[dict[str, Range]] = {"loc": FINITE, "scale": POSITIVE}

    def __init__(self, loc: Any, scale: Any) -> None:
        self._set_parameters(loc, scale)

    def _logpdf(self, backend: Backend, x: Array, loc: Array, scale: Array) -> Array:
        return -backend.xp.log(2 * scale) - backend.xp.abs(x - loc) / scale

    def _ppf(self, backend: Backend, u: Array, loc: Array, scale: Array) -> Array:
        xp = backend.xp
        return loc + scale * xp.copysign(xp.log(2 * xp.minimum(u, 1 - u)), u - 0.5)

    def _cdf(self, backend: Backend, x: Array, loc: Array, scale: Array) -> Array:
        beyond = backend.xp.exp(-backend.xp.abs(x - loc) / scale) / 2
        return backend.xp.where(x > loc, 1 - beyond, beyond)

    def _mode(self, backend: Backend, loc: Array, scale: Array) -> Array:
        return loc


class LogNormal(Componentwise):
    """The law of ``exp(z)``, where ``z`` has mean `loc` and standard deviation `scale`."""

    _is_restricted = True
    _ranges: ClassVar[dict[str, Range]] = {"loc": FINITE, "scale": POSITIVE}

    def __init__(self, loc: Any, scale: Any) -> None:
        self._set_parameters(loc, scale)

    def _logpdf(self, backend: Backend, x: Array, loc: Array, scale: Array) -> Array:
        xp = backend.xp
        log_x = xp.log(x)
        z = (log_x - loc) / scale
        return xp.where(x <= 0, -math.inf, -0.5 * z * z - log_x - xp.log(scale) - HALF_LOG_TWO_PI)

    def _ppf(self, backend: Backend, u: Array, loc: Array, scale: Array) -> Array:
        return backend.xp.exp(backend.kernels.gaussian_ppf(u, loc, scale, None))

    def _cdf(self, backend: Backend, x: Array, loc: Array, scale: Array) -> Array:
        log_x = backend.xp.log(clamp(backend, x, 0.0, math.inf))
        return backend.special("ndtr", (log_x - loc) / scale)

    def _mode(self, backend: Backend, loc: Array, scale: Array) -> Array:
        return backend.xp.exp(loc - scale * scale)


def _from_centre(backend: Backend, z: Array) -> Array:
    """Return ``Phi(z) - 1/2``, whose digits a limit far inside a vague scale needs."""
    return backend.special("erf", z * math.sqrt(0.5)) / 2


class TruncatedNormal(Componentwise):
    """``Normal(loc, scale)``, kept between `low` and `high`.

    The limits are in the units of x, not in standard deviations as SciPy has them. Either
    may be infinite, and the interval may lie far out in a tail.
    """

    _is_restricted = True
    _ranges: ClassVar[dict[str, Range]] = {
        "loc": FINITE,
        "scale": POSITIVE,
        "low": NOT_NAN,
        "high": NOT_NAN,
    }

    def __init__(self, loc: Any, scale: Any, low: Any = -math.inf, high: Any = math.inf) -> None:
        self._set_parameters(loc, scale, low, high)

    @staticmethod
    def _log_mass(backend: Backend, a: Array, b: Array) -> Array:
        """Return ``log(Phi(b) - Phi(a))``, mirrored into the left tail, which is accurate."""
        xp = backend.xp
        upper = backend.special("log_ndtr", xp.where(a > 0, -a, b))
        lower = backend.special("log_ndtr", xp.where(a > 0, -b, a))
        log_mass = xp.where(a == b, -math.inf, upper + xp.log(-xp.expm1(lower - upper)))
        central = xp.log(_from_centre(backend, b) - _from_centre(backend, a))
        return xp.where((a > -1) & (b < 1), central, log_mass)

    def _logpdf(self, backend: Backend, x: Array, *parameters: Array) -> Array:
        loc, scale, low, high = parameters
        log_mass = self._log_mass(backend, (low - loc) / scale, (high - loc) / scale)
        z = (x - loc) / scale
        inside = -0.5 * z * z - (log_mass + backend.xp.log(scale) + HALF_LOG_TWO_PI)
        return backend.xp.where((x < low) | (x > high), -math.inf, inside)

    def _ppf(self, backend: Backend, u: Array, *parameters: Array) -> Array:
        xp, (loc, scale, low, high) = backend.xp, parameters
        a, b = (low - loc) / scale, (high - loc) / scale
        log_mass = self._log_mass(backend, a, b)
        log_left = xp.logaddexp(backend.special("log_ndtr", a), xp.log(u) + log_mass)
        log_right = xp.logaddexp(backend.special("log_ndtr", -b), xp.log1p(-u) + log_mass)
        depth = self._tail_depth(backend, xp.minimum(log_left, log_right))
        level = _from_centre(backend, a) + u * xp.exp(log_mass)
        central = math.sqrt(2) * backend.special("erfinv", 2 * level)
        z = xp.where((a > -1) & (b < 1), central, xp.where(log_left < log_right, -depth, depth))
        return clamp(backend, loc + scale * z, low, high)

    @staticmethod
    def _tail_depth(backend: Backend, log_p: Array) -> Array:
        """Solve ``log Phi(-z) = log_p``, also where p itself underflows."""
        xp = backend.xp
        far = xp.sqrt(-2 * log_p - xp.log(-4 * math.pi * log_p))
        for _ in range(3):  # Newton's method; this far out the slope is close to z + 1 / z
            far = far + (backend.special("log_ndtr", -far) - log_p) / (far + 1 / far)
        is_far = (log_p < -80) & (log_p > -math.inf)
        return xp.where(is_far, far, -_normal_quantile(backend, xp.exp(log_p)))

    def _cdf(self, backend: Backend, x: Array, *parameters: Array) -> Array:
        loc, scale, low, high = parameters
        a, b, z = ((v - loc) / scale for v in (low, high, clamp(backend, x, low, high)))
        return backend.xp.exp(self._log_mass(backend, a, z) - self._log_mass(backend, a, b))

    def _mode(self, backend: Backend, loc: Array, scale: Array, low: Array, high: Array) -> Array:
        return clamp(backend, loc, low, high)


class Uniform(Componentwise):
    """The uniform law between `low` and `high`."""

    _is_restricted = True
    _ranges: ClassVar[dict[str, Range]] = {"low": FINITE, "high": FINITE}

    def __init__(self, low: Any, high: Any) -> None:
        self._set_parameters(low, high)

    def _logpdf(self, backend: Backend, x: Array, low: Array, high: Array) -> Array:
        xp = backend.xp
        return xp.where((x < low) | (x > high), -math.inf, 0 * x - xp.log(high - low))

    def _ppf(self, backend: Backend, u: Array, low: Array, high: Array) -> Array:
        return backend.xp.minimum(low + u * (high - low), high)

    def _cdf(self, backend: Backend, x: Array, low: Array, high: Array) -> Array:
        return clamp(backend, (x - low) / (high - low), 0.0, 1.0)

    def _mode(self, backend: Backend, low: Array, high: Array) -> Array:
        return low


class Gamma(Componentwise):
    """The gamma law with mean ``shape * scale``, or ``shape / rate``.

    Give `scale` or `rate` by name: libraries disagree on what a second argument means.
    """

    _is_restricted = True
    _ranges: ClassVar[dict[str, Range]] = {"shape": POSITIVE, "scale": POSITIVE}

    def __init__(self, shape: Any, *unnamed: Any, scale: Any = None, rate: Any = None) -> None:
        if unnamed or (scale is None) == (rate is None):
            raise TypeError("write Gamma(shape, scale=...) or Gamma(shape, rate=...)")
        self._set_parameters(
            shape, 1 / self._read("rate", rate, POSITIVE) if scale is None else scale
        )

    def _logpdf(self, backend: Backend, x: Array, shape: Array, scale: Array) -> Array:
        inside = _gamma_kernel(backend, shape, x, shape * scale) - backend.xp.log(scale)
        return backend.xp.where(x < 0, -math.inf, inside)

    def _ppf(self, backend: Backend, u: Array, shape: Array, scale: Array) -> Array:
        # A small shape underflows to zero, where the density is infinite.
        least = float(backend.xp.finfo(u.dtype).smallest_normal)
        return clamp(backend, scale * backend.special("gammaincinv", shape, u), least, math.inf)

    def _cdf(self, backend: Backend, x: Array, shape: Array, scale: Array) -> Array:
        return backend.special("gammainc", shape, clamp(backend, x / scale, 0.0, math.inf))

    def _mode(self, backend: Backend, shape: Array, scale: Array) -> Array:
        return clamp(backend, shape - 1, 0.0, math.inf) * scale


class Beta(Componentwise):
    """The density on (0, 1) that is proportional to ``x**(a - 1) * (1 - x)**(b - 1)``."""

    _is_restricted = True
    _ranges: ClassVar[dict[str, Range]] = {"a": POSITIVE, "b": POSITIVE}

    def __init__(self, a: Any, b: Any) -> None:
        self._set_parameters(a, b)

    def _logpdf(self, backend: Backend, x: Array, a: Array, b: Array) -> Array:
        xp, n = backend.xp, a + b
        both = _gamma_kernel(backend, a, x, a / n) + _gamma_kernel(backend, b, 1 - x, b / n)
        return xp.where(
            (x < 0) | (x > 1), -math.inf, both + (stirling(n, backend.special) + xp.log(n))
        )

    def _ppf(self, backend: Backend, u: Array, a: Array, b: Array) -> Array:
        # Rounding can reach the ends, where the density may be infinite.
        limits = backend.xp.finfo(u.dtype)
        inside = (float(limits.smallest_normal), 1 - float(limits.eps) / 2)
        return clamp(backend, backend.special("betaincinv", a, b, u), *inside)

    def _cdf(self, backend: Backend, x: Array, a: Array, b: Array) -> Array:
        return backend.special("betainc", a, b, clamp(backend, x, 0.0, 1.0))

    def _mode(self, backend: Backend, a: Array, b: Array) -> Array:
        xp = backend.xp
        peak = xp.where(a + b > 2, (a - 1) / (a + b - 2), 0.5)
        return xp.where(a < 1, 0.0, xp.where(b < 1, 1.0, peak))
