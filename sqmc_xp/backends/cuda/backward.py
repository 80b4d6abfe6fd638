"""Backward sums and draws: how the kernels of `log_sums` are laid over a card and chained."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cupy
import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cuda import log_sums
from sqmc_xp.backends.cuda.launching import (
    FULL_GRID,
    THREADS,
    empty,
    launch,
    launch_over,
    optional,
    view,
)
from sqmc_xp.backends.portable import backward as portable
from sqmc_xp.backends.portable.backward import GaussianSources

# The layout follows from the sizes alone, not from the card, so that results do not either.
SHORTEST_SPAN = 64
DRAW_SEGMENTS = 32
"""A draw goes through one segment again, so it wants at least this many."""
MOST_ROWS = 32
"""Numbers per source that fit in registers, and in a tile of 32 KiB."""
_WIDE_BLOCK = 2**24  # pairs times dimensions


class Layout(NamedTuple):
    """How owners and segments are dealt to blocks."""

    owner_bits: int
    span: int
    grid: tuple[int, int]

    @classmethod
    def plan(
        cls, n_owners: int, n_others: int, *, most_owners: int = 0, least_segments: int = 1
    ) -> "Layout":
        owner_bits = (min(n_owners, most_owners or THREADS) - 1).bit_length()
        groups = -(-n_owners >> owner_bits)
        span = max(-(-n_others // max(FULL_GRID // groups, least_segments)), SHORTEST_SPAN)
        return cls(owner_bits, span, (groups, -(-n_others // span)))

    def partial_sums(self, kernel: Callable[..., None], sides: Any, n: int, like: Array) -> Array:
        """Return the log-sums of each segment for `n` owners, shape (segments, n)."""
        partial = empty((self.grid[1], n), like)
        launch(kernel, self.grid, *sides, self.owner_bits, self.span, partial)
        return partial


def gaussian_sums(sources: GaussianSources, targets: Array, target_weights: Array) -> Array:
    shape, m, n = _shape(sources), targets.shape[0], sources.centres.shape[0]
    if shape is None:
        return portable.gaussian_sums(
            sources, targets, target_weights, block_sums, _WIDE_BLOCK // targets.shape[1]
        )
    log_shares = empty(m, targets)
    sides = _side(targets, log_shares), _side(*sources)
    rows = Layout.plan(m, n).partial_sums(log_sums.gaussian_kernel(*shape, True), sides, m, targets)
    _merge(rows, target_weights, True, log_shares)
    kernel = log_sums.gaussian_kernel(*shape, False)
    columns = Layout.plan(n, m).partial_sums(kernel, sides[::-1], n, targets)
    return _merge(columns, sources.log_weights, False, empty(n, targets))


def gaussian_draws(sources: GaussianSources, targets: Array, u: Array) -> Array:
    shape, m, n = _shape(sources), targets.shape[0], sources.centres.shape[0]
    if shape is None:
        return portable.gaussian_draws(
            sources, targets, u, block_draws, _WIDE_BLOCK // targets.shape[1]
        )
    sides = _side(targets), _side(*sources)
    layout = Layout.plan(m, n, least_segments=DRAW_SEGMENTS)
    rows = layout.partial_sums(log_sums.gaussian_kernel(*shape, True), sides, m, targets)
    return _draw(log_sums.gaussian_draw_kernel(*shape), sides, n, layout, rows, u)


def gaussian_log_totals(sources: GaussianSources, targets: Array) -> Array:
    shape, m, n = _shape(sources), targets.shape[0], sources.centres.shape[0]
    if shape is None:
        return portable.gaussian_log_totals(sources, targets, _WIDE_BLOCK // targets.shape[1])
    sides = _side(targets), _side(*sources)
    rows = Layout.plan(m, n).partial_sums(log_sums.gaussian_kernel(*shape, True), sides, m, targets)
    return portable.log_sum(rows, 0)


def block_sums(log_densities: Array, log_weights: Array, target_weights: Array) -> Array:
    block, (m, n) = cupy.ascontiguousarray(log_densities), log_densities.shape
    _, rows = _block_rows(block, cupy.ascontiguousarray(log_weights), 1)
    log_shares = _merge(rows, target_weights, True, empty(m, block))
    kernel = log_sums.block_kernel(False)
    columns = Layout.plan(n, m).partial_sums(kernel, (block, log_shares), n, block)
    return _merge(columns, log_weights, False, empty(n, block))


def block_draws(log_densities: Array, log_weights: Array, u: Array) -> Array:
    sides = (cupy.ascontiguousarray(log_densities), cupy.ascontiguousarray(log_weights))
    layout, rows = _block_rows(*sides, DRAW_SEGMENTS)
    return _draw(log_sums.block_draw_kernel, sides, log_weights.shape[0], layout, rows, u)


def _block_rows(block: Array, log_weights: Array, least_segments: int) -> tuple[Layout, Array]:
    # With one row to a block of threads, its lanes read neighbouring addresses.
    m, n = block.shape
    layout = Layout.plan(m, n, most_owners=1, least_segments=least_segments)
    kernel = log_sums.block_kernel(True)
    return layout, layout.partial_sums(kernel, (block, log_weights), m, block)


def _shape(sources: GaussianSources) -> tuple[int, int] | None:
    """Return what selects a fused kernel, or None if a source is too wide for one."""
    d = sources.centres.shape[1]
    n_factors = 0 if sources.factors is None else sources.factors.shape[1]
    return (d, n_factors) if d + n_factors < MOST_ROWS else None


def _side(points: Array, log_weights: Array | None = None, factors: Array | None = None) -> Any:
    real = points.dtype
    return view(points, 2), optional(factors, 2, real), optional(log_weights, 1, real)


def _merge(partial: Array, weights: Array, by_target: bool, out: Array) -> Array:
    launch_over(log_sums.merge_kernel, out.shape[0], partial, view(weights, 1), by_target, out)
    return out


def _draw(
    kernel: Callable[..., None],
    sides: tuple[Array, Array],
    n: int,
    layout: Layout,
    rows: Array,
    u: Array,
) -> Array:
    drawn = empty(u.shape[0], u, np.int64)
    launch_over(kernel, u.shape[0], *sides, n, layout.span, rows, view(u, 1), drawn)
    return drawn
