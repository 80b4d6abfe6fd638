"""Backward draws in O(N): a node given the target, and then a source given the node.

The node is one more state of the backward chain. The paths are ranked again by its Hilbert
order before their second draw, so both draws keep the gain of sequential points. In one
dimension an inverse CDF does far better than that, and the grid can give it directly.
"""

import math
from functools import partial

from sqmc_xp.backends import Array, array_namespace
from sqmc_xp.backends.portable.backward import row_blocks
from sqmc_xp.backends.portable.grid import SPACING, contract, leading
from sqmc_xp.qmc._hilbert import hilbert_order
from sqmc_xp.smoothing.grid import Grid

EXTRA_COST = 8000
"""For each path, in pairs of the dense kernel, beyond the grid's own cost."""


def run_length(grid: Grid) -> int:
    """Return how many sources share an entry of the table of masses, a power of two."""
    return max(128, 1 << (math.prod(grid.shape) // 32).bit_length())


def grid_draws(grid: Grid, node_uniforms: Array, source_uniforms: Array) -> Array | None:
    """Return a source for each target, or None if a target is beyond the grid's reach.

    `node_uniforms` (M, d) go to the targets in order, and `source_uniforms` (M,) by rank.
    """
    backend, xp, gather = grid.backend, grid.backend.xp, grid.backend.kernels.gather
    sources = _Runs(grid)
    if len(grid.shape) == 1:
        return _invert_on_a_line(grid, sources, source_uniforms)
    masses = grid.flushed(xp.sum(sources.masses, axis=0))
    pieces = [
        _draw_nodes(grid, masses, grid.targets[k, :], node_uniforms[k, :])
        for k in grid.chunks(grid.targets.shape[0])
    ]
    nodes, positions, totals = (xp.concat(each, axis=-1) for each in zip(*pieces, strict=True))
    if xp.any(totals < grid.least_sum * grid.total):
        return None
    order = hilbert_order(backend, positions.T)
    runs, inside = sources.find_runs(gather(nodes, order), source_uniforms)
    drawn = sources.draw_within(runs, gather(positions.T, order), 1.0, inside)
    return xp.where(totals > 0, backend.kernels.unsort(drawn, order), -1)


def _invert_on_a_line(grid: Grid, sources: "_Runs", u: Array) -> Array | None:
    """Bisect for each target's run, reading its CDF off the grid. No node is drawn."""
    backend, xp = grid.backend, grid.backend.xp
    masses = sources.masses[:, 0, :]
    table = xp.cumulative_sum(masses, axis=0, include_initial=True)
    has_weight, n_runs, pieces = xp.sum(masses, axis=1) > 0, masses.shape[0], []
    last_live = xp.max(xp.where(has_weight, backend.arange(n_runs), 0))
    for k in grid.chunks(u.shape[0]):
        (factors,) = grid.factors(grid.targets[k, :])
        # Flattening lays each target's factors side by side, as the table's rows are.
        cdf = partial(_cdf_before, table, xp.reshape(xp.reshape(factors.T, (-1,)), factors.T.shape))
        totals = table[-1, :] @ factors
        wanted, runs = u[k] * totals, xp.zeros(totals.shape, dtype=xp.int64, device=backend.device)
        for bit in reversed(range((n_runs - 1).bit_length())):
            further = xp.minimum(runs + 2**bit, last_live)
            runs = xp.where(cdf(further) <= wanted, further, runs)
        before = cdf(runs)
        pieces.append((runs, (wanted - before) / (cdf(runs + 1) - before), totals))
    runs, inside, totals = (xp.concat(each) for each in zip(*pieces, strict=True))
    # A parallel cumulative sum can creep up over a run that has no weight.
    if xp.any((totals < grid.least_sum * grid.total) | ~xp.take(has_weight, runs)):
        return None
    return sources.draw_within(runs, grid.targets, 0.5, inside)


def _cdf_before(table: Array, factors: Array, runs: Array) -> Array:
    xp = array_namespace(table)
    return xp.vecdot(xp.take(table, runs, axis=0), factors)


def _draw_nodes(grid: Grid, masses: Array, targets: Array, u: Array) -> tuple[Array, Array, Array]:
    """Draw axis by axis. Return the nodes' flat indices, (d, n) positions, and the row sums."""
    backend, xp, n = grid.backend, grid.backend.xp, targets.shape[0]
    factors = grid.factors(targets)
    node, positions = xp.zeros(n, dtype=xp.int64, device=backend.device), []
    for j, count in enumerate(grid.shape):
        if j + 1 == len(grid.shape):
            along = xp.take(masses.T, node, axis=1)
        else:
            along = contract(masses, factors[j + 1 :])
            if j > 0:
                along = xp.take_along_axis(
                    along, node * count + backend.arange(count)[:, None], axis=0
                )
        along = along * factors[j]
        if j == 0:
            totals = xp.sum(along, axis=0)
        index = backend.kernels.column_draws(along, u[:, j])
        node = node * count + xp.where(index < 0, 0, index)
        positions.append(SPACING * backend.real(index))
    return node, xp.stack(positions), totals


class _Runs:
    """The sources in runs of neighbours, and the mass that each run gives to each node."""

    def __init__(self, grid: Grid) -> None:
        self._backend = backend = grid.backend
        xp, (centres, log_weights, _) = backend.xp, grid.sources
        (n, d), length = centres.shape, run_length(grid)
        padding = -n % length
        centres = xp.concat([centres.T, backend.full((d, padding), 0.0)], axis=1)
        log_weights = xp.concat([log_weights, backend.full(padding, -math.inf)])
        weights = xp.exp(log_weights)

        def by_run(rows: Array) -> Array:
            return xp.moveaxis(xp.reshape(rows, (rows.shape[0], -1, length)), 1, 0)

        pieces = []
        for k in grid.chunks(n + padding, multiple=length):
            factors = grid.factors(centres.T[k, :])
            pieces.append(by_run(leading(factors, weights[k])) @ by_run(factors[-1]).mT)
        self.masses = xp.concat(pieces)
        self._axes = [xp.reshape(axis, (-1, length)) for axis in xp.unstack(centres)]
        self._log_weights = xp.reshape(log_weights, (-1, length))

    def draw_within(self, runs: Array, positions: Array, steepness: float, u: Array) -> Array:
        """Draw from each run, by weight times ``exp(-steepness * |centre - position|^2)``."""
        backend, xp, length = self._backend, self._backend.xp, self._log_weights.shape[1]
        u = xp.where(u < 1, u, 1 - 2.0**-24)
        pieces, no_weights = [], backend.full(length, 0.0)
        for k in row_blocks(u.shape[0], backend.block_size() // (2 * length)):
            block = xp.take(self._log_weights, runs[k], axis=0)
            for j, axis in enumerate(self._axes):
                gaps = xp.take(axis, runs[k], axis=0) - positions[k, j : j + 1]
                block = block - gaps * gaps * steepness
            pieces.append(backend.kernels.block_draws(block, no_weights, u[k]))
        inside = xp.concat(pieces)
        return xp.where(inside < 0, inside, runs * length + inside)

    def find_runs(self, nodes: Array, u: Array) -> tuple[Array, Array]:
        """Return the run that each uniform falls in, and how far into it."""
        backend, xp, n_runs = self._backend, self._backend.xp, self.masses.shape[0]
        masses = xp.reshape(self.masses, (n_runs, -1))
        # One fixed-point CDF holds all the nodes end to end, so that one search serves all.
        shares = masses / xp.sum(masses, axis=0) * float(2**62 // masses.shape[1])
        counts = xp.astype(xp.where(shares > 0, shares, 0.0), xp.int64)
        cdf = xp.cumulative_sum(xp.reshape(counts.T, (-1,)), include_initial=True)
        start, end = xp.take(cdf, nodes * n_runs), xp.take(cdf, (nodes + 1) * n_runs)
        wanted = xp.minimum(start + xp.astype(u * backend.real(end - start), xp.int64), end - 1)
        found = xp.searchsorted(cdf, xp.maximum(wanted, start), side="right") - 1
        found = xp.minimum(found, (nodes + 1) * n_runs - 1)
        before, after = xp.take(cdf, found), xp.take(cdf, found + 1)
        return found - nodes * n_runs, backend.real(wanted - before) / backend.real(after - before)
