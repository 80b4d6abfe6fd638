"""Resampling in one kernel: the test of the ESS, the CDF, the ticks, the search and the gather."""

import math
from typing import Any

from numpy import int64, uint64

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cuda.compiling import block_function, cuda
from sqmc_xp.backends.cuda.launching import THREADS, empty, empty_cloud, optional, view
from sqmc_xp.backends.cuda.points import key_arguments, key_of, stratum
from sqmc_xp.backends.cuda.segments import (
    Segments,
    block_max,
    block_sum,
    mine,
    segment,
    sum_of_segments,
)
from sqmc_xp.backends.portable.weights import FIXED_POINT_ONE
from sqmc_xp.backends.stages import Favour, Strata

_MASSES, _CDF, _DRAWS = 1, 2, 4


def select(
    x: Array,
    log_weights: Array,
    favour: Favour | None,
    threshold: Array | float | None,
    n: int,
    strata: Strata,
) -> tuple[Array, Array, Array]:
    """Do that stage. Without a `favour` nothing is resampled, which gives the live particles."""
    *rows, n_old, d = x.shape
    real, grid = x.dtype.type, Segments.of(math.prod(rows), max(n, n_old))
    ancestors, new_log_weights = empty((*rows, n), x, int64), empty((*rows, n), x)
    states = empty_cloud((*rows, n, d), x)
    is_measured = threshold is not None and not isinstance(threshold, int | float)
    thresholds = optional(threshold if is_measured else None, 2, x.dtype)
    fixed = math.inf if threshold is None or is_measured else threshold
    grid.run(
        select_kernel,
        (_MASSES, _DRAWS) if favour is None else (_MASSES, _CDF, _DRAWS),
        (view(x, 3), view(log_weights, 2)),
        tuple(optional(part, 2, x.dtype) for part in favour or (None,) * 3),
        (thresholds, real(fixed), real(-math.log(n))),
        (key_arguments(strata.key), uint64(2**63 // n), strata.key is not None, strata.systematic),
        empty((grid.n_rows, n_old), x, int64),
        empty((*grid, 2), x, int64),
        (view(ancestors, 2), view(states, 3), view(new_log_weights, 2)),
    )
    return ancestors, states, new_log_weights


@block_function
def _accumulate(cdf: Array, masses_by_segment: Array) -> None:
    """Turn a segment's masses into its part of the CDF. Each thread takes a run of them."""
    totals = cuda.shared.array(0, int64)
    thread, (start, stop) = cuda.threadIdx.x, segment(cdf.size)
    length = (stop - start + THREADS - 1) // THREADS
    start, stop = start + thread * length, min(start + (thread + 1) * length, stop)
    own = 0
    for i in range(start, stop):
        own += cdf[i]
    running, reach = own, 1
    while reach < THREADS:
        totals[thread] = running
        cuda.syncthreads()  # all have written
        running += totals[thread - reach] if thread >= reach else 0
        cuda.syncthreads()  # all have read
        reach <<= 1
    running += sum_of_segments(masses_by_segment[: cuda.blockIdx.y]) - own
    for i in range(start, stop):
        running += cdf[i]
        cdf[i] = running


@block_function
def _search(cdf: Array, tick: int) -> int:
    low, high = 0, cdf.size - 1
    wanted = (cdf[high] >> 33) * (2 * tick + 1)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if cdf[middle] <= wanted else (low, middle)
    return low


@block_function
def _first_heaviest(weight: Any, index: int) -> int:
    """Of each thread's candidate, which is -1 if it has none."""
    peak = block_max(weight)
    return max(-block_max(-index if index >= 0 and not weight < peak else -(2**62)), 0)


def select_kernel(
    phases: int,
    cloud: Any,
    favour: Any,
    limits: Any,
    strata: Any,
    cdfs: Array,
    partial: Array,
    out: Any,
) -> None:
    real, row, thread = cloud[0].dtype.type, cuda.blockIdx.x, cuda.threadIdx.x
    x, log_weights, cdf = cloud[0][row], cloud[1][row], cdfs[row]
    favoured, summary, lookahead = favour
    thresholds, threshold, equal_log_weight = limits
    ancestors, states, new_log_weights = out
    n = ancestors.shape[1]
    threshold = thresholds[row, 0] if thresholds.size else threshold
    keeps = summary.size == 0 or summary[row, 1] >= threshold * real(n)

    if phases & _MASSES:
        total, peak, heaviest = 0, real(-math.inf), -1
        for i in range(*mine(cdf.size)):
            if not keeps:
                weight = real(math.exp(favoured[row, i]))
                is_usable = real(0) < weight < real(1.5)
                cdf[i] = int64(weight * real(FIXED_POINT_ONE)) if is_usable else 0
                total += cdf[i]
            elif heaviest < 0 or log_weights[i] > peak:
                peak, heaviest = log_weights[i], i
        total, heaviest = block_sum(total), _first_heaviest(peak, heaviest)
        if thread == 0:
            partial[row, cuda.blockIdx.y, 0], partial[row, cuda.blockIdx.y, 1] = total, heaviest
        cuda.syncthreads()  # the masses are there
    if phases & _CDF and not keeps:
        _accumulate(cdf, partial[row, :, 0])
        cuda.syncthreads()  # the CDF is there
    if phases & _DRAWS:
        peak, heaviest = real(-math.inf), -1
        for k in range(thread, partial.shape[1], THREADS):
            i = partial[row, k, 1]
            if i < cdf.size and (heaviest < 0 or log_weights[i] > peak):
                peak, heaviest = log_weights[i], i
        heaviest = _first_heaviest(peak, heaviest)
        keys, width, is_random, is_systematic = strata
        key = key_of(keys, row)
        for k in range(*mine(n)):
            if keeps:
                log_weight = log_weights[k]
                i = heaviest if log_weight == real(-math.inf) else k
            else:
                i = _search(cdf, stratum(k, width, key, is_random, is_systematic))
                log_weight = equal_log_weight
                if lookahead.size:
                    log_weight += summary[row, 0] - lookahead[row, i]
            ancestors[row, k], new_log_weights[row, k] = i, log_weight
            for j in range(x.shape[1]):
                states[row, k, j] = x[i, j]
