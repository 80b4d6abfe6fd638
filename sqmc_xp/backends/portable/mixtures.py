"""Quantiles of mixtures of scalar normal laws."""

import math

from sqmc_xp.backends.arrays import Array, array_namespace
from sqmc_xp.backends.portable.counts import Special


def ppf(u: Array, weights: Array, locs: Array, scales: Array, special: Special) -> Array:
    """Return the quantile at `u`, shape (..., 1), by bisection.

    The last axis of the others is the components, and the weights sum to one. A scale of zero
    makes an atom. A parameter that is out of range gives NaN.
    """
    xp = array_namespace(u)
    # Mirrored into the lower tail, a level keeps its digits.
    sign, level = xp.copysign(xp.ones_like(u), 0.5 - u), xp.minimum(u, 1 - u)
    locs, counts = sign * locs, weights > 0
    lowest = locs - scales * xp.sqrt(-2 * xp.log(level))
    low = xp.min(xp.where(counts, lowest, math.inf), axis=-1, keepdims=True)
    high = xp.max(xp.where(counts, locs, -math.inf), axis=-1, keepdims=True)
    for _ in range(64 if u.dtype == xp.float64 else 35):
        middle = (low + high) / 2
        z = xp.where((scales == 0) & (middle == locs), math.inf, (middle - locs) / scales)
        is_reached = xp.sum(weights * special("ndtr", z), axis=-1, keepdims=True) >= level
        low, high = xp.where(is_reached, low, middle), xp.where(is_reached, middle, high)
    is_atom = counts & (scales == 0) & (low <= locs) & (locs <= high)
    atom = xp.min(xp.where(is_atom, locs, math.inf), axis=-1, keepdims=True)
    is_valid = (weights >= 0) & (scales >= 0) & xp.isfinite(locs + scales) & (level >= 0)
    value = xp.where(level == 0, -math.inf, xp.minimum(atom, high))
    return xp.where(xp.all(is_valid, axis=-1, keepdims=True), sign * value, math.nan)
