"""Quantiles and log-densities of ``loc + scale * (L @ z)``, for a standard normal ``z``.

`loc` and `scale` broadcast against the points. A missing scale or matrix is the identity.
A parameter that is out of range gives NaN, because raising would have to wait for the device.
"""

import math
from collections.abc import Callable, Sequence

from sqmc_xp.backends.arrays import Array, array_namespace, sum_last_axis

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)

# Wichura (1988), algorithm AS 241: three rational functions, highest power first.
# fmt: off
CENTRE_TOP = (
    2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
    13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665)
CENTRE_BOTTOM = (
    5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
    5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0)
TAIL_TOP = (
    0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
    3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835)
TAIL_BOTTOM = (
    1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
    0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0)
FAR_TOP = (
    2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784,
    0.026532189526576124, 0.29656057182850487, 1.7848265399172913, 5.463784911164114,
    6.657904643501103)
FAR_BOTTOM = (
    2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05,
    0.0007868691311456133, 0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0)
# fmt: on


def normal_quantile(u: Array) -> Array:
    """Return the standard normal quantile of each entry."""
    xp = array_namespace(u)
    q = u - 0.5
    centre = q * _rational(0.180625 - q * q, CENTRE_TOP, CENTRE_BOTTOM)
    r = xp.sqrt(-xp.log(xp.minimum(u, 1 - u)))
    far = xp.where(xp.isinf(r), r, _rational(r - 5, FAR_TOP, FAR_BOTTOM))
    tail = xp.where(r <= 5, _rational(r - 1.6, TAIL_TOP, TAIL_BOTTOM), far)
    return xp.where(xp.abs(q) <= 0.425, centre, xp.copysign(tail, q))


def ppf(
    u: Array,
    loc: Array,
    scale: Array | None,
    lower: Array | None,
    quantile: Callable[[Array], Array] = normal_quantile,
) -> Array:
    """Return the inverse Rosenblatt transform of `u`, where ``L = lower``."""
    z = quantile(u)
    if lower is not None:
        z = apply_matrix(lower, z)
    if scale is not None:
        z = z * array_namespace(u).where(scale >= 0, scale, math.nan)
    return loc + z


def logpdf(x: Array, loc: Array, scale: Array | None, whitener: Array | None) -> Array:
    """Return the log-density at `x`, where ``L`` is the inverse of the triangular `whitener`."""
    xp = array_namespace(x)
    z = x - loc
    # Zero times a parameter is NaN just when that parameter is not finite.
    terms = 0 * loc - HALF_LOG_TWO_PI
    if scale is not None:
        log_scale = xp.log(scale)
        z = z / scale
        terms = terms - log_scale + 0 * log_scale
    if whitener is not None:
        z = apply_matrix(whitener, z)
        terms = terms + xp.log(xp.linalg.diagonal(whitener))
    return sum_last_axis(terms - 0.5 * (z * z))


def apply_matrix(matrix: Array, z: Array) -> Array:
    """Multiply each vector of `z` by one shared matrix, or by a matrix of its own."""
    if matrix.ndim == 2:
        return (matrix @ z.T).T if z.ndim == 2 else z @ matrix.T  # keeps each axis contiguous
    return sum_last_axis(matrix * z[..., None, :])


def _rational(x: Array, top: Sequence[float], bottom: Sequence[float]) -> Array:
    above, below = top[0] * x + top[1], bottom[0] * x + bottom[1]
    for a, b in zip(top[2:], bottom[2:], strict=True):
        above, below = above * x + a, below * x + b
    return above / below
