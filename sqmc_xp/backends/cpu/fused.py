"""Several stages in one compiled call, since for a small cloud the calls cost the most."""

from typing import Any

import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cpu import hilbert, points, weights
from sqmc_xp.backends.cpu.intrinsics import empty
from sqmc_xp.backends.cpu.jit import TILE, by_axis, kernel, stage
from sqmc_xp.backends.cpu.threads import is_for_one_thread
from sqmc_xp.backends.kernels import Kernels
from sqmc_xp.backends.portable.points import signed

# Empty arrays, the lineage's by the size of a real. With None in their place numba would
# compile once more.
_NO_TICKS = np.empty(0, np.int64)
_NO_LINEAGE = {
    size: (np.empty(0, f"f{size}"), np.empty(0, np.int64), np.empty(0, f"f{size}"))
    for size in (4, 8)
}

_fill_keys = stage(hilbert.fill_keys)
_fill_standardiser = stage(hilbert.fill_standardiser)
_two_digit_order = stage(hilbert.two_digit_order)
_fill_strata = stage(points.fill_strata)
_fixed_point_cdf = stage(weights.fixed_point_cdf)
_gather_rows = stage(weights.gather_rows)
_search = stage(weights.search)
_fill_summary = stage(weights.fill_summary)


def inverse_cdf(masses: Array, ticks: Array) -> Array:
    if not is_for_one_thread(ticks.size):
        return weights.inverse_cdf(masses, ticks)
    found = np.empty(ticks.size, np.int64)
    fill_ancestors(by_axis(masses), 0, by_axis(ticks), found)
    return found


class FusedKernels(Kernels):
    """Runs the stages' own compiled loops, so the results are theirs."""

    def stratified(self, weights: Array, n: int, key: int) -> Array:
        if not is_for_one_thread(n):
            return super().stratified(weights, n, key)
        ancestors = np.empty(n, np.int64)
        fill_ancestors(by_axis(weights), signed(key), _NO_TICKS, ancestors)
        return ancestors

    def sorted_cloud(
        self,
        x: Array,
        log_weights: Array,
        coordinates: Array,
        bits: int,
        labels: Array | None = None,
        ancestors: Array | None = None,
    ) -> tuple[Array, Array, Array, Array, Array | None]:
        n, d = coordinates.shape
        if not (hilbert.suits_two_digits(n, d * bits) and is_for_one_thread(x.size)):
            return super().sorted_cloud(x, log_weights, coordinates, bits, labels, ancestors)
        # numba takes an array in far faster than it hands one out.
        rows, order = by_axis(x), np.empty(n, np.int64)
        ordered, normalised = np.empty(rows.shape, x.dtype), np.empty(n, x.dtype)
        summary = np.empty(2 + 2 * len(rows), x.dtype)
        axes = rows if coordinates is x else by_axis(coordinates)
        inherited = None if labels is None else np.empty(n, x.dtype)
        lineage = _NO_LINEAGE[x.itemsize] if labels is None else (labels, ancestors, inherited)
        fill_sorted_cloud(
            rows, by_axis(log_weights), axes, bits, ordered, normalised, summary, order, *lineage
        )
        return ordered.T, normalised, summary, order, inherited


@kernel
def fill_ancestors(masses: Array, key: int, ticks: Array, ancestors: Array) -> None:
    """Invert the CDF at the ticks, or if there are none at those of the key's strata."""
    n = ancestors.size
    zero: Any = np.int64(0)  # a literal would compile each stage again
    if ticks.size < n:
        ticks = empty(n, np.int64)
        _fill_strata(key, zero == 0, zero != 0, ticks)
    cdf = empty(masses.size + weights.STRIDE, np.int64)
    _fixed_point_cdf(masses, cdf)
    _search(zero, -(-n // TILE), cdf, ticks, ancestors)


@kernel
def fill_sorted_cloud(
    x: Array,
    log_weights: Array,
    coordinates: Array,
    bits: int,
    ordered: Array,
    normalised: Array,
    summary: Array,
    order: Array,
    labels: Array,
    ancestors: Array,
    inherited: Array,
) -> None:
    (d, n), n_axes = x.shape, len(coordinates)
    zero: Any = np.int64(0)
    n_tiles = -(-n // TILE)
    standardiser, keys = empty((2, n_axes), x.dtype), empty((1, n), np.uint64)
    _fill_standardiser(zero, n_axes, coordinates, standardiser)
    _fill_keys(zero, n_tiles, coordinates, standardiser, bits, keys)
    _two_digit_order(keys, n_axes * bits, order)

    gathered = empty(n, x.dtype)
    _gather_rows(zero, d, x, order, ordered)
    for i in range(n):
        gathered[i] = log_weights[np.uint64(order[i])]
    _fill_summary(ordered, gathered, normalised, summary)
    for i in range(inherited.size):
        inherited[i] = labels[np.uint64(ancestors[np.uint64(order[i])])]
