"""Discrete laws. Their values are whole numbers held as reals, so they mix with other states."""

import math
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, Backend, array_namespace, get_backend
from sqmc_xp.backends.arrays import sum_last_axis
from sqmc_xp.backends.portable import counts
from sqmc_xp.distributions.base import Distribution
from sqmc_xp.distributions.componentwise import Componentwise, clamp
from sqmc_xp.distributions.parameters import (
    COUNT,
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    Probabilities,
    Range,
    components,
    observed_indices,
    operand,
)


def are_counts(x: Array, bound: float = math.inf) -> Array:
    """Tell which vectors hold only whole numbers from 0 up to below `bound`."""
    xp = array_namespace(x)
    return xp.all((x >= 0) & (x < bound) & (x == xp.floor(x)), axis=-1)


class _Counts(Componentwise):
    """A law on 0, 1, 2, ... Its kernels give NaN for a parameter that is out of range."""

    is_discrete = _is_restricted = True
    _family: ClassVar[int]
    n: Any
    p: Any

    def logpdf(self, x: Array) -> Array:
        return sum_last_axis(self._by_kernel("count_logpdf", x))

    def ppf(self, u: Array) -> Array:
        return self._by_kernel("count_ppf", u)

    def _cdf(self, backend: Backend, x: Array, *parameters: Array) -> Array:
        k = backend.xp.floor(clamp(backend, x, 0.0, math.inf))
        inside = counts.cdf(self._family, k, *self._operands(backend), backend.special)
        return backend.xp.where(x < 0, 0.0, inside)

    def _covers(self, x: Array) -> Array:
        if all(getattr(getattr(self, name), "ndim", 0) < 2 for name in self._ranges):
            return super()._covers(x)
        return are_counts(self._points(get_backend(), x))

    def _by_kernel(self, name: str, points: Array) -> Array:
        backend = get_backend()
        kernel, points = getattr(backend.kernels, name), self._points(backend, points)
        with np.errstate(all="ignore"):
            return kernel(self._family, points, *self._operands(backend), backend.special)

    def _operands(self, backend: Backend) -> tuple[Array, Array, Array]:
        """Return the kernels' `n`, `p` and `q`."""
        p = operand(backend, self.p)
        q = operand(backend, 1 - self.p) if isinstance(self.p, float) else 1 - p
        return operand(backend, self.n), p, q


class Poisson(_Counts):
    """Counts with mean `rate`, array_like of shape (..., dim)."""

    _ranges: ClassVar[dict[str, Range]] = {"rate": NON_NEGATIVE}
    _family = counts.POISSON
    rate: Any

    def __init__(self, rate: Any) -> None:
        self._set_parameters(rate)

    def _operands(self, backend: Backend) -> tuple[Array, Array, Array]:
        unused = operand(backend, 0.0)
        return operand(backend, self.rate), unused, unused

    def _mode(self, backend: Backend, rate: Array) -> Array:
        return backend.xp.floor(rate)


class Binomial(_Counts):
    """Successes in `n` trials of probability `p`, each array_like of shape (..., dim)."""

    _ranges: ClassVar[dict[str, Range]] = {"n": COUNT, "p": PROBABILITY}
    _family = counts.BINOMIAL

    def __init__(self, n: Any, p: Any) -> None:
        self._set_parameters(n, p)

    def _mode(self, backend: Backend, n: Array, p: Array) -> Array:
        return backend.xp.minimum(backend.xp.floor((n + 1) * p), n)


class TwoSidedBinomial(Binomial):
    """A binomial law that is also given ``q = 1 - p``, which may be too small to show in `p`."""

    def __init__(self, n: Any, p: Array, q: Array) -> None:
        super().__init__(n, p)
        self._q = q

    def marginal(self, observed: NDArray[np.bool_]) -> Self:
        part = super().marginal(observed)
        part._q = components(self._q, observed_indices(observed, self.dim))
        return part

    def _operands(self, backend: Backend) -> tuple[Array, Array, Array]:
        return operand(backend, self.n), operand(backend, self.p), operand(backend, self._q)


class NegativeBinomial(_Counts):
    """Failures before success number `n`, in trials of probability `p`, as in SciPy.

    Give either `p` or the `mean`. The variance is ``mean + mean**2 / n``, so the size `n`, which
    need not be whole, sets the spread. By its mean the law stays accurate for a huge size, where it
    tends to Poisson's. Each is array_like of shape (..., dim).
    """

    _ranges: ClassVar[dict[str, Range]] = {
        "n": POSITIVE,
        "p": Range("above 0 and at most 1", lambda v: (v > 0) & (v <= 1)),
    }
    _family = counts.NEGATIVE_BINOMIAL
    mean: Any

    def __init__(self, n: Any, p: Any = None, *, mean: Any = None) -> None:
        if (p is None) == (mean is None):
            raise TypeError("write NegativeBinomial(n, p) or NegativeBinomial(n, mean=...)")
        if p is None:
            self._ranges = {"n": POSITIVE, "mean": NON_NEGATIVE}  # type: ignore[misc]
        self._set_parameters(n, mean if p is None else p)

    def _operands(self, backend: Backend) -> tuple[Array, Array, Array]:
        if "p" in self._ranges:
            return super()._operands(backend)
        n, mean = operand(backend, self.n), operand(backend, self.mean)
        # Beyond this size, the rounding of p matters more than the gap to Poisson's law.
        n = backend.xp.minimum(n, (1 + mean) * float(backend.xp.finfo(n.dtype).eps) ** -0.75)
        total = n + mean
        return n, n / total, mean / total

    def _mode(self, backend: Backend, *parameters: Array) -> Array:
        n, p, q = self._operands(backend)
        return backend.xp.floor(clamp(backend, n - 1, 0.0, math.inf) * q / p)


class Dirac(Componentwise):
    """The constant `value`, array_like of shape (..., dim): a state that moves without noise."""

    _ranges: ClassVar[dict[str, Range]] = {"value": FINITE}
    has_density = False
    is_discrete = True
    value: Any

    def __init__(self, value: Any) -> None:
        self._set_parameters(value)

    def _has_dirac_part(self) -> bool:
        return True

    def _mixes_with_densities(self) -> bool:
        # An atom of only some particles would have to outweigh the densities of all the others.
        return getattr(self.value, "ndim", 0) < 2

    def _logpdf(self, backend: Backend, x: Array, value: Array) -> Array:
        return backend.xp.where(backend.xp.abs(x - value) > 0, -math.inf, 0 * x)

    def _ppf(self, backend: Backend, u: Array, value: Array) -> Array:
        return value + 0 * u

    def _cdf(self, backend: Backend, x: Array, value: Array) -> Array:
        return backend.xp.astype(x >= value, x.dtype)

    def _mode(self, backend: Backend, value: Array) -> Array:
        return value


class Categorical(Distribution):
    """One of the categories ``0 .. K - 1``, as a vector of length one.

    Parameters
    ----------
    probs : array_like, shape (..., K)
        Sums to one along its last axis, which is the categories.
    """

    is_discrete = _is_restricted = True
    dim = 1

    def __init__(self, probs: Any) -> None:
        self._probs = Probabilities("probs of Categorical", probs)

    def logpdf(self, x: Array) -> Array:
        backend = get_backend()
        x, probs = self._points(backend, x), self._probs.on(backend)
        is_it = backend.xp.astype(x == self._categories(backend), backend.dtype)
        with np.errstate(all="ignore"):
            return backend.xp.log(sum_last_axis(is_it * probs)) + 0 * x[..., 0]

    def cdf(self, x: Array) -> Array:
        backend = get_backend()
        passed = self._points(backend, x) >= self._categories(backend)
        masses = backend.xp.astype(passed, backend.dtype) * self._probs.on(backend)
        return sum_last_axis(masses)[..., None]

    def ppf(self, u: Array) -> Array:
        backend = get_backend()
        xp, probs = backend.xp, self._probs.on(backend)
        cdf = xp.where(probs > 0, xp.cumulative_sum(probs, axis=-1), -1.0)
        reached = cdf >= self._points(backend, u) * xp.max(cdf, axis=-1, keepdims=True)
        first = xp.argmax(xp.astype(reached, xp.int8), axis=-1, keepdims=True)
        return xp.astype(first, backend.dtype) + 0 * probs[..., :1]

    def log_bound(self) -> Array:
        backend = get_backend()
        return backend.xp.log(backend.xp.max(self._probs.on(backend), axis=-1))

    def marginal(self, observed: NDArray[np.bool_]) -> Self:
        observed_indices(observed, 1)
        return self

    def _fault(self) -> str | None:
        return self._probs.fault()

    def _covers(self, x: Array) -> Array:
        if self._probs.values.ndim < 2:
            return super()._covers(x)
        return are_counts(self._points(get_backend(), x), self._probs.count)

    def _categories(self, backend: Backend) -> Array:
        return backend.real(backend.arange(self._probs.count))
