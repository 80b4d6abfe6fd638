"""Gaussian quantiles and log-densities in one pass over the particles."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numba.extending import overload

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cpu.elementary import log, polynomial
from sqmc_xp.backends.cpu.intrinsics import lesser, scratch
from sqmc_xp.backends.cpu.jit import INNER, TILE, by_axis, helper, kernel, wide_vectors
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

# The centre's and the tail's rational functions. For float32, AS 241 has shorter ones.
_RATIONALS_DOUBLE = CENTRE_TOP, CENTRE_BOTTOM, TAIL_TOP, TAIL_BOTTOM
_RATIONALS_SINGLE = (
    (59.109374720, 159.29113202, 50.434271938, 3.3871327179),
    (67.187563600, 78.757757664, 17.895169469, 1.0),
    (0.17023821103, 1.3067284816, 2.7568153900, 1.4234372777),
    (0.12021132975, 0.73700164250, 1.0),
)


def ppf(u: Array, loc: Array, scale: Array | None, lower: Array | None) -> Array:
    if lower is not None and lower.ndim > 2:
        origin = np.zeros(1, u.dtype)
        return portable.ppf(u, loc, scale, lower, lambda v: ppf(v, origin, None, None))
    shape, n = _layout(u.shape, loc.shape, () if scale is None else scale.shape)
    out = np.empty((shape[-1], n), u.dtype)
    over_tiles(_ppf, n, shape[-1], *_operands(shape, u, loc, scale, lower), out)
    return out.T if len(shape) == 2 else out.T.reshape(shape)


def logpdf(x: Array, loc: Array, scale: Array | None, whitener: Array | None) -> Array:
    if whitener is not None and whitener.ndim > 2:
        return portable.logpdf(x, loc, scale, whitener)
    shape, n = _layout(x.shape, loc.shape, () if scale is None else scale.shape)
    out = np.empty(n, x.dtype)
    over_tiles(_logpdf, n, shape[-1], *_operands(shape, x, loc, scale, whitener), shape[-1], out)
    return out if len(shape) == 2 else out.reshape(shape[:-1])


@lru_cache(maxsize=64)
def _layout(*shapes: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
    """Return the broadcast shape, and its number of vectors."""
    shape = np.broadcast_shapes(*shapes)
    return shape, math.prod(shape[:-1])


def _operands(
    shape: tuple[int, ...], x: Array, loc: Array, scale: Array | None, matrix: Array | None
) -> tuple[Array, ...]:
    """Return the kernels' four inputs."""
    operands = []
    for operand in (x, loc, scale):
        if operand is None:
            operands.append(_ABSENT[x.dtype])
            continue
        # Each is laid out as (1 or d, 1 or n).
        flat = (
            operand[:, None]
            if operand.ndim < 2
            else operand.T
            if len(shape) < 3
            else _flat(operand, shape)
        )
        operands.append(flat if flat.flags.carray else flat.copy())
    if matrix is None:
        return *operands, _ABSENT[x.dtype]
    return *operands, matrix if matrix.flags.carray else matrix.copy()


def _flat(operand: Array, shape: tuple[int, ...]) -> Array:
    """Lay a batch's operand out as (d, n). NumPy's `moveaxis` and `broadcast_to` are too slow."""
    if operand.shape[:-1] != shape[:-1]:
        operand, narrow = np.empty((*shape[:-1], operand.shape[-1]), operand.dtype), operand
        operand[...] = narrow
    return operand.transpose(-1, *range(operand.ndim - 1)).reshape(operand.shape[-1], -1)


@helper
def _load(operand: Array, axis: int, start: int, out: Array) -> None:
    """Copy one axis of an operand's tile, broadcast if need be."""
    wide_vectors()
    row = operand[lesser(axis, operand.shape[0] - 1)]
    if row.size == 1:
        value = row[0]
        for i in range(out.size):
            out[i] = value
    else:
        part = row[start:]
        for i in range(out.size):
            out[i] = part[i]


def _rationals(like: Array) -> Any:
    return _RATIONALS_SINGLE if like.itemsize == 4 else _RATIONALS_DOUBLE


def _rationals_for_type(like: Any) -> Any:
    chosen = _rationals(np.empty(0, like.dtype.name))
    return lambda like: chosen


overload(_rationals, jit_options=INNER | {"forceinline": True}, strict=False)(_rationals_for_type)


@helper
def _normal_quantiles(u: Array, like: Array, z: Array, outer: Array, tails: Array) -> None:
    """Fill `z` as precisely as the dtype of `like` can hold."""
    wide_vectors()
    centre_top, centre_bottom, tail_top, tail_bottom = _rationals(like)
    for i in range(u.size):
        q = u[i] - 0.5
        r = 0.180625 - q * q
        z[i] = q * polynomial(r, centre_top) / polynomial(r, centre_bottom)
    # One value in seven is in a tail. Packed together, those vectorise too.
    count = np.uint64(0)
    for i in range(u.size):
        outer[count] = i
        count += np.uint64(abs(u[i] - 0.5) > 0.425)
    for k in range(count):
        tails[k] = u[outer[k]]
    for k in range(count):
        r = math.sqrt(-log(lesser(tails[k], 1 - tails[k]))) - 1.6
        size = polynomial(r, tail_top) / polynomial(r, tail_bottom)
        tails[k] = math.copysign(size, tails[k] - 0.5) if r <= 3.4 else math.nan
    for k in range(count):
        z[outer[k]] = _far_quantile(u[outer[k]]) if math.isnan(tails[k]) else tails[k]


@helper
def _far_quantile(u: float) -> float:
    if u == 0 or u == 1:
        return math.copysign(math.inf, u - 0.5)
    r = math.sqrt(-log(lesser(u, 1 - u))) - 5
    return math.copysign(polynomial(r, FAR_TOP) / polynomial(r, FAR_BOTTOM), u - 0.5)


@helper
def _apply_row(matrix: Array, j: int, z: Array, out: Array) -> None:
    """Set `out` to axis `j` of ``matrix @ z``, for a lower triangular or absent matrix."""
    wide_vectors()
    own, diagonal = z[j], matrix[j, j] if matrix.size else 1.0
    for i in range(out.size):
        out[i] = diagonal * own[i]
    n_others = j if matrix.size else 0
    for k in range(0, n_others - 3, 4):  # by fours, for a quarter of the stores
        a, b, c, d = matrix[j, k], matrix[j, k + 1], matrix[j, k + 2], matrix[j, k + 3]
        for i in range(out.size):
            out[i] += a * z[k, i] + b * z[k + 1, i] + c * z[k + 2, i] + d * z[k + 3, i]
    for k in range(n_others // 4 * 4, n_others):
        other, entry = z[k], matrix[j, k]
        for i in range(out.size):
            out[i] += entry * other[i]


@helper
def _ppf_tile(start: int, size: int, operands: Any, z: Array, outer: Array, out: Array) -> None:
    wide_vectors()
    u, loc, scale, lower = operands
    loaded, noise = z[-1, :size], z[-2, :size]
    for j in range(out.shape[0]):
        _load(u, j, start, loaded)
        _normal_quantiles(loaded, out, z[j], outer, noise)
        _apply_row(lower, j, z, noise)
        if scale.size:
            _load(scale, j, start, loaded)
            for i in range(size):
                noise[i] *= loaded[i] if loaded[i] >= 0 else math.nan
        _load(loc, j, start, loaded)
        result = out[j, start:]
        for i in range(size):
            result[i] = loaded[i] + noise[i]


@kernel
def _ppf(
    first: int, stop: int, u: Array, loc: Array, scale: Array, lower: Array, out: Array
) -> None:
    d, n = out.shape
    z, outer = scratch((d + 2, TILE), np.float64), scratch(TILE, np.uint32)
    for start in range(first * TILE, stop * TILE, TILE):
        _ppf_tile(start, lesser(TILE, n - start), (u, loc, scale, lower), z, outer, out)


@helper
def _subtract_each_log(values: Array, sums: Array) -> None:
    wide_vectors()
    for i in range(sums.size):
        sums[i] -= log(values[i])


@helper
def _subtract_log(
    values: Array, is_first: bool, is_last: bool, product: Array, sums: Array
) -> None:
    """Take the logs of successive `values` from `sums`, with as few logarithms as is safe."""
    wide_vectors()
    n_extreme = 0
    for i in range(0 if is_first else values.size):
        both = product[i] * values[i]
        n_extreme += not ((both > 1e-300) & (both < 1e300) & (values[i] > 0))
    if n_extreme:
        _subtract_each_log(product, sums)
    for i in range(values.size):
        product[i] = values[i] if is_first or n_extreme else product[i] * values[i]
    if is_last:
        _subtract_each_log(product, sums)


@helper
def _logpdf_tile(start: int, operands: Any, constant: float, z: Array, out: Array) -> None:
    wide_vectors()
    x, loc, scale, whitener = operands
    loaded, sums = z[-1, : out.size], z[-2, : out.size]
    for i in range(out.size):
        sums[i] = constant
    d = z.shape[0] - 3
    for j in range(d):
        gap = z[j, : out.size]
        _load(x, j, start, gap)
        _load(loc, j, start, loaded)
        for i in range(out.size):
            gap[i] -= loaded[i]
            sums[i] += 0 * loaded[i]  # NaN if the mean is not finite
        if scale.size:
            _load(scale, j, start, loaded)
            for i in range(out.size):
                gap[i] /= loaded[i]
            if scale.shape[1] > 1:
                _subtract_log(loaded, j == 0, j == d - 1, z[d], sums)
        _apply_row(whitener, j, z, loaded)
        for i in range(out.size):
            sums[i] -= 0.5 * loaded[i] * loaded[i]
    for i in range(out.size):
        out[i] = sums[i]


@kernel
def _logpdf(
    first: int, stop: int, x: Array, loc: Array, scale: Array, whitener: Array, d: int, out: Array
) -> None:
    z, constant = scratch((d + 3, TILE), np.float64), -d * HALF_LOG_TWO_PI
    for j in range(whitener.shape[0]):
        constant += log(np.float64(whitener[j, j]))
    for j in range(d if scale.shape[1] == 1 else 0):
        constant -= log(np.float64(scale[lesser(j, scale.shape[0] - 1), 0]))
    for start in range(first * TILE, stop * TILE, TILE):
        _logpdf_tile(start, (x, loc, scale, whitener), constant, z, out[start : start + TILE])
