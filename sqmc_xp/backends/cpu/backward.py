"""Backward sums and draws, one row at a time, with one exponential for each pair.

Logarithms are to base two here, which saves a multiplication for each pair.
"""

import math
from typing import Any

import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cpu.elementary import LOG2_E, exp2, largest, total
from sqmc_xp.backends.cpu.jit import TILE, by_axis, helper, kernel, reduction, wide_vectors
from sqmc_xp.backends.cpu.threads import over_chunks
from sqmc_xp.backends.portable.backward import GaussianSources

_PAIRS_PER_CHUNK = 2**17
_MOST_CHUNKS = 32  # each has a column sum of its own
_RUN = 32  # a draw skips this many sources at a time


def gaussian_sums(sources: GaussianSources, targets: Array, target_weights: Array) -> Array:
    n, m = sources.centres.shape[0], targets.shape[0]
    partial = np.zeros((_count_chunks(n, m), n), targets.dtype)
    problem = _in_base_two(sources, targets)
    over_chunks(_gaussian_sums, len(partial), *problem, by_axis(target_weights), partial)
    return partial.sum(axis=0)


def gaussian_draws(sources: GaussianSources, targets: Array, u: Array) -> Array:
    drawn = np.empty(u.size, np.int64)
    n_chunks = _count_chunks(sources.centres.shape[0], u.size)
    problem = _in_base_two(sources, targets)
    over_chunks(_gaussian_draws, n_chunks, n_chunks, *problem, by_axis(u), drawn)
    return drawn


def block_sums(log_densities: Array, log_weights: Array, target_weights: Array) -> Array:
    sums = np.zeros(log_weights.size, log_weights.dtype)
    _block_sums(by_axis(log_densities.T), by_axis(log_weights), by_axis(target_weights), sums)
    return sums


def block_draws(log_densities: Array, log_weights: Array, u: Array) -> Array:
    drawn = np.empty(u.size, np.int64)
    _block_draws(by_axis(log_densities.T), by_axis(log_weights), by_axis(u), drawn)
    return drawn


def _count_chunks(n: int, m: int) -> int:
    most = max(1, min(n * m // _PAIRS_PER_CHUNK, m, _MOST_CHUNKS))
    return 1 << (most.bit_length() - 1)  # a power of two divides evenly among most CPUs


def _in_base_two(sources: GaussianSources, targets: Array) -> tuple[Array, ...]:
    """Rescale so that a pair weighs ``2**(log_weight - |A gap|^2)``, which is at most one."""
    centres, log_weights, factors = sources
    unit = math.sqrt(LOG2_E / 2)
    return (
        by_axis(centres * unit),
        by_axis((log_weights - log_weights.max()) * LOG2_E),
        by_axis(centres[:, :0] if factors is None else factors),
        by_axis((targets * unit).T),
    )


@helper
def _gaussian_exponents(
    centres: Array, log_weights: Array, factors: Array, target: Array, start: Any, out: Array
) -> None:
    """Set `out` to the log-weights of the pairs, for the sources from `start` on."""
    wide_vectors()
    d = target.size
    base = log_weights[start:]
    if factors.shape[0] == 0:
        # The first pass takes one axis or two, so that the others can go in pairs.
        second = 1 - d % 2
        a, b, p, q = centres[0, start:], centres[second, start:], target[0], target[second]
        if second:
            for i in range(out.size):
                out[i] = base[i] - (a[i] - p) * (a[i] - p) - (b[i] - q) * (b[i] - q)
        else:
            for i in range(out.size):
                out[i] = base[i] - (a[i] - p) * (a[i] - p)
        for j in range(second + 1, d, 2):
            a, b, p, q = centres[j, start:], centres[j + 1, start:], target[j], target[j + 1]
            for i in range(out.size):
                out[i] = out[i] - (a[i] - p) * (a[i] - p) - (b[i] - q) * (b[i] - q)
        return
    z = np.empty(out.size, out.dtype)
    for i in range(out.size):
        out[i] = base[i]
    entry = 0
    for axis in range(d):
        for i in range(out.size):
            z[i] = 0
        for j in range(axis if factors.shape[0] == d else 0, axis + 1):
            a, factor, p = centres[j, start:], factors[entry, start:], target[j]
            for i in range(out.size):
                z[i] += factor[i] * (a[i] - p)
            entry += 1
        for i in range(out.size):
            out[i] -= z[i] * z[i]


@reduction
def _exponentiate(values: Array) -> Any:
    """Replace each value by two to its power, and return the sum."""
    wide_vectors()
    mass = values.dtype.type(0)
    for i in range(values.size):
        values[i] = weight = exp2(values[i])
        mass += weight
    return mass


@helper
def _exponentiate_from_peak(row: Array, unit: float, masses: Array) -> float:
    """Turn a row of logarithms, `unit` times those to base two, into weights."""
    wide_vectors()
    peak, to_base_two = largest(row), row.dtype.type(unit)
    for i in range(row.size):
        row[i] = (row[i] - peak) * to_base_two
    for tile in range(masses.size):
        masses[tile] = _exponentiate(row[tile * TILE : (tile + 1) * TILE])
    mass: float = total(masses)
    return mass


@helper
def _gaussian_row(
    centres: Array, log_weights: Array, factors: Array, target: Array, row: Array, masses: Array
) -> float:
    """Fill `row` with weights and `masses` with their sums by tile, and return the total."""
    for tile in range(masses.size):
        part = row[tile * TILE : (tile + 1) * TILE]
        _gaussian_exponents(centres, log_weights, factors, target, tile * TILE, part)
        masses[tile] = _exponentiate(part)
    mass: float = total(masses)
    if mass < (2.0**-60 if row.itemsize == 4 else 2.0**-500):
        # Far from every source, terms that matter would be lost to underflow.
        _gaussian_exponents(centres, log_weights, factors, target, np.int64(0), row)
        return _exponentiate_from_peak(row, 1.0, masses)
    return mass


@helper
def _block_row(log_densities: Array, log_weights: Array, row: Array, masses: Array) -> float:
    wide_vectors()
    for i in range(row.size):
        row[i] = log_densities[i] + log_weights[i]
    return _exponentiate_from_peak(row, LOG2_E, masses)


@helper
def _add_row(row: Array, share: float, sums: Array) -> None:
    wide_vectors()
    factor = row.dtype.type(share)
    for i in range(row.size):
        sums[i] += factor * row[i]


@helper
def _draw(row: Array, masses: Array, mass: float, u: float) -> int:
    """Invert the row's CDF: first by tile, then by run, then by source."""
    if not mass > 0:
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


@helper
def _row_buffers(log_weights: Array) -> tuple[Array, Array]:
    n = log_weights.size
    return np.empty(n, log_weights.dtype), np.empty((n + TILE - 1) // TILE)


@kernel
def _gaussian_sums(
    first: int,
    stop: int,
    centres: Array,
    log_weights: Array,
    factors: Array,
    targets: Array,
    target_weights: Array,
    partial: Array,
) -> None:
    row, masses = _row_buffers(log_weights)
    m, n_chunks = targets.shape[0], partial.shape[0]
    for chunk in range(first, stop):
        for k in range(m * chunk // n_chunks, m * (chunk + 1) // n_chunks):
            if target_weights[k] != 0:
                mass = _gaussian_row(centres, log_weights, factors, targets[k], row, masses)
                _add_row(row, target_weights[k] / mass, partial[chunk])


@kernel
def _gaussian_draws(
    first: int,
    stop: int,
    n_chunks: int,
    centres: Array,
    log_weights: Array,
    factors: Array,
    targets: Array,
    u: Array,
    drawn: Array,
) -> None:
    row, masses = _row_buffers(log_weights)
    begin, mass = u.size * first // n_chunks, 0.0
    for k in range(begin, u.size * stop // n_chunks):
        is_new = k == begin  # paths that share a state share a row
        for j in range(targets.shape[1]):
            is_new = is_new or targets[k, j] != targets[k - 1, j]
        if is_new:
            mass = _gaussian_row(centres, log_weights, factors, targets[k], row, masses)
        drawn[k] = _draw(row, masses, mass, u[k])


@kernel
def _block_sums(block: Array, log_weights: Array, target_weights: Array, sums: Array) -> None:
    row, masses = _row_buffers(log_weights)
    for k in range(block.shape[0]):
        if target_weights[k] != 0:
            mass = _block_row(block[k], log_weights, row, masses)
            _add_row(row, target_weights[k] / mass, sums)


@kernel
def _block_draws(block: Array, log_weights: Array, u: Array, drawn: Array) -> None:
    row, masses = _row_buffers(log_weights)
    for k in range(block.shape[0]):
        drawn[k] = _draw(row, masses, _block_row(block[k], log_weights, row, masses), u[k])
