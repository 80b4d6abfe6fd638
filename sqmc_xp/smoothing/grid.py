"""The Gaussian backward kernel in O(N), through a grid.

A Gaussian is a convolution of two narrower ones. Along each whitened axis,

    exp(-(a - b)^2 / 2)  is proportional to the integral over g of  exp(-(a - g)^2 - (g - b)^2).

On a regular grid the trapezoid rule gives this with a small *relative* error for every pair,
and all its terms are positive. So the sources are spread onto the nodes and the targets read
them off.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sqmc_xp.backends import Array, Backend, to_numpy
from sqmc_xp.backends.portable.backward import GaussianSources, row_blocks
from sqmc_xp.backends.portable.grid import SPACING

MOST_DIMENSIONS = 3
_MARGIN = 3.0  # beyond a pair's midpoint, the integrand has 1e-9 of its mass left
_MOST_NODES = 2**22
_MOST_NODES_PER_AXIS = 2**12


@dataclass(frozen=True)
class Grid:
    """Nodes that serve every pair of these sources and targets, with the first node at 0."""

    backend: Backend
    shape: tuple[int, ...]
    sources: GaussianSources
    """Their largest log-weight is zero."""
    targets: Array
    weights: Array
    """Of the sources."""
    total: float
    """Their sum."""

    @classmethod
    def cover(cls, backend: Backend, sources: GaussianSources, targets: Array) -> "Grid | None":
        """Return the grid, or None if it would be too large. This waits for the device."""
        sources, targets, weights, sizes = backend.kernels.frame(sources, targets, _MARGIN)
        sizes = to_numpy(sizes).astype(float)
        counts = np.ceil(sizes[:-1] / SPACING) + 1
        if counts.prod() > _MOST_NODES or counts.max() > _MOST_NODES_PER_AXIS:
            return None
        # NaN from a faulty model gets the smallest grid, and comes out in the results.
        shape = tuple(int(count) for count in np.nan_to_num(counts, nan=1))
        return cls(backend, shape, sources, targets, weights, float(sizes[-1]))

    @property
    def negligible(self) -> float:
        """What is dropped, relative to the largest weight. Products of two stay normal."""
        return 1e-150 if self.backend.itemsize == 8 else 1e-18

    @property
    def least_sum(self) -> float:
        """The least sum that is still accurate, for each unit of weight that was spread."""
        return self.negligible * (1e10 if self.backend.itemsize == 8 else 1e5)

    def cost(self) -> float:
        """Estimate the work for each particle, in pairs of the dense kernel."""
        return 300 + 3 * sum(self.shape) + math.prod(self.shape) / 4

    def spread(self, points: Array, weights: Array) -> Array:
        """Return the weight that (n, d) points give to each node."""
        kernel = self.backend.kernels.grid_spread
        return kernel(points, weights, self.shape, self._reach, self._chunk(1))

    def read(self, points: Array, masses: Array) -> Array:
        """Return the weight that the nodes' `masses` give to each point."""
        kernel = self.backend.kernels.grid_read
        return kernel(points, self.flushed(masses), self._reach, self._chunk(1))

    def factors(self, points: Array) -> list[Array]:
        """Return, for each axis, the (nodes, n) factors of (n, d) points."""
        kernel = self.backend.kernels.grid_factors
        return [kernel(points[:, j], count, self._reach) for j, count in enumerate(self.shape)]

    def chunks(self, n: int, multiple: int = 128) -> Iterator[slice]:
        """Cut `n` points into pieces whose factors are of about the backend's block size."""
        return row_blocks(n, self._chunk(multiple))

    def _chunk(self, multiple: int) -> int:
        widest = max(math.prod(self.shape[:-1]), self.shape[-1])
        return max(self.backend.block_size() // widest // multiple, 1) * multiple

    @property
    def _reach(self) -> float:
        return math.sqrt(-math.log(self.negligible))

    def flushed(self, masses: Array) -> Array:
        """Return `masses` without what is negligible."""
        return self.backend.kernels.flush(masses, self.negligible)


def grid_sums(grid: Grid, target_weights: Array) -> Array | None:
    """Return what `gaussian_sums` would, or None if some of it is beyond the grid's reach."""
    backend, xp = grid.backend, grid.backend.xp
    centres, weights = grid.sources.centres, grid.weights
    totals = grid.read(grid.targets, grid.spread(centres, weights))
    is_far = totals < grid.least_sum * grid.total
    shares = xp.where(is_far, 0.0, target_weights / totals)
    unit = float(xp.sum(shares))
    reached = grid.read(centres, grid.spread(grid.targets, shares / (unit or 1.0)))
    # In float32 so small a weight is not worth a dense step.
    may_fall_short = backend.itemsize == 8 and float(xp.min(reached)) < grid.least_sum
    if may_fall_short and xp.any((reached < grid.least_sum) & (weights > 0)):
        return None
    sums = weights * (reached * unit)
    # Targets far from every source get dense rows.
    if xp.any(is_far) and (n_far := int(xp.count_nonzero(is_far := is_far & (target_weights > 0)))):
        far, gather = xp.argsort(xp.astype(~is_far, xp.int8))[:n_far], backend.kernels.gather
        rows = (gather(grid.targets, far), gather(target_weights, far))
        sums = sums + backend.kernels.gaussian_sums(grid.sources, *rows)
    return sums


def might_pay(backend: Backend, n_sources: int, n_targets: int, extra_cost: float = 0) -> bool:
    """Tell, without waiting for the device, whether any grid could beat the dense kernel."""
    return pays(backend, n_sources, n_targets, 400 + extra_cost)


def pays(backend: Backend, n_sources: int, n_targets: int, cost: float) -> bool:
    """Tell whether a grid of this `cost` beats the dense kernel."""
    return backend.pass_overhead() + cost * (n_sources + n_targets) / 2 < n_sources * n_targets
