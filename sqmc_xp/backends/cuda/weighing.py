"""A new cloud in one kernel: its weights, its Hilbert sort and its summary."""

import math
from typing import Any

import numpy as np
from numpy import int64

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cuda.compiling import block_function, cuda
from sqmc_xp.backends.cuda.launching import THREADS, empty, empty_cloud, optional, view
from sqmc_xp.backends.cuda.ordering import CENTRES, KEYS, SPREADS, find_order
from sqmc_xp.backends.cuda.segments import Segments, block_sum, greatest, max_of_segments, mine
from sqmc_xp.backends.stages import Weighed

_MOMENTS, _POOL = 8, 16
_PEAK, _MASS, _SQUARES, _MEANS = range(4)  # the places in a segment's partial results


def can_sort(coordinates: Array, bits: int) -> bool:
    """Tell whether a particle's row, key and index fit in one word."""
    *rows, n, d = coordinates.shape
    grid = Segments.of(math.prod(rows), n)
    row_bits = (grid.n_rows - 1).bit_length() * (grid.n_segments > 1)
    return bool(row_bits + d * bits + (n - 1).bit_length() < 64)


def weigh(
    x: Array,
    log_potentials: Array,
    log_weights: Array | float = 0.0,
    coordinates: Array | None = None,
    bits: int = 0,
    labels: Array | None = None,
    ancestors: Array | None = None,
    *,
    takes_log: bool = False,
) -> Weighed:
    """Do that stage. With `takes_log`, the potentials are not logs yet."""
    *rows, n, d = x.shape
    shape, real, grid = (*rows, n), x.dtype.type, Segments.of(math.prod(rows), n)
    n_axes = 0 if coordinates is None else coordinates.shape[-1]
    is_number = type(log_weights) is float
    ordered, order = (empty_cloud(x.shape, x), empty(shape, x, int64)) if n_axes else (x, None)
    normalised, summary = empty(shape, x), empty((*rows, 2 + 2 * d), x)
    inherited = None if labels is None else empty(shape, x)
    indices = np.dtype(int64)
    earlier = optional(None if is_number else log_weights, 2, x.dtype, shape)
    arguments = (
        view(x, 3),
        (view(log_potentials, 2, shape), earlier, real(log_weights if is_number else 0), takes_log),
        (optional(coordinates, 3, x.dtype), bits, (n - 1).bit_length()),
        (
            optional(labels, 2, x.dtype),
            optional(None if labels is None else ancestors, 2, indices, shape),
            optional(inherited, 2, x.dtype),
        ),
        empty((grid.n_rows, n), x),
        empty((*grid, max(_MEANS + 2 * d, 2 * n_axes)), x),
        (view(ordered, 3), view(normalised, 2), view(summary, 2), optional(order, 2, indices)),
    )
    sorting = (CENTRES, SPREADS, KEYS) if n_axes else ()
    if order is not None and grid.n_segments > 1:
        grid.run(weigh_kernel, sorting, *arguments)
        order.reshape(-1).sort()
        sorting = ()
    grid.run(weigh_kernel, (*sorting, _MOMENTS, _POOL), *arguments)
    return ordered, normalised, summary, order, inherited


@block_function
def _moments(x: Array, log_weights: Array, weights: Array, partial: Array) -> None:
    """Find a segment's peak, its sums of weights and their squares, its means and spreads."""
    real, (n, d) = x.dtype.type, x.shape
    peak = greatest(log_weights, real(1))
    if peak == real(-math.inf):
        peak = real(np.finfo(real).min)  # finite, so that a log-weight of -inf adds zero
    mass = squares = real(0)
    for i in range(*mine(n)):
        weights[i] = weight = real(math.exp(log_weights[i] - peak))
        mass, squares = mass + weight, squares + weight * weight
    mass, squares = block_sum(mass), block_sum(squares)
    if cuda.threadIdx.x == 0:
        partial[_PEAK], partial[_MASS], partial[_SQUARES] = peak, mass, squares
    for j in range(d):
        mean = spread = real(0)
        for i in range(*mine(n)):
            mean += weights[i] * x[i, j]
        mean = block_sum(mean) / (mass if mass else real(1))
        for i in range(*mine(n)):
            spread += weights[i] * (x[i, j] - mean) * (x[i, j] - mean)
        spread = block_sum(spread)
        if cuda.threadIdx.x == 0:
            partial[_MEANS + j], partial[_MEANS + d + j] = mean, spread


@block_function
def _pool(partial: Array, log_weights: Array, summary: Array) -> None:
    """Normalise the log-weights. The first segment's block also writes the summary."""
    real = summary.dtype.type
    thread, count, d = cuda.threadIdx.x, partial.shape[0], (summary.size >> 1) - 1
    peak = max_of_segments(partial[:, _PEAK])
    mass = squares = real(0)
    for k in range(thread, count, THREADS):
        unit = real(math.exp(partial[k, _PEAK] - peak))
        mass += unit * partial[k, _MASS]
        squares += unit * unit * partial[k, _SQUARES]
    mass, squares = block_sum(mass), block_sum(squares)
    mass = mass if mass > real(0) else real(math.nan)
    log_mass = real(math.log(mass))
    for i in range(*mine(log_weights.size)):
        log_weights[i] = (log_weights[i] - peak) - log_mass
    if cuda.blockIdx.y == 0 and thread == 0:
        summary[0], summary[1] = peak + log_mass, mass * mass / squares
    for j in range(0 if cuda.blockIdx.y else d):
        mean = spread = real(0)
        for k in range(thread, count, THREADS):
            share = real(math.exp(partial[k, _PEAK] - peak)) * partial[k, _MASS] / mass
            mean += share * partial[k, _MEANS + j]
        mean = block_sum(mean)
        for k in range(thread, count, THREADS):
            gap = partial[k, _MEANS + j] - mean
            own = partial[k, _MEANS + d + j] + partial[k, _MASS] * gap * gap
            spread += real(math.exp(partial[k, _PEAK] - peak)) * own
        spread = block_sum(spread)
        if thread == 0:
            summary[2 + j], summary[2 + d + j] = mean, spread / mass


def weigh_kernel(
    phases: int,
    x: Array,
    terms: Any,
    sort: Any,
    lineage: Any,
    weights: Array,
    partial: Array,
    out: Any,
) -> None:
    real, row, (_, n, d) = x.dtype.type, cuda.blockIdx.x, x.shape
    potentials, earlier, shift, takes_log = terms
    coordinates, bits, index_bits = sort
    labels, ancestors, inherited = lineage
    ordered, log_weights, summary, order = out
    # Until the cloud is sorted, `order` holds its words.
    if phases & (CENTRES | SPREADS | KEYS):
        find_order(phases, coordinates[row], bits, index_bits, partial[row], order[row])
    if phases & _MOMENTS:
        for k in range(*mine(n)):
            i = k
            if order.size:
                order[row, k] = i = order[row, k] & ((1 << index_bits) - 1)
                for j in range(d):
                    ordered[row, k, j] = x[row, i, j]
            value = real(math.log(potentials[row, i])) if takes_log else potentials[row, i]
            log_weights[row, k] = (earlier[row, i] if earlier.size else shift) + value
            if inherited.size:
                inherited[row, k] = labels[row, ancestors[row, i]]
        _moments(ordered[row], log_weights[row], weights[row], partial[row, cuda.blockIdx.y])
        cuda.syncthreads()  # the segment's moments are there
    if phases & _POOL:
        _pool(partial[row], log_weights[row], summary[row])
