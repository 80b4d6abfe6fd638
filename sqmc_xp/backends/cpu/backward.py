"""Backward sums and draws, a few rows at a time."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cpu.elementary import LOG2_E, largest, total
from sqmc_xp.backends.cpu.intrinsics import empty, zeros
from sqmc_xp.backends.cpu.jit import TILE, by_axis, helper, kernel, stage, wide_vectors
from sqmc_xp.backends.cpu.rows import block_row, gaussian_rows
from sqmc_xp.backends.cpu.threads import count_chunks, over_chunks
from sqmc_xp.backends.portable.backward import GaussianSources, row_blocks

_GROUP = 4  # rows that are summed together, and so share their loads
_NUMBERS_PER_BATCH = 2**29  # of the table, read once for each target: well under a second
_RUN = 32  # a draw skips this many sources at a time


def gaussian_sums(sources: GaussianSources, targets: Array, target_weights: Array) -> Array:
    n, sums = sources.centres.shape[0], 0
    table, targets, n_factors = _in_base_two(sources, targets)
    for rows, n_chunks in _batches(table, targets):
        partial = np.empty((n_chunks, n), targets.dtype)
        arguments = (table, n_factors, targets[rows], by_axis(target_weights[rows]), partial)
        over_chunks(_gaussian_sums, n_chunks, *arguments)
        sums = sums + partial.sum(axis=0)
    return sums


def gaussian_draws(sources: GaussianSources, targets: Array, u: Array) -> Array:
    drawn = np.empty(u.size, np.int64)
    table, targets, n_factors = _in_base_two(sources, targets)
    for rows, n_chunks in _batches(table, targets):
        arguments = (table, n_factors, targets[rows], by_axis(u[rows]), drawn[rows])
        over_chunks(_gaussian_draws, n_chunks, n_chunks, *arguments)
    return drawn


def gaussian_log_totals(sources: GaussianSources, targets: Array) -> Array:
    out = np.empty(targets.shape[0], targets.dtype)
    table, targets, n_factors = _in_base_two(sources, targets)
    for rows, n_chunks in _batches(table, targets):
        arguments = (table, n_factors, targets[rows], out[rows])
        over_chunks(_gaussian_log_totals, n_chunks, n_chunks, *arguments)
    return out + sources.log_weights.max()


def _batches(table: Array, targets: Array) -> Iterator[tuple[slice, int]]:
    """Yield a few targets at a time, and their number of chunks. Ctrl-C works between them."""
    for rows in row_blocks(len(targets), _NUMBERS_PER_BATCH // table.size):
        n_rows = rows.stop - rows.start
        yield rows, count_chunks(table.shape[1] * n_rows, n_rows)


def block_sums(log_densities: Array, log_weights: Array, target_weights: Array) -> Array:
    sums = np.zeros(log_weights.size, log_weights.dtype)
    _block_sums(by_axis(log_densities.T), by_axis(log_weights), by_axis(target_weights), sums)
    return sums


def block_draws(log_densities: Array, log_weights: Array, u: Array) -> Array:
    drawn = np.empty(u.size, np.int64)
    _block_draws(by_axis(log_densities.T), by_axis(log_weights), by_axis(u), drawn)
    return drawn


def _in_base_two(sources: GaussianSources, targets: Array) -> tuple[Array, Array, int]:
    centres, log_weights, factors = sources
    factors = by_axis(centres[:, :0] if factors is None else factors)
    table, points = _tabulate(by_axis(centres), by_axis(log_weights), factors, by_axis(targets))
    return table, points, len(factors)


@kernel
def _tabulate(centres: Array, log_weights: Array, factors: Array, targets: Array) -> Any:
    """Rescale, so that a pair weighs ``2**(log_weight - |A gap|^2)``, which is at most one.

    The table's rows are the log-weights, the centres and the factors. It is padded with
    impossible sources to whole runs, and without factors to an even number of axes.
    """
    (d, n), unit = centres.shape, math.sqrt(LOG2_E / 2)
    n_axes = d if factors.shape[0] else d + d % 2
    table = empty((1 + n_axes + factors.shape[0], (n + _RUN - 1) // _RUN * _RUN), centres.dtype)
    points, peak = zeros((targets.shape[1], n_axes), centres.dtype), largest(log_weights)
    for row in range(table.shape[0]):
        for i in range(n if row != d + 1 or n_axes == d else 0, table.shape[1]):
            table[row, i] = 0 if row else -math.inf
    for i in range(n):
        table[0, i] = (log_weights[i] - peak) * LOG2_E
    for j in range(d):
        for i in range(n):
            table[1 + j, i] = centres[j, i] * unit
        for k in range(targets.shape[1]):
            points[k, j] = targets[j, k] * unit
    for entry in range(factors.shape[0]):
        for i in range(n):
            table[1 + d + entry, i] = factors[entry, i]
    return table, points


@helper
def _add_row(row: Array, share: float, sums: Array) -> None:
    wide_vectors()
    factor = row.dtype.type(share)
    for i in range(row.size):
        sums[i] += factor * row[i]


@helper
def _draw(row: Array, masses: Array, mass: float, u: float) -> int:
    """Invert the row's CDF: first by tile, then by run, then by source."""
    if not (mass > 0 and u >= 0):
        return -1
    left, tile = u * mass, 0
    while tile < masses.size - 1 and left >= masses[tile]:
        left -= masses[tile]
        tile += 1
    index = tile * TILE
    while index + _RUN < row.size:
        run = total(row[index : index + _RUN])
        if left < run:
            break
        left -= run
        index += _RUN
    while index < row.size - 1 and left >= row[index]:
        left -= row[index]
        index += 1
    while row[index] == 0:  # rounding carried the search past the last source with weight
        index -= 1
    return index


@stage
def _row_buffers(table: Array, n_rows: int) -> Any:
    """Return rows, their masses by tile, and a spare tile."""
    width, real = table.shape[1], table.dtype
    return (
        empty((n_rows, width), real),
        empty((n_rows, -(-width // TILE)), np.float64),
        empty(TILE, real),
    )


@helper
def _add_group(rows: Array, shares: Array, sums: Array) -> None:
    wide_vectors()
    for i in range(sums.size):
        value = sums[i]
        for k in range(_GROUP):
            value += shares[k] * rows[k, i]
        sums[i] = value


@helper
def _sum_rows(
    table: Array, n_factors: int, targets: Array, weights: Array, buffers: Any, sums: Array
) -> None:
    rows, masses, spare, shares = buffers
    for first in range(0, weights.size, _GROUP):
        gaussian_rows(table, n_factors, targets[first : first + _GROUP], rows, masses, spare)
        for k in range(_GROUP):
            if first + k < weights.size and weights[first + k] != 0:
                shares[k] = weights[first + k] / total(masses[k])
            else:
                shares[k] = 0
                for i in range(sums.size):  # it may hold NaN, which a share of zero would keep
                    rows[k, i] = 0
        _add_group(rows, shares, sums)


@kernel
def _gaussian_sums(
    first: int,
    stop: int,
    table: Array,
    n_factors: int,
    targets: Array,
    weights: Array,
    partial: Array,
) -> None:
    (n_chunks, n), m = partial.shape, weights.size
    rows, masses, spare = _row_buffers(table, _GROUP)
    buffers, sums = (
        (rows, masses, spare, empty(_GROUP, rows.dtype)),
        empty(n, rows.dtype),
    )
    for chunk in range(first, stop):
        own = slice(m * chunk // n_chunks, m * (chunk + 1) // n_chunks)
        for i in range(n):
            sums[i] = 0
        _sum_rows(table, n_factors, targets[own], weights[own], buffers, sums)
        for i in range(n):
            partial[chunk, i] = sums[i]


@helper
def _draw_rows(
    table: Array, n_factors: int, targets: Array, u: Array, buffers: Any, drawn: Array
) -> None:
    rows, masses, spare = buffers
    for k in range(u.size):
        is_new = k == 0  # paths that share a state share a row
        for j in range(targets.shape[1]):
            is_new = is_new or targets[k, j] != targets[k - 1, j]
        if is_new:
            gaussian_rows(table, n_factors, targets[k : k + 1], rows, masses, spare)
        drawn[k] = _draw(rows[0], masses[0], total(masses[0]), u[k])


@kernel
def _gaussian_draws(
    first: int,
    stop: int,
    n_chunks: int,
    table: Array,
    n_factors: int,
    targets: Array,
    u: Array,
    drawn: Array,
) -> None:
    own = slice(u.size * first // n_chunks, u.size * stop // n_chunks)
    _draw_rows(table, n_factors, targets[own], u[own], _row_buffers(table, 1), drawn[own])


@kernel
def _gaussian_log_totals(
    first: int, stop: int, n_chunks: int, table: Array, n_factors: int, targets: Array, out: Array
) -> None:
    rows, masses, spare = _row_buffers(table, 1)
    for k in range(out.size * first // n_chunks, out.size * stop // n_chunks):
        peak = gaussian_rows(table, n_factors, targets[k : k + 1], rows, masses, spare)
        out[k] = peak / LOG2_E + math.log(total(masses[0]))


@kernel
def _block_sums(block: Array, log_weights: Array, target_weights: Array, sums: Array) -> None:
    row, masses = empty(sums.size, sums.dtype), empty(-(-sums.size // TILE), np.float64)
    for k in range(block.shape[0]):
        if target_weights[k] != 0:
            mass = block_row(block[k], log_weights, row, masses)
            _add_row(row, target_weights[k] / mass, sums)


@kernel
def _block_draws(block: Array, log_weights: Array, u: Array, drawn: Array) -> None:
    n = log_weights.size
    row, masses = empty(n, log_weights.dtype), empty(-(-n // TILE), np.float64)
    for k in range(block.shape[0]):
        drawn[k] = _draw(row, masses, block_row(block[k], log_weights, row, masses), u[k])
