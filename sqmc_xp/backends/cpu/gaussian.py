"""Gaussian quantiles and log-densities in one pass over the particles."""

import math
from typing import Any

import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cpu.elementary import log, polynomial
from sqmc_xp.backends.cpu.jit import TILE, by_axis, helper, kernel, wide_vectors
from sqmc_xp.backends.cpu.threads import over_tiles
from sqmc_xp.backends.portable import gaussian as portable
from sqmc_xp.backends.portable.gaussian import (
    CENTRE_BOTTOM,
    CENTRE_TOP,
    FAR_BOTTOM,
    FAR_TOP,
    HALF_LOG_TWO_PI,
    TAIL_BOTTOM,
    TAIL_TOP,
)

_ABSENT = {np.dtype(kind): by_axis(np.empty((0, 0), kind)) for kind in (np.float32, np.float64)}


def ppf(u: Array, loc: Array, scale: Array | None, lower: Array | None) -> Array:
    if lower is not None and lower.ndim > 2:
        origin = np.zeros(1, u.dtype)
        return portable.ppf(u, loc, scale, lower, lambda v: ppf(v, origin, None, None))
    shape, n, operands = _operands(u, loc, scale, lower)
    out = np.empty((shape[-1], n), u.dtype)
    over_tiles(_ppf, n, *operands, out)
    return out.T.reshape(shape)


def logpdf(x: Array, loc: Array, scale: Array | None, whitener: Array | None) -> Array:
    if whitener is not None and whitener.ndim > 2:
        return portable.logpdf(x, loc, scale, whitener)
    shape, n, operands = _operands(x, loc, scale, whitener)
    out = np.empty(n, x.dtype)
    over_tiles(_logpdf, n, *operands, shape[-1], out)
    return out.reshape(shape[:-1])


def _operands(
    x: Array, loc: Array, scale: Array | None, matrix: Array | None
) -> tuple[tuple[int, ...], int, tuple[Array, ...]]:
    """Return the broadcast shape, its number of vectors, and the kernels' four inputs."""
    shape = (np.broadcast(x, loc) if scale is None else np.broadcast(x, loc, scale)).shape
    absent = _ABSENT[x.dtype]
    operands = (
        _flat(x, shape),
        _flat(loc, shape),
        absent if scale is None else _flat(scale, shape),
        absent if matrix is None else by_axis(matrix.T),
    )
    return shape, math.prod(shape[:-1]), operands


def _flat(operand: Array, shape: tuple[int, ...]) -> Array:
    """Lay an operand out as (1 or d, 1 or n)."""
    if operand.ndim < 2:
        return by_axis(operand.reshape(1, -1))
    if len(shape) > 2:
        width = operand.shape[-1]
        spread = np.broadcast_to(operand, (*shape[:-1], width))
        operand = np.moveaxis(spread, -1, 0).reshape(width, -1).T
    return by_axis(operand)


@helper
def _load(operand: Array, axis: int, start: int, size: int, spare: Array) -> Array:
    """Copy one axis of an operand's tile, broadcast if need be, into `spare`."""
    wide_vectors()
    row = operand[min(axis, operand.shape[0] - 1)]
    if row.size == 1:
        value = row[0]
        for i in range(size):
            spare[i] = value
    else:
        part = row[start:]
        for i in range(size):
            spare[i] = part[i]
    return spare[:size]


@helper
def _normal_quantiles(u: Array, z: Array, outer: Array, tails: Array) -> None:
    wide_vectors()
    for i in range(u.size):
        q = u[i] - 0.5
        r = 0.180625 - q * q
        z[i] = q * polynomial(r, CENTRE_TOP) / polynomial(r, CENTRE_BOTTOM)
    # One value in seven is in a tail. Packed together, those vectorise too.
    count = np.uint64(0)
    for i in range(u.size):
        outer[count] = i
        count += np.uint64(abs(u[i] - 0.5) > 0.425)
    for k in range(count):
        tails[k] = u[outer[k]]
    for k in range(count):
        r = math.sqrt(-log(min(tails[k], 1 - tails[k]))) - 1.6
        size = polynomial(r, TAIL_TOP) / polynomial(r, TAIL_BOTTOM)
        tails[k] = math.copysign(size, tails[k] - 0.5) if r <= 3.4 else math.nan
    for k in range(count):
        z[outer[k]] = _far_quantile(u[outer[k]]) if math.isnan(tails[k]) else tails[k]


@helper
def _far_quantile(u: float) -> float:
    if u == 0 or u == 1:
        return math.copysign(math.inf, u - 0.5)
    r = math.sqrt(-log(min(u, 1 - u))) - 5
    return math.copysign(polynomial(r, FAR_TOP) / polynomial(r, FAR_BOTTOM), u - 0.5)


@helper
def _apply_row(matrix: Array, j: int, z: Array, out: Array) -> None:
    """Set `out` to axis `j` of ``matrix @ z``, for a lower triangular or absent matrix."""
    wide_vectors()
    own, diagonal = z[j], matrix[j, j] if matrix.size else 1.0
    for i in range(out.size):
        out[i] = diagonal * own[i]
    for k in range(j if matrix.size else 0):
        other, entry = z[k], matrix[j, k]
        for i in range(out.size):
            out[i] += entry * other[i]


@kernel
def _ppf(
    first: int, stop: int, u: Array, loc: Array, scale: Array, lower: Array, out: Array
) -> None:
    wide_vectors()
    d, n = out.shape
    z, spare, outer = np.empty((d, TILE)), np.empty((2, TILE)), np.empty(TILE, np.uint32)
    for start in range(first * TILE, stop * TILE, TILE):
        size = min(TILE, n - start)
        for j in range(d):
            _normal_quantiles(_load(u, j, start, size, spare[0]), z[j], outer, spare[1])
            noise = spare[1, :size]
            _apply_row(lower, j, z, noise)
            if scale.size:
                spread = _load(scale, j, start, size, spare[0])
                for i in range(size):
                    noise[i] *= spread[i] if spread[i] >= 0 else math.nan
            centre, result = _load(loc, j, start, size, spare[0]), out[j, start:]
            for i in range(size):
                result[i] = centre[i] + noise[i]


@kernel
def _logpdf(
    first: int, stop: int, x: Array, loc: Array, scale: Array, whitener: Array, d: int, out: Array
) -> None:
    wide_vectors()
    z, spare, sums = np.empty((d, TILE)), np.empty(TILE), np.empty(TILE)
    constant: Any = -d * HALF_LOG_TWO_PI
    for j in range(whitener.shape[0]):
        constant += log(np.float64(whitener[j, j]))
    for j in range(d if scale.shape[1] == 1 else 0):
        constant -= log(np.float64(scale[min(j, scale.shape[0] - 1), 0]))
    for start in range(first * TILE, stop * TILE, TILE):
        size = min(TILE, out.size - start)
        for i in range(size):
            sums[i] = constant
        for j in range(d):
            gap, centre = _load(x, j, start, size, z[j]), _load(loc, j, start, size, spare)
            for i in range(size):
                gap[i] -= centre[i]
                sums[i] += 0 * centre[i]  # NaN if the centre is not finite
            if scale.size:
                spread = _load(scale, j, start, size, spare)
                for i in range(size):
                    gap[i] /= spread[i]
                for i in range(size if scale.shape[1] > 1 else 0):
                    sums[i] -= log(spread[i])
            _apply_row(whitener, j, z, spare[:size])
            for i in range(size):
                sums[i] -= 0.5 * spare[i] * spare[i]
        result = out[start:]
        for i in range(size):
            result[i] = sums[i]
