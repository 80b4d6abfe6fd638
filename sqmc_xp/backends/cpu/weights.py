"""Operations on a weighted cloud."""

import math
from typing import Any

import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cpu.elementary import LOG2_E, exp2, largest
from sqmc_xp.backends.cpu.intrinsics import greater, lesser, scratch, view, zeroed_scratch
from sqmc_xp.backends.cpu.jit import TILE, by_axis, helper, kernel, reduction, stage, wide_vectors
from sqmc_xp.backends.cpu.threads import is_for_one_thread, over_axes, over_tiles
from sqmc_xp.backends.portable.weights import FIXED_POINT_ONE

_FEW = 2**11  # numbers, which NumPy gathers in less time than a kernel takes to start
STRIDE = 4  # CDF entries that a merge looks at in one go
_LANES = 4  # merges that run interleaved, since each of their steps waits for the one before


def gather(x: Array, indices: Array) -> Array:
    if indices.size <= _FEW and x.size == len(x):
        return x[indices] if x.ndim == 1 else x.take(indices, 0)
    rows = by_axis(x) if x.ndim == 2 else by_axis(x)[None]
    out = np.empty((len(rows), indices.size), x.dtype)
    over_axes(gather_rows, indices.size, len(rows), rows, by_axis(indices), out)
    return out.T if x.ndim == 2 else out[0]


def summarise(x: Array, log_weights: Array) -> tuple[Array, Array]:
    n, d = x.shape
    normalised, summary = log_weights.copy(), np.empty(2 + 2 * d, x.dtype)
    if is_for_one_thread(n * d):
        fill_summary(by_axis(x), normalised, summary)
    else:
        tiles = np.empty((-(-n // TILE), 3 + 2 * d))
        over_tiles(summarise_tiles, n, d, by_axis(x), normalised, tiles)
        pool_tiles(tiles, normalised, summary)
    return normalised, summary


def inverse_cdf(weights: Array, ticks: Array) -> Array:
    cdf = np.empty(weights.size + STRIDE, np.int64)
    fixed_point_cdf(by_axis(weights), False, cdf)
    out = np.empty(ticks.size, np.int64)
    over_tiles(search, ticks.size, 1, cdf, by_axis(ticks), out)
    return out


@kernel
@helper
def gather_rows(first: int, stop: int, x: Array, indices: Array, out: Array) -> None:
    for j in range(first, stop):
        source, result = x[j], out[j]
        for i in range(indices.size):
            result[i] = source[np.uint64(indices[i])]


@reduction
def _weighted_sum(weights: Array, x: Array) -> Any:
    wide_vectors()
    result = 0.0
    for i in range(x.size):
        result += weights[i] * x[i]
    return result


@reduction
def _weighted_squares(weights: Array, x: Array, mean: float) -> Any:
    wide_vectors()
    result = 0.0
    for i in range(x.size):
        result += weights[i] * (x[i] - mean) * (x[i] - mean)
    return result


@reduction
def _fill_weights(log_weights: Array, peak: float, weights: Array) -> tuple[float, float]:
    wide_vectors()
    real, mass, squares = log_weights.dtype.type, 0.0, 0.0
    origin = real(peak if peak > -math.inf else 0)
    for i in range(log_weights.size):
        weights[i] = weight = np.float64(exp2((log_weights[i] - origin) * real(LOG2_E)))
        mass += weight
        squares += weight * weight
    return mass, squares


@kernel
def summarise_tiles(first: int, stop: int, x: Array, log_weights: Array, tiles: Array) -> None:
    """Give each tile its peak, sum and sum of squares of weights, means and sums of squares."""
    _summarise_tiles(first, stop, x, log_weights, scratch(TILE, np.float64), tiles)


@helper
def _summarise_tiles(
    first: int, stop: int, x: Array, log_weights: Array, weights: Array, tiles: Array
) -> None:
    d = x.shape[0]
    for tile in range(first, stop):
        start, end = tile * TILE, (tile + 1) * TILE
        peak = np.float64(largest(log_weights[start:end]))
        mass, squares = _fill_weights(log_weights[start:end], peak, weights)
        tiles[tile, 0], tiles[tile, 1], tiles[tile, 2] = peak, mass, squares
        for j in range(d):
            mean = _weighted_sum(weights, x[j, start:end]) / (mass if mass else 1.0)
            tiles[tile, 3 + j] = mean
            tiles[tile, 3 + d + j] = _weighted_squares(weights, x[j, start:end], mean)


@kernel
@helper
def pool_tiles(tiles: Array, log_weights: Array, summary: Array) -> None:
    """Fill the summary, and normalise the log-weights in place."""
    wide_vectors()
    n_tiles, d = tiles.shape[0], summary.size // 2 - 1
    peak = -math.inf
    for tile in range(n_tiles):
        peak = greater(peak, tiles[tile, 0])
    units = tiles[:, 0]  # in place of the peaks
    mass = squares = 0.0
    for tile in range(n_tiles):
        units[tile] = math.exp(tiles[tile, 0] - peak)
        mass += units[tile] * tiles[tile, 1]
        squares += units[tile] ** 2 * tiles[tile, 2]
    log_mass = math.log(mass)
    summary[0], summary[1] = peak + log_mass, mass * mass / squares
    for j in range(d):
        mean = spread = 0.0
        for tile in range(n_tiles):
            mean += units[tile] * tiles[tile, 1] / mass * tiles[tile, 3 + j]
        for tile in range(n_tiles):
            gap = tiles[tile, 3 + j] - mean
            spread += units[tile] * (tiles[tile, 3 + d + j] + tiles[tile, 1] * gap * gap)
        summary[2 + j], summary[2 + d + j] = mean, spread / mass
    for i in range(log_weights.size):
        log_weights[i] = (log_weights[i] - peak) - log_mass


_pool_tiles = stage(pool_tiles)


@kernel
def fill_summary(x: Array, log_weights: Array, summary: Array) -> None:
    zero: Any = np.int64(0)  # a literal would compile the helper again
    tiles = scratch((-(-log_weights.size // TILE), 3 + 2 * len(x)), np.float64)
    _summarise_tiles(zero, len(tiles), x, log_weights, scratch(TILE, np.float64), tiles)
    _pool_tiles(tiles, log_weights, summary)


@kernel
@helper
def fixed_point_cdf(weights: Array, are_logs: bool, cdf: Array) -> None:
    wide_vectors()
    n, running, to_base_two = weights.size, 0, weights.dtype.type(LOG2_E)
    for start in range(0, n, TILE):
        given, part = weights[start : start + TILE], cdf[start:]
        for i in range(given.size):
            weight = np.float64(exp2(given[i] * to_base_two) if are_logs else given[i])
            usable = weight if (weight > 0) & (weight < 1.5) else 0.0
            part[i] = view(usable * FIXED_POINT_ONE, np.int64)
        for i in range(given.size):  # AVX2 cannot convert to int64, so this scalar loop does
            running += int(view(part[i], np.float64))
            part[i] = running
    for i in range(n, cdf.size):
        cdf[i] = 2**63 - 1  # sentinels, so that the merge needs no bounds check


@helper
def _bisect(cdf: Array, target: int) -> Any:
    low, high = 0, cdf.size - STRIDE
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if cdf[middle] <= target else (low, middle)
    return np.uint64(low)


@kernel
def search(first: int, stop: int, cdf: Array, ticks: Array, out: Array) -> None:
    wanted, found = ticks[first * TILE : stop * TILE], out[first * TILE : stop * TILE]
    _merge(cdf, wanted, zeroed_scratch(_LANES, np.uint64), found)


@helper
def _merge(cdf: Array, wanted: Array, positions: Array, found: Array) -> None:
    last = np.uint64(cdf.size - STRIDE - 1)
    unit = cdf[last] >> 33
    descents = 0
    for i in range(wanted.size - 1):
        descents += wanted[i + 1] < wanted[i]
    length = 0 if descents or unit == 0 else wanted.size // _LANES
    for step in range(length):
        for lane in range(_LANES):
            slot = np.uint64(lane * length + step)
            target, index = unit * (2 * wanted[slot] + 1), positions[lane]
            # Ascending ticks mostly advance by an entry or two. Counting the entries passed
            # avoids a branch that could not be predicted.
            passed = np.uint64(0)
            for k in range(STRIDE):
                passed += np.uint64(cdf[index + np.uint64(k)] <= target)
            index += passed
            while cdf[index] <= target:
                index += np.uint64(1) if step else _bisect(cdf, target) - index
            found[slot] = positions[lane] = index
    for rest in range(_LANES * length, wanted.size):
        found[rest] = lesser(_bisect(cdf, unit * (2 * wanted[rest] + 1)), last)
