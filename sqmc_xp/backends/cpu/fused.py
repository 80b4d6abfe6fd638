"""Several stages in one compiled call, since for a small cloud the calls cost the most."""

from typing import Any

import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cpu import hilbert, points, weights
from sqmc_xp.backends.cpu.intrinsics import lesser, scratch
from sqmc_xp.backends.cpu.jit import TILE, by_axis, helper, kernel, stage
from sqmc_xp.backends.cpu.threads import is_for_one_thread, over_axes
from sqmc_xp.backends.cpu.twist import TwistStages
from sqmc_xp.backends.kernels import Kernels
from sqmc_xp.backends.portable.points import signed
from sqmc_xp.backends.smoother_stages import PATHS_COMPARED
from sqmc_xp.backends.stages import Strata, Weighed

# Empty arrays, by the size of a real. With None in their place numba would
# compile once more.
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


class FusedKernels(TwistStages, Kernels):
    """Runs the stages' own compiled loops, one after another."""

    def resample(self, x: Array, log_weights: Array, n: int, strata: Strata) -> tuple[Array, Array]:
        if not is_for_one_thread(n):
            return super().resample(x, log_weights, n, strata)
        (key, is_systematic), gathers = strata, is_for_one_thread(n * x.shape[1])
        ancestors, states = np.empty(n, np.int64), np.empty((x.shape[1] * gathers, n), x.dtype)
        ticks = signed(key), key is not None, is_systematic
        _resample(by_axis(x), by_axis(log_weights), *ticks, ancestors, states)
        return ancestors, states.T if gathers else self.gather(x, ancestors)

    def unsort(self, values: Array, order: Array) -> Array:
        out = np.empty_like(values)
        out[order] = values
        return out

    def place_paths(self, x: Array, indices: Array) -> tuple[Array, Array, Array, Array]:
        distinct = np.empty(1, x.dtype)
        _count_distinct(by_axis(indices), distinct)
        if distinct[0] < 0:
            return super().place_paths(x, indices)
        return indices, self.gather(x, indices), np.zeros(indices.size, x.dtype), distinct

    def weigh(
        self,
        x: Array,
        log_potentials: Array,
        log_weights: Array | float,
        coordinates: Array | None,
        bits: int,
        labels: Array | None,
        ancestors: Array | None,
    ) -> Weighed:
        if coordinates is None:
            return super().weigh(x, log_potentials, log_weights, None, 0, labels, ancestors)
        if type(log_weights) is not float:
            log_potentials, log_weights = log_weights + log_potentials, 0.0
        # numba takes an array in far faster than it hands one out.
        (n, d), real, terms = x.shape, x.dtype, by_axis(log_potentials)
        total, inherited = np.empty(n, real), None if labels is None else np.empty(n, real)
        lineage = _NO_LINEAGE[x.itemsize] if labels is None else (labels, ancestors, inherited)
        rows, ordered = by_axis(x), np.empty((d, n), real)
        if not (
            is_for_one_thread(n * d) and hilbert.suits_two_digits(n, coordinates.shape[1] * bits)
        ):
            order = self.hilbert_order(coordinates, bits)

            def gather(first: int, stop: int) -> None:  # the weights are one more axis to share out
                if first == 0:
                    _gather_weights(order, terms, log_weights, total, *lineage)
                weights.gather_rows(max(first - 1, 0), stop - 1, rows, order, ordered)

            over_axes(gather, n, d + 1)
            return ordered.T, *self.summarise(ordered.T, total), order, inherited
        order, summary = np.empty(n, np.int64), np.empty(2 + 2 * d, real)
        axes = rows if coordinates is x else by_axis(coordinates)
        fill_sorted_cloud(
            rows, terms, log_weights, axes, bits, ordered, total, summary, order, *lineage
        )
        return ordered.T, total, summary, order, inherited


@kernel
@helper
def _count_distinct(indices: Array, out: Array) -> None:
    """Give the effective number of the first paths' particles, or -1 if any draw has failed."""
    n, least, matches = lesser(indices.size, PATHS_COMPARED), 0, 0
    for i in range(indices.size):
        least = lesser(least, indices[i])
    for i in range(n):
        for j in range(i):
            matches += indices[i] == indices[j]
    out[0] = -1 if least < 0 else n * n / (n + 2 * matches)


@stage
def fill_ancestors(
    log_weights: Array, key: int, random: bool, systematic: bool, out: Array
) -> None:
    n = out.size
    zero: Any = np.int64(0)  # a literal would compile each stage again
    cdf = scratch(log_weights.size + weights.STRIDE, np.int64)
    _fill_strata(key, random, systematic, out)
    _fixed_point_cdf(log_weights, zero == 0, cdf)
    _search(zero, -(-n // TILE), cdf, out, out)  # each tick gives way to its ancestor


@kernel
def _resample(
    x: Array,
    log_weights: Array,
    key: int,
    random: bool,
    systematic: bool,
    ancestors: Array,
    states: Array,
) -> None:
    fill_ancestors(log_weights, key, random, systematic, ancestors)
    _gather_rows(np.int64(0), len(states), x, ancestors, states)  # type: ignore[arg-type]


@kernel
def _gather_weights(
    order: Array,
    log_weights: Array,
    shift: float,
    total: Array,
    labels: Array,
    ancestors: Array,
    inherited: Array,
) -> None:
    """Put the shifted log-weights, and the ancestors' labels, in `order`."""
    if inherited.size == 0:
        for i in range(order.size):
            total[i] = log_weights[np.uint64(order[i])] + total.dtype.type(shift)
        return
    # Ancestors ascend, so only the second loop's reads are scattered. A pair takes one of them.
    pairs = scratch((order.size, 2), total.dtype)
    for i in range(order.size):
        pairs[i, 0], pairs[i, 1] = log_weights[i], labels[np.uint64(ancestors[i])]
    for i in range(order.size):
        source = np.uint64(order[i])
        total[i], inherited[i] = pairs[source, 0] + total.dtype.type(shift), pairs[source, 1]


_gather_weights_stage = stage(_gather_weights)


@kernel
def fill_sorted_cloud(
    x: Array,
    log_weights: Array,
    shift: float,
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
    standardiser, keys = scratch((2, n_axes), x.dtype), scratch((1, n), np.uint64)
    _fill_standardiser(zero, n_axes, coordinates, standardiser)
    _fill_keys(zero, n_tiles, coordinates, standardiser, bits, keys)
    _two_digit_order(keys, n_axes * bits, order)
    _gather_weights_stage(order, log_weights, shift, normalised, labels, ancestors, inherited)
    _gather_rows(zero, d, x, order, ordered)
    _fill_summary(ordered, normalised, summary)
