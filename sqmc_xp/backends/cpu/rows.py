"""One row of backward weights, with one exponential for each pair.

Logarithms are to base two here, which saves a multiplication for each pair.
"""

import math
from typing import Any

import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cpu.elementary import LOG2_E, exp2, largest, total
from sqmc_xp.backends.cpu.jit import TILE, helper, reduction, wide_vectors


@helper
def _exponents(
    table: Array, n_factors: int, target: Array, n_axes: int, start: int, out: Array, z: Array
) -> None:
    """Set `out` to the pairs' log-weights along `n_axes` axes, for the sources from `start`."""
    wide_vectors()
    log_weights, entry = table[0, start:], 1 + target.size
    for i in range(out.size):
        out[i] = log_weights[i]
    for axis in range(n_axes):
        own, p = table[1 + axis, start:], target[axis]
        if n_factors == 0:
            for i in range(out.size):
                out[i] -= (own[i] - p) * (own[i] - p)
            continue
        for i in range(out.size):
            z[i] = 0
        for j in range(axis if n_factors == target.size else 0, axis + 1):
            centres, factor, p = table[1 + j, start:], table[entry, start:], target[j]
            for i in range(out.size):
                z[i] += factor[i] * (centres[i] - p)
            entry += 1
        for i in range(out.size):
            out[i] -= z[i] * z[i]


@reduction
def _plane_weights(base: Array, a: Array, b: Array, p: Any, q: Any, out: Array) -> Any:
    """Take in the last two axes and exponentiate, in one pass. Return the sum."""
    wide_vectors()
    mass = out.dtype.type(0)
    for i in range(out.size):
        out[i] = weight = exp2(base[i] - (a[i] - p) * (a[i] - p) - (b[i] - q) * (b[i] - q))
        mass += weight
    return mass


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
    """Turn logarithms, which `unit` takes to base two, into weights. Return their peak."""
    wide_vectors()
    peak, to_base_two = largest(row), row.dtype.type(unit)
    peak = peak if peak > -math.inf else row.dtype.type(0)
    for i in range(row.size):
        row[i] = (row[i] - peak) * to_base_two
    for tile in range(masses.size):
        masses[tile] = _exponentiate(row[tile * TILE : (tile + 1) * TILE])
    return np.float64(peak)


@helper
def gaussian_rows(
    table: Array, n_factors: int, targets: Array, rows: Array, masses: Array, spare: Array
) -> float:
    """Fill a row with weights for each target, and `masses` with their sums by tile.

    Returns the power of two that the last row was divided by.
    """
    d, peak = targets.shape[1], 0.0
    for tile in range(masses.shape[1]):
        start = tile * TILE
        for k in range(targets.shape[0]):
            part, target = rows[k, start : start + TILE], targets[k]
            if n_factors:
                _exponents(table, n_factors, target, d, start, part, spare)
                masses[k, tile] = _exponentiate(part)
                continue
            last_two = (table[d - 1, start:], table[d, start:], target[d - 2], target[d - 1], part)
            if d == 2:
                masses[k, tile] = _plane_weights(table[0, start:], *last_two)
            else:
                _exponents(table, n_factors, target, d - 2, start, spare[: part.size], spare)
                masses[k, tile] = _plane_weights(spare, *last_two)
    for k in range(targets.shape[0]):
        peak = 0.0
        if total(masses[k]) < (2.0**-60 if rows.itemsize == 4 else 2.0**-500):
            # Far from every source, terms that matter would be lost to underflow.
            for start in range(0, rows.shape[1], TILE):
                part = rows[k, start : start + TILE]
                _exponents(table, n_factors, targets[k], d, start, part, spare)
            peak = _exponentiate_from_peak(rows[k], 1.0, masses[k])
    return peak


@helper
def block_row(log_densities: Array, log_weights: Array, row: Array, masses: Array) -> Any:
    """Do the same from stored log-densities, and return the row's sum."""
    wide_vectors()
    for i in range(row.size):
        row[i] = log_densities[i] + log_weights[i]
    _exponentiate_from_peak(row, LOG2_E, masses)
    return total(masses)
