"""Masses and quantiles of the laws of counts.

A law is its `family` and three arrays, which broadcast against the points. Poisson has the mean
`n`, and ignores the others. The binomial and the negative binomial are SciPy's in `n` and `p`,
and ``q = 1 - p`` comes apart because it may be too small to show in `p`. `special` evaluates a
special function by its name in SciPy. A parameter that is out of range gives NaN.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

from sqmc_xp.backends.arrays import Array, array_namespace
from sqmc_xp.backends.portable.gaussian import HALF_LOG_TWO_PI

Special: TypeAlias = Callable[..., Array]

POISSON, BINOMIAL, NEGATIVE_BINOMIAL = range(3)


def logpdf(family: int, k: Array, n: Array, p: Array, q: Array, special: Special) -> Array:
    """Return the log-mass of each entry of `k`."""
    xp = array_namespace(k)

    def poisson(k: Array, mean: Array) -> Array:
        gap = k - mean
        is_near = xp.abs(gap) < mean / 2
        log_ratio = xp.where(is_near, xp.log1p(gap / mean), xp.log(k) - xp.log(mean))
        return xp.where(k == 0, -mean, gap - k * log_ratio - stirling(k, special))

    if family == POISSON:
        mass = poisson(k, n)
    elif family == BINOMIAL:
        mass = poisson(k, n * p) + poisson(n - k, n * q) - poisson(n, n)
        mass = xp.where(k > n, -math.inf, mass)
    else:
        trials = n + k
        mass = poisson(n, trials * p) + poisson(k, trials * q) - poisson(trials, trials)
        mass = mass - xp.log1p(k / n)
    mass = xp.where((k < 0) | (k > xp.floor(k)) | (k == math.inf), -math.inf, mass)
    return xp.where(_is_valid(family, n, p, q), mass, math.nan)


def cdf(family: int, k: Array, n: Array, p: Array, q: Array, special: Special) -> Array:
    """Return the probability of at most `k`, which is whole and not negative."""
    xp = array_namespace(k)
    if family == POISSON:
        return special("gammaincc", k + 1, n)
    a, x, y = (n - k, q, p) if family == BINOMIAL else (n, p, q)
    # The smaller of x and y has the more digits. At zero, the other function costs nothing.
    from_below = special("betainc", a, k + 1, xp.where(x <= y, x, 0.0))
    from_above = special("betaincc", k + 1, a, xp.where(x <= y, 0.0, y))
    return xp.where(a <= 0, 1.0, xp.where(x <= y, from_below, from_above))


def ppf(family: int, u: Array, n: Array, p: Array, q: Array, special: Special) -> Array:
    """Return the least count whose CDF reaches `u`, by bisection from Cantelli's bounds."""
    xp = array_namespace(u)
    mean = n if family == POISSON else n * p if family == BINOMIAL else n * q / p
    var = mean if family == POISSON else mean * q if family == BINOMIAL else mean / p
    odds = u / (1 - u)
    low, high = xp.floor(mean - xp.sqrt(var / odds)) - 1, xp.ceil(mean + xp.sqrt(var * odds))
    low = xp.where(low >= 0, low, -1.0)
    high = xp.where(high < n, high, n) if family == BINOMIAL else high
    for _ in range(54 if u.dtype == xp.float64 else 40):
        middle = xp.floor((low + high) / 2)
        reached = cdf(family, middle, n, p, q, special) >= u
        is_open = high - low > 1
        high = xp.where(is_open & reached, middle, high)
        low = xp.where(is_open & ~reached, middle, low)
    is_valid = _is_valid(family, n, p, q) & (u >= 0) & (u <= 1)
    return xp.where(is_valid, xp.where(var == 0, mean, high), math.nan)


def stirling(k: Array, special: Special) -> Array:
    """Return ``log(k!) - k log(k) + k`` for a real ``k > 0``.

    Written with this, a density needs no terms of size ``k log k``, whose difference has no
    digits left when its parameters are large (Loader 2000).
    """
    xp = array_namespace(k)
    log_k, s = xp.log(k), 1 / (k * k)
    small = special("gammaln", k + 1) - k * log_k + k
    series = (1 / 12 - (1 / 360 - (1 / 1260 - (1 / 1680 - s / 1188) * s) * s) * s) / k
    return xp.where(k < 15, small, HALF_LOG_TWO_PI + 0.5 * log_k + series)


def _is_valid(family: int, n: Array, p: Array, q: Array) -> Array:
    is_size = (n >= 0) & (n < math.inf)
    if family == POISSON:
        return is_size
    if family == BINOMIAL:
        return is_size & (n == array_namespace(n).floor(n)) & (p >= 0) & (q >= 0)
    return is_size & (n > 0) & (p > 0) & (q >= 0)
