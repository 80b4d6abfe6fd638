"""One quantile of a mixture of normal laws. `portable.mixtures` has the conventions."""

import math

from numpy import float64

from sqmc_xp.backends.arrays import Array

_SQRT_HALF, _PEAK = math.sqrt(0.5), 1 / math.sqrt(2 * math.pi)


def quantile(u: float, weights: Array, locs: Array, scales: Array) -> float:
    """Solve by Newton's method on the log of the nearer tail, and bisect where that is slow."""
    sign, level = (1.0, u) if u <= 0.5 else (-1.0, 1.0 - u)
    depth, low, high = math.sqrt(-2.0 * math.log(level)), math.inf, -math.inf
    for k in range(len(weights)):
        loc, scale = sign * locs[k], float64(scales[k])
        if not (weights[k] >= 0 and scale >= 0 and abs(loc + scale) < math.inf and level >= 0):
            return math.nan
        if weights[k] > 0:
            low, high = min(low, loc - scale * depth), max(high, loc)
    if level == 0.0:
        return -sign * math.inf
    x, last, before_last = 0.5 * (low + high), math.inf, math.inf
    for _ in range(200):
        tail, density = _tail(x, sign, weights, locs, scales)
        step = math.log(level / tail) * tail / density
        if abs(tail - level) < 1e-14 * level or (x + step == x and density < math.inf):
            return sign * x
        low, high = (low, x) if tail >= level else (x, high)
        if not (low < x + step < high and 2.0 * abs(step) < before_last):
            step = 0.5 * (low + high) - x
        if step == 0.0:
            break
        x, last, before_last = x + step, abs(step), last
    for k in range(len(weights)):
        if weights[k] > 0 and scales[k] == 0 and low <= sign * locs[k] <= high:
            return float64(locs[k])
    return sign * high


def _tail(x: float, sign: float, weights: Array, locs: Array, scales: Array) -> tuple[float, float]:
    """Return the CDF and the density of the mixture whose means are multiplied by `sign`."""
    tail = density = 0.0
    for k in range(len(weights)):
        gap = x - sign * locs[k]
        if scales[k] > 0:
            z = gap / scales[k]
            tail += weights[k] * 0.5 * math.erfc(-z * _SQRT_HALF)
            density += weights[k] * _PEAK * math.exp(-0.5 * z * z) / scales[k]
        elif gap >= 0.0:
            tail += weights[k]
    return tail, density
