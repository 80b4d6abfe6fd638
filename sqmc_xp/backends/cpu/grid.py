"""Sums between points and a grid, a tile of points at a time.

The matrix products are written out in blocks of four by four. BLAS gains nothing from a
second thread on matrices this small, and could not make the factors while they are in cache.
"""

import math
from typing import Any

import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cpu.elementary import LOG2_E, exp2
from sqmc_xp.backends.cpu.intrinsics import empty, greater, lesser, zeros
from sqmc_xp.backends.cpu.jit import (
    TILE,
    by_axis,
    helper,
    kernel,
    reduction,
    scalar,
    stage,
    wide_vectors,
)
from sqmc_xp.backends.cpu.threads import count_chunks, over_chunks
from sqmc_xp.backends.portable.grid import SPACING


def grid_factors(x: Array, n_nodes: int, reach: float) -> Array:
    return _grid_factors(by_axis(x), n_nodes, reach)


def grid_spread(
    x: Array, weights: Array, shape: tuple[int, ...], reach: float, chunk: int
) -> Array:
    rows, columns = _padded(shape)
    n_chunks = count_chunks(x.shape[0] * rows * columns // 8, -(-x.shape[0] // TILE), most=8)
    partial = np.zeros((n_chunks, rows, columns), x.dtype)
    over_chunks(_spread, n_chunks, by_axis(x), by_axis(weights), np.array(shape), reach, partial)
    return partial.sum(axis=0)[: math.prod(shape[:-1]), : shape[-1]].reshape(shape)


def grid_read(x: Array, masses: Array, reach: float, chunk: int) -> Array:
    padded, out = np.zeros(_padded(masses.shape), x.dtype), np.empty(x.shape[0], x.dtype)
    matrix = masses.reshape(-1, masses.shape[-1])
    padded[: len(matrix), : matrix.shape[1]] = matrix
    over_chunks(_read, -(-out.size // TILE), by_axis(x), np.array(masses.shape), reach, padded, out)
    return out


def _padded(shape: tuple[int, ...]) -> tuple[int, int]:
    return -(-math.prod(shape[:-1]) // 4) * 4, -(-shape[-1] // 4) * 4


def column_draws(masses: Array, u: Array) -> Array:
    drawn = np.empty(u.size, np.int64)
    _column_draws(by_axis(masses.T), by_axis(u), drawn)
    return drawn


@helper
def _fill_factors(x: Array, reach: float, out: Array) -> None:
    wide_vectors()
    real = x.dtype.type
    for node in range(out.shape[0]):
        row, position = out[node], real(node * SPACING)
        for i in range(x.size):
            gap = x[i] - position
            row[i] = real(0) if abs(gap) > real(reach) else exp2(gap * gap * real(-LOG2_E))


@kernel
def _grid_factors(x: Array, n_nodes: int, reach: float) -> Array:
    out = empty((n_nodes, x.size), x.dtype)
    _fill_factors(x, reach, out)
    return out


@helper
def _fill_tile(x: Array, start: int, shape: Array, reach: float, factors: Array) -> None:
    """Fill ``factors[j]`` for the last three axes. An absent axis has the one factor 1."""
    d = shape.size
    for j in range(d):
        _fill_factors(x[j, start : start + TILE], reach, factors[3 - d + j, : shape[j]])


@helper
def _fill_leading(factors: Array, shape: Array, first_row: int, weights: Array, out: Array) -> None:
    """Set four rows to `weights` times the factors of all axes but the last."""
    wide_vectors()
    second = shape[-2] if shape.size > 1 else 1
    for k in range(4):
        row, (a, b) = out[k], divmod(first_row + k, second)
        outer, inner = factors[0, lesser(a, factors.shape[1] - 1)], factors[1, b]
        for i in range(weights.size):
            row[i] = weights[i] * outer[i] * inner[i]


@scalar
def _column(rows: Array, i: int) -> Any:
    return rows[0, i], rows[1, i], rows[2, i], rows[3, i]


@scalar
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@reduction
def _accumulate(sums: Any, scale: Any, v: Any) -> Any:
    return (
        sums[0] + scale * v[0],
        sums[1] + scale * v[1],
        sums[2] + scale * v[2],
        sums[3] + scale * v[3],
    )


@reduction
def _spread_block(left: Array, right: Array, n: int, out: Array, column: int) -> None:
    wide_vectors()
    zero = left.dtype.type(0)
    a = b = c = d = (zero, zero, zero, zero)
    for i in range(n):
        v = _column(right, i)
        a, b = _accumulate(a, left[0, i], v), _accumulate(b, left[1, i], v)
        c, d = _accumulate(c, left[2, i], v), _accumulate(d, left[3, i], v)
    for row, sums in enumerate((a, b, c, d)):
        for k in range(4):
            out[row, column + k] += sums[k]


@helper
def _read_block(left: Array, right: Array, masses: Array, column: int, out: Array) -> None:
    wide_vectors()
    a, b = _column(masses, column), _column(masses, column + 1)
    c, d = _column(masses, column + 2), _column(masses, column + 3)
    for i in range(out.size):
        v = _column(left, i)
        out[i] += _dot(_column(right, i), (_dot(a, v), _dot(b, v), _dot(c, v), _dot(d, v)))


@helper
def _spread_tile(factors: Array, shape: Array, weights: Array, left: Array, out: Array) -> None:
    for row in range(0, out.shape[0], 4):
        _fill_leading(factors, shape, row, weights, left)
        for column in range(0, out.shape[1], 4):
            _spread_block(left, factors[2, column:], weights.size, out[row:], column)


@helper
def _read_tile(factors: Array, shape: Array, masses: Array, left: Array, out: Array) -> None:
    ones, sums = left[4, : out.size], left[5, : out.size]
    for i in range(out.size):
        ones[i], sums[i] = 1, 0
    for row in range(0, masses.shape[0], 4):
        _fill_leading(factors, shape, row, ones, left)
        for column in range(0, masses.shape[1], 4):
            _read_block(left, factors[2, column:], masses[row:], column, sums)
    for i in range(out.size):
        out[i] = sums[i]


@stage
def _buffers(shape: Array, like: Array) -> Any:
    n_rows = 3
    for count in shape:
        n_rows = greater(n_rows, count + 3)
    width = TILE + 16  # so that the rows of a block fall in different cache sets
    factors = empty((3, n_rows, width), like.dtype)
    for j in range(3):
        is_absent = j < 3 - shape.size
        for row in range(0 if is_absent else shape[j - 3], 4 if is_absent else n_rows):
            for i in range(TILE):
                factors[j, row, i] = is_absent and row == 0
    return factors, empty((6, width), like.dtype)


@kernel
def _spread(
    first: int, stop: int, x: Array, weights: Array, shape: Array, reach: float, partial: Array
) -> None:
    factors, left = _buffers(shape, weights)
    n_tiles, n_chunks = -(-weights.size // TILE), partial.shape[0]
    for chunk in range(first, stop):
        for tile in range(n_tiles * chunk // n_chunks, n_tiles * (chunk + 1) // n_chunks):
            start = tile * TILE
            _fill_tile(x, start, shape, reach, factors)
            _spread_tile(factors, shape, weights[start : start + TILE], left, partial[chunk])


@kernel
def _read(
    first: int, stop: int, x: Array, shape: Array, reach: float, masses: Array, out: Array
) -> None:
    factors, left = _buffers(shape, out)
    for start in range(first * TILE, stop * TILE, TILE):
        _fill_tile(x, start, shape, reach, factors)
        _read_tile(factors, shape, masses, left, out[start : start + TILE])


@kernel
def _column_draws(masses: Array, u: Array, drawn: Array) -> None:
    wide_vectors()
    left = zeros(u.size, np.float64)
    for k in range(masses.shape[0]):
        for i in range(u.size):
            left[i] += masses[k, i]
    for i in range(u.size):
        left[i], drawn[i] = left[i] * u[i], -1
    for k in range(masses.shape[0]):
        for i in range(u.size):
            drawn[i] = k if (left[i] >= 0) & (masses[k, i] > 0) else drawn[i]
            left[i] -= masses[k, i]
