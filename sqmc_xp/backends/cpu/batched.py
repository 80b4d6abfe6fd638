"""SQMC's kernels for a batch: one compiled loop over the rows, around those of a single cloud.

A batch (B, n, d) lies in memory as (d, B, n), which the laws' kernels take as one long cloud.
"""

import math
from typing import Any

import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.batched import BatchKernels
from sqmc_xp.backends.cpu import fused, hilbert, points, weights
from sqmc_xp.backends.cpu.intrinsics import lesser, scratch
from sqmc_xp.backends.cpu.jit import TILE, by_axis_and_row, contiguous, helper, kernel, stage
from sqmc_xp.backends.cpu.threads import over_axes
from sqmc_xp.backends.cpu.twist import TwistStages
from sqmc_xp.backends.stages import Strata, Weighed

_COST = 8  # of sorting or resampling a particle, in the numbers that other kernels do in its time

_fill_sobol = stage(points.fill_sobol)
_fill_summary = stage(weights.fill_summary)
_fill_sorted_cloud = stage(fused.fill_sorted_cloud)


class CpuBatchKernels(TwistStages, BatchKernels):
    def sobol(self, directions: Array, n: int, keys: Array, shuffle: bool, dtype: Any) -> Array:
        out = np.empty((len(directions), len(keys), n), dtype)
        over_axes(_sobol, n * len(out), len(keys), contiguous(directions), keys, shuffle, out)
        return out.transpose(1, 2, 0)

    def select(self, *arguments: Any) -> tuple[Array, Array, Array | float]:
        x, log_weights, (favoured, summary, lookahead), threshold, n, scheme = arguments
        if not isinstance(scheme, Strata):
            return super().select(*arguments)
        n_rows, _, d = x.shape
        keeps = summary[:, 1:2] >= (np.inf if threshold is None else threshold * n)
        logs = log_weights, favoured, favoured[:0] if lookahead is None else lookahead, summary
        inputs = by_axis_and_row(x), *map(contiguous, logs), keeps, *scheme
        ancestors, states = np.empty((n_rows, n), np.int64), np.empty((d, n_rows, n), x.dtype)
        new_log_weights = np.empty((n_rows, n), x.dtype)
        over_axes(_select, _COST * n, n_rows, *inputs, ancestors, states, new_log_weights)
        return ancestors, states.transpose(1, 2, 0), new_log_weights

    def gather(self, x: Array, indices: Array) -> Array:
        axes = by_axis_and_row(np.atleast_3d(x))
        out = np.empty((*axes.shape[:2], indices.shape[-1]), x.dtype)
        over_axes(_gather, out[:, 0].size, len(x), axes, contiguous(np.atleast_2d(indices)), out)
        return out.transpose(1, 2, 0) if x.ndim == 3 else out[0]

    def summarise(self, x: Array, log_weights: Array) -> tuple[Array, Array]:
        n_rows, n, d = x.shape
        normalised, summary = log_weights.copy(), np.empty((n_rows, 2 + 2 * d), x.dtype)
        over_axes(_summarise, n * d, n_rows, by_axis_and_row(x), normalised, summary)
        return normalised, summary

    def sorted_cloud(self, *arguments: Any) -> Weighed:
        x, log_weights, coordinates, bits, labels, _ = arguments
        n_rows, n, d = x.shape
        if labels is not None or not hilbert.suits_two_digits(n, coordinates.shape[2] * bits):
            return super().sorted_cloud(*arguments)
        axes, order = by_axis_and_row(x), np.empty((n_rows, n), np.int64)
        inputs = (
            axes,
            contiguous(log_weights),
            axes if coordinates is x else by_axis_and_row(coordinates),
        )
        ordered, normalised = np.empty_like(axes), np.empty((n_rows, n), x.dtype)
        summary = np.empty((n_rows, 2 + 2 * d), x.dtype)
        over_axes(
            _sorted_cloud, _COST * n * d, n_rows, *inputs, bits, ordered, normalised, summary, order
        )
        return ordered.transpose(1, 2, 0), normalised, summary, order, None


@helper
def _copy(source: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = source[i]


@kernel
def _sobol(
    first: int, stop: int, directions: Array, keys: Array, shuffle: bool, out: Array
) -> None:
    d, _, n = out.shape
    zero: Any = np.int64(0)  # a literal would compile each stage again
    own = scratch((d, n), out.dtype)
    for row in range(first, stop):
        _fill_sobol(zero, -(-n // TILE), directions, keys[row], zero == 0, shuffle, own)
        for j in range(d):
            _copy(own[j], out[j, row])


@kernel
@helper
def _gather(first: int, stop: int, x: Array, indices: Array, out: Array) -> None:
    for row in range(first, stop):
        wanted = indices[lesser(row, len(indices) - 1)]
        for j in range(len(x)):
            source, result = x[j, row], out[j, row]
            for i in range(wanted.size):
                result[i] = source[np.uint64(wanted[i])]


_gather_stage = stage(_gather)


@helper
def _fill_live_indices(log_weights: Array, out: Array) -> None:
    heaviest = 0
    for i in range(out.size):
        heaviest = i if log_weights[i] > log_weights[heaviest] else heaviest
    for i in range(out.size):
        out[i] = heaviest if log_weights[i] == -math.inf else i


@kernel
def _select(
    first: int,
    stop: int,
    x: Array,
    log_weights: Array,
    favoured: Array,
    lookahead: Array,
    summary: Array,
    keeps: Array,
    keys: Array,
    systematic: bool,
    ancestors: Array,
    states: Array,
    new_log_weights: Array,
) -> None:
    even = x.dtype.type(-math.log(ancestors.shape[1]))
    for row in range(first, stop):
        drawn, out = ancestors[row], new_log_weights[row]
        if keeps[row, 0]:
            _fill_live_indices(log_weights[row], drawn)
            _copy(log_weights[row], out)
            continue
        fused.fill_ancestors(favoured[row], keys[row], first >= 0, systematic, drawn)
        for i in range(out.size):
            out[i] = even + (summary[row, 0] - lookahead[row, drawn[i]]) if lookahead.size else even
    _gather_stage(first, stop, x, ancestors, states)


@kernel
def _summarise(first: int, stop: int, x: Array, log_weights: Array, summary: Array) -> None:
    own = scratch((len(x), x.shape[2]), x.dtype)
    for row in range(first, stop):
        for j in range(len(x)):
            _copy(x[j, row], own[j])
        _fill_summary(own, log_weights[row], summary[row])


@kernel
def _sorted_cloud(
    first: int,
    stop: int,
    x: Array,
    log_weights: Array,
    coordinates: Array,
    bits: int,
    ordered: Array,
    normalised: Array,
    summary: Array,
    order: Array,
) -> None:
    d, _, n = x.shape
    own, result = scratch((d, n), x.dtype), scratch((d, n), x.dtype)
    axes, none = scratch((len(coordinates), n), x.dtype), scratch(0, x.dtype)
    for row in range(first, stop):
        for j in range(d):
            _copy(x[j, row], own[j])
        for j in range(len(axes)):
            _copy(coordinates[j, row], axes[j])
        outputs = (result, normalised[row], summary[row], order[row], none, order[row], none)
        _fill_sorted_cloud(own, log_weights[row], np.float64(0), axes, bits, *outputs)
        for j in range(d):
            _copy(result[j], ordered[j, row])
