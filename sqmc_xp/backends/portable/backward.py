"""The two things that a backward pass does with its N x N weights.

Row ``m`` of the backward kernel is a law over the *sources* ``n``, the particles at one
step, given *target* ``m``, a state at the next. *Sums* average the rows under the targets'
weights. *Draws* take one source from each row by inverse CDF. A row that holds NaN or has
no mass makes the sums NaN, unless its weight is zero, and makes its draw -1.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from sqmc_xp.backends.arrays import Array, array_namespace

_PAIRS_PER_BLOCK = 2**18


class GaussianSources(NamedTuple):
    """Sources whose weight for target ``b`` is ``exp(log_weight - |A (b - centre)|^2 / 2)``."""

    centres: Array
    """(N, d)"""
    log_weights: Array
    """(N,)"""
    factors: Array | None = None
    """Each source's ``A``: None for the identity, (N, d) for a diagonal, or
    (N, d (d + 1) / 2) for a lower triangle, row by row."""


def block_sums(log_densities: Array, log_weights: Array, target_weights: Array) -> Array:
    """Return the (N,) sums for the rows ``log_densities + log_weights``, shape (M, N)."""
    xp = array_namespace(log_densities)
    rows = relative_to_peak(log_densities + log_weights)
    shares = rows * (target_weights / xp.sum(rows, axis=1))[:, None]
    return xp.sum(xp.where(target_weights[:, None] == 0, 0.0, shares), axis=0)


def block_draws(log_densities: Array, log_weights: Array, u: Array) -> Array:
    """Return the (M,) draws, at the uniforms `u`, for the rows of `block_sums`."""
    return draw_from_rows(relative_to_peak(log_densities + log_weights), u)


def draw_from_rows(masses: Array, u: Array) -> Array:
    """Draw a column from each row of unnormalised masses, or -1 if that cannot be done."""
    xp = array_namespace(masses)
    cdf = xp.cumulative_sum(masses, axis=1)
    # A parallel cumulative sum can creep up over a zero, which must not be drawn.
    cdf = xp.where(masses > 0, cdf, 0.0)
    total = xp.max(cdf, axis=1)
    drawn = xp.argmax(xp.astype(cdf > (u * total)[:, None], xp.int8), axis=1)
    return xp.where(xp.sum(masses, axis=1) > 0, drawn, -1)


def gaussian_sums(
    sources: GaussianSources,
    targets: Array,
    target_weights: Array,
    block_sums: Callable[[Array, Array, Array], Array] = block_sums,
    pairs_per_block: int = _PAIRS_PER_BLOCK,
) -> Array:
    """Return the (N,) sums for (M, d) targets."""
    total = array_namespace(targets).zeros_like(sources.log_weights)
    for rows in row_blocks(targets.shape[0], pairs_per_block // total.shape[0]):
        block = gaussian_block(sources, targets[rows, :])
        total = total + block_sums(block, sources.log_weights, target_weights[rows])
    return total


def gaussian_draws(
    sources: GaussianSources,
    targets: Array,
    u: Array,
    block_draws: Callable[[Array, Array, Array], Array] = block_draws,
    pairs_per_block: int = _PAIRS_PER_BLOCK,
) -> Array:
    """Return the (M,) draws for (M, d) targets. Overrides gain if equal targets are adjacent."""
    blocks = row_blocks(targets.shape[0], pairs_per_block // sources.centres.shape[0])
    draws = [
        block_draws(gaussian_block(sources, targets[rows, :]), sources.log_weights, u[rows])
        for rows in blocks
    ]
    return array_namespace(targets).concat(draws)


def gaussian_log_totals(
    sources: GaussianSources, targets: Array, pairs_per_block: int = _PAIRS_PER_BLOCK
) -> Array:
    """Return the log of each target's row sum, shape (M,)."""
    blocks = row_blocks(targets.shape[0], pairs_per_block // sources.centres.shape[0])
    rows = (gaussian_block(sources, targets[k, :]) + sources.log_weights for k in blocks)
    return array_namespace(targets).concat([log_sum(block, 1) for block in rows])


def gaussian_block(sources: GaussianSources, targets: Array) -> Array:
    """Return ``-|A (target - centre)|^2 / 2`` for every pair, shape (M, N)."""
    d, factors = targets.shape[1], sources.factors
    gaps = [targets[:, j : j + 1] - sources.centres[:, j] for j in range(d)]
    if factors is None:
        z = gaps
    elif factors.shape[1] == d:
        z = [gaps[j] * factors[:, j] for j in range(d)]
    else:
        z = [
            sum(gaps[j] * factors[:, math.comb(i + 1, 2) + j] for j in range(i + 1))
            for i in range(d)
        ]
    return -0.5 * sum(axis * axis for axis in z)


def row_blocks(n_rows: int, rows_per_block: int) -> Iterator[slice]:
    """Cut ``range(n_rows)`` into slices of at least one row."""
    size = max(rows_per_block, 1)
    for start in range(0, n_rows, size):
        yield slice(start, min(start + size, n_rows))


def log_sum(logs: Array, axis: int) -> Array:
    """Return the log of the sum of the exponentials, which is -inf if they all are."""
    xp = array_namespace(logs)
    peak = xp.max(logs, axis=axis, keepdims=True)
    peak = xp.where(peak == -math.inf, 0.0, peak)
    return xp.squeeze(peak, axis=axis) + xp.log(xp.sum(xp.exp(logs - peak), axis=axis))


def relative_to_peak(log_rows: Array) -> Array:
    """Exponentiate each row so that its largest entry is one."""
    xp = array_namespace(log_rows)
    return xp.exp(log_rows - xp.max(log_rows, axis=1, keepdims=True))
