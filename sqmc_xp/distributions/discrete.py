"""Discrete laws. Their values are whole numbers held as reals, so they mix with other states."""

import math
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, Backend, array_namespace, get_backend
from sqmc_xp.backends.arrays import sum_last_axis
from sqmc_xp.distributions.base import Distribution
from sqmc_xp.distributions.componentwise import Componentwise, clamp, stirling
from sqmc_xp.distributions.parameters import (
    COUNT,
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    Probabilities,
    Range,
    observed_indices,
)


def _log_poisson(backend: Backend, k: Array, rate: Array) -> Array:
    """Return ``log(rate**k exp(-rate) / k!)`` for a real ``k >= 0``."""
    xp = backend.xp
    gap = k - rate
    log_ratio = xp.where(xp.abs(gap) < rate / 2, xp.log1p(gap / rate), xp.log(k) - xp.log(rate))
    return xp.where(k == 0, -rate, gap - k * log_ratio - stirling(backend, k))


def _log_binomial(backend: Backend, k: Array, n: Array, p: Array, q: Array) -> Array:
    both = _log_poisson(backend, k, n * p) + _log_poisson(backend, n - k, n * q)
    return backend.xp.where(k > n, -math.inf, both - _log_poisson(backend, n, n))


class _Counts(Componentwise):
    """A law on 0, 1, 2, ... A subclass gives `_log_mass`, `_cumulative` and `_moments`."""

    is_discrete = _is_restricted = True
    _log_mass: Any
    _cumulative: Any
    _moments: Any

    def _logpdf(self, backend: Backend, x: Array, *parameters: Array) -> Array:
        impossible = (x < 0) | (x > backend.xp.floor(x))
        return backend.xp.where(impossible, -math.inf, self._log_mass(backend, x, *parameters))

    def _cdf(self, backend: Backend, x: Array, *parameters: Array) -> Array:
        k = backend.xp.floor(clamp(backend, x, 0.0, math.inf))
        return backend.xp.where(x < 0, 0.0, self._cumulative(backend, k, *parameters))

    def _ppf(self, backend: Backend, u: Array, *parameters: Array) -> Array:
        """Bisect for the least count whose CDF reaches `u`, from Cantelli's bounds."""
        xp = backend.xp
        mean, var, most = self._moments(*parameters)
        odds = u / (1 - u)
        low = xp.floor(mean - xp.sqrt(var / odds)) - 1
        high = xp.ceil(mean + xp.sqrt(var * odds))
        low, high = xp.where(low >= 0, low, -1.0), xp.where(high < most, high, most)
        for _ in range(54 if backend.itemsize == 8 else 40):
            is_open = high - low > 1
            if backend.is_surely_none(is_open):
                break
            middle = xp.floor((low + high) / 2)
            reached = self._cdf(backend, middle, *parameters) >= u
            high, low = xp.where(is_open & reached, middle, high), xp.where(reached, low, middle)
        return xp.where(var == 0, mean, high) + 0 * u


class Poisson(_Counts):
    """Counts with mean `rate`, array_like of shape (..., dim)."""

    _ranges: ClassVar[dict[str, Range]] = {"rate": NON_NEGATIVE}

    def __init__(self, rate: Any) -> None:
        self._set_parameters(rate)

    def _log_mass(self, backend: Backend, k: Array, rate: Array) -> Array:
        return _log_poisson(backend, k, rate)

    def _cumulative(self, backend: Backend, k: Array, rate: Array) -> Array:
        return backend.special("gammaincc", k + 1, rate)

    def _moments(self, rate: Array) -> tuple[Array, Array, float]:
        return rate, rate, math.inf

    def _mode(self, backend: Backend, rate: Array) -> Array:
        return backend.xp.floor(rate)


class Binomial(_Counts):
    """Successes in `n` trials of probability `p`, each array_like of shape (..., dim)."""

    _ranges: ClassVar[dict[str, Range]] = {"n": COUNT, "p": PROBABILITY}

    def __init__(self, n: Any, p: Any) -> None:
        self._set_parameters(n, p)

    def _log_mass(self, backend: Backend, k: Array, n: Array, p: Array) -> Array:
        return _log_binomial(backend, k, n, p, 1 - p)

    def _cumulative(self, backend: Backend, k: Array, n: Array, p: Array) -> Array:
        xp = backend.xp
        rare = p < 0.01  # 1 - p would round such a p away
        a, b = xp.where(rare, k + 1, n - k), xp.where(rare, n - k, k + 1)
        part = backend.special("betainc", a, b, xp.where(rare, p, 1 - p))
        return xp.where(k >= n, 1.0, xp.where(rare, 1 - part, part))

    def _moments(self, n: Array, p: Array) -> tuple[Array, Array, Array]:
        return n * p, n * p * (1 - p), n

    def _mode(self, backend: Backend, n: Array, p: Array) -> Array:
        return backend.xp.minimum(backend.xp.floor((n + 1) * p), n)


class LogitBinomial(Binomial):
    """A binomial law by its log-odds, which keeps failures possible where p rounds to one."""

    def __init__(self, n: Any, log_odds: Array) -> None:
        xp = array_namespace(log_odds)
        super().__init__(n, 1 / (1 + xp.exp(-log_odds)))
        self._q = 1 / (1 + xp.exp(log_odds))

    def _log_mass(self, backend: Backend, k: Array, n: Array, p: Array) -> Array:
        return _log_binomial(backend, k, n, p, backend.real(self._q))


class NegativeBinomial(_Counts):
    """Failures before success number `n`, in trials of probability `p`, as in SciPy.

    `n` need not be whole. For a mean ``m`` and a variance ``m + m**2 / n``, take
    ``p = n / (n + m)``. Both are array_like of shape (..., dim).
    """

    _ranges: ClassVar[dict[str, Range]] = {
        "n": POSITIVE,
        "p": Range("above 0 and at most 1", lambda v: (v > 0) & (v <= 1)),
    }

    def __init__(self, n: Any, p: Any) -> None:
        self._set_parameters(n, p)

    def _log_mass(self, backend: Backend, k: Array, n: Array, p: Array) -> Array:
        trials = n + k
        both = _log_poisson(backend, n, trials * p) + _log_poisson(backend, k, trials * (1 - p))
        return both - _log_poisson(backend, trials, trials) - backend.xp.log1p(k / n)

    def _cumulative(self, backend: Backend, k: Array, n: Array, p: Array) -> Array:
        return backend.special("betainc", n, k + 1, p)

    def _moments(self, n: Array, p: Array) -> tuple[Array, Array, float]:
        return n * (1 - p) / p, n * (1 - p) / (p * p), math.inf

    def _mode(self, backend: Backend, n: Array, p: Array) -> Array:
        return backend.xp.floor(clamp(backend, n - 1, 0.0, math.inf) * (1 - p) / p)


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

    def _categories(self, backend: Backend) -> Array:
        return backend.real(backend.arange(self._probs.count))
