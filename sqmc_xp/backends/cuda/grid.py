"""Sums between points and a grid, whose factors are computed where they are used.

A grid is a matrix here: its columns are the nodes of the last axis, and its rows those of the
one or two before. There are no atomics, so every run gives the same bits.
"""

import math
from typing import Any

import cupy

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cuda.compiling import block_function, cuda
from sqmc_xp.backends.cuda.launching import (
    FULL_GRID,
    THREADS,
    empty,
    empty_cloud,
    launch,
    launch_over,
    view,
)
from sqmc_xp.backends.cuda.segments import Segments, block_sum, greatest, max_of_segments, mine
from sqmc_xp.backends.portable.backward import GaussianSources
from sqmc_xp.backends.portable.grid import SPACING

_SIDE = 32  # of a block's patch of nodes, and the number of points that it takes at a time
_RUN = _SIDE * _SIDE // THREADS  # columns that a thread holds in registers
_EXTREMES, _MOVE = 1, 2


def grid_spread(
    x: Array, weights: Array, shape: tuple[int, ...], reach: float, chunk: int
) -> Array:
    n, real, (rows, columns) = x.shape[0], x.dtype.type, (math.prod(shape[:-1]), shape[-1])
    n_patches = -(-rows // _SIDE) * -(-columns // _SIDE)
    span = max(-(-n // max(FULL_GRID // n_patches, 1)), 8 * _SIDE)
    partial = empty((-(-n // span), rows, columns), x)
    points = view(x, 2), view(weights, 1), _second(shape), real(reach)
    launch(spread_kernel, (n_patches, len(partial)), *points, span, partial)
    return partial.sum(axis=0).reshape(shape)


def grid_read(x: Array, masses: Array, reach: float, chunk: int) -> Array:
    out, real = empty(x.shape[0], x), x.dtype.type
    matrix = cupy.ascontiguousarray(masses).reshape(-1, masses.shape[-1])
    arguments = view(x, 2), _second(masses.shape), real(reach), matrix, out
    launch_over(read_kernel, out.size, *arguments)
    return out


def frame(
    sources: GaussianSources, targets: Array, margin: float
) -> tuple[GaussianSources, Array, Array, Array]:
    (n, d), real = sources.centres.shape, targets.dtype.type
    grid = Segments.of(1, max(n, targets.shape[0]))
    centres, moved = empty_cloud((n, d), targets), empty_cloud(targets.shape, targets)
    log_weights, weights, sizes = empty(n, targets), empty(n, targets), empty(d + 1, targets)
    grid.run(
        frame_kernel,
        (_EXTREMES, _MOVE),
        (view(sources.centres, 2), view(targets, 2), view(sources.log_weights, 1), real(margin)),
        empty((grid.n_segments, 4 * d + 2), targets),
        (view(centres, 2), view(moved, 2), log_weights, weights, sizes),
    )
    return GaussianSources(centres, log_weights), moved, weights, sizes


def _second(shape: tuple[int, ...]) -> int:
    """Return the nodes along the second axis from the end."""
    return shape[-2] if len(shape) > 1 else 1


@block_function
def _factor(x: Any, node: int, reach: Any) -> Any:
    real = type(x)
    gap = x - real(SPACING) * real(node)
    return real(0) if abs(gap) > reach else real(math.exp(-gap * gap))


@block_function
def _row_factor(point: Array, row: int, second: int, reach: Any) -> Any:
    d = point.size
    value = _factor(point[d - 2], row % second, reach) if d > 1 else type(reach)(1)
    return value * _factor(point[0], row // second, reach) if d > 2 else value


def spread_kernel(
    x: Array, weights: Array, second: int, reach: Any, span: int, partial: Array
) -> None:
    """Block ``(x, y)`` sums segment ``y`` of the points onto patch ``x``, as a matrix product."""
    real = x.dtype.type
    left = cuda.shared.array((_SIDE, _SIDE), real)
    right = cuda.shared.array((_SIDE, _SIDE), real)
    totals = cuda.local.array(_RUN, real)
    (n, d), (_, rows, columns), thread = x.shape, partial.shape, cuda.threadIdx.x
    across = (columns + _SIDE - 1) // _SIDE
    top, edge = cuda.blockIdx.x // across * _SIDE, cuda.blockIdx.x % across * _SIDE
    lane, group = thread % _SIDE, thread // _SIDE
    for k in range(_RUN):
        totals[k] = real(0)
    stop = min((cuda.blockIdx.y + 1) * span, n)
    for start in range(cuda.blockIdx.y * span, stop, _SIDE):
        count = min(stop - start, _SIDE)
        for p in range(group, count, THREADS // _SIDE):
            point = x[start + p]
            left[p, lane] = weights[start + p] * _row_factor(point, top + lane, second, reach)
            right[p, lane] = _factor(point[d - 1], edge + lane, reach)
        cuda.syncthreads()  # the factors are there
        for p in range(count if top + lane < rows else 0):
            for k in range(_RUN):
                totals[k] += left[p, lane] * right[p, group * _RUN + k]
        cuda.syncthreads()  # the factors have been read
    for k in range(_RUN):
        if top + lane < rows and edge + group * _RUN + k < columns:
            partial[cuda.blockIdx.y, top + lane, edge + group * _RUN + k] = totals[k]


def read_kernel(x: Array, second: int, reach: Any, masses: Array, out: Array) -> None:
    real = x.dtype.type
    factors = cuda.local.array(_RUN, real)
    rows, columns = masses.shape
    for i in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        point, total = x[i], real(0)
        for edge in range(0, columns, _RUN):
            reached = real(0)
            for k in range(_RUN):
                is_node = edge + k < columns
                factors[k] = _factor(point[-1], edge + k, reach) if is_node else real(0)
                reached += factors[k]
            for row in range(rows if reached != real(0) else 0):
                along = real(0)
                for k in range(_RUN):
                    along += factors[k] * masses[row, min(edge + k, columns - 1)]
                total += along * _row_factor(point, row, second, reach)
        out[i] = total


def frame_kernel(phases: int, given: Any, partial: Array, out: Any) -> None:
    real = partial.dtype.type
    centres, targets, log_weights, margin = given
    new_centres, new_targets, new_log_weights, weights, sizes = out
    (n, d), thread, own = centres.shape, cuda.threadIdx.x, partial[cuda.blockIdx.y]
    is_first = cuda.blockIdx.y == 0 and thread == 0
    if phases & _EXTREMES:
        for place in range(4 * d):  # on each axis, the two clouds' tops and then bottoms
            points = targets if place & 1 else centres
            extreme = greatest(points[:, place >> 2], real(-1) if place & 2 else real(1))
            if thread == 0:
                own[place] = extreme
        peak, mass = greatest(log_weights, real(1)), real(0)
        for i in range(*mine(n if peak != real(-math.inf) else 0)):
            mass += real(math.exp(log_weights[i] - peak))
        mass = block_sum(mass)
        if thread == 0:
            own[4 * d], own[4 * d + 1] = peak, mass
        cuda.syncthreads()  # the extremes are there
    if phases & _MOVE:
        for j in range(d):
            low, high = -margin, margin
            for place in range(4):
                half = real(0.5) * max_of_segments(partial[:, 4 * j + place])
                low, high = (low - half, high) if place & 2 else (low, high + half)
            for i in range(*mine(n)):
                new_centres[i, j] = centres[i, j] - low
            for i in range(*mine(targets.shape[0])):
                new_targets[i, j] = targets[i, j] - low
            if is_first:
                sizes[j] = high - low
        peak, mass = max_of_segments(partial[:, 4 * d]), real(0)
        for i in range(*mine(n)):
            new_log_weights[i] = log_weights[i] - peak
            weights[i] = math.exp(log_weights[i] - peak)
        for k in range(thread, partial.shape[0], THREADS):
            mass += partial[k, 4 * d + 1] * real(math.exp(partial[k, 4 * d] - peak))
        mass = block_sum(mass)
        if is_first:
            sizes[d] = mass
