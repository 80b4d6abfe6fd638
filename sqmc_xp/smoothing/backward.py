"""The backward kernel: the law of ``x_{t-1}`` among the particles, given ``x_t``.

Its weights are ``W_{t-1}^n m_t(x_{t-1}^n, x_t) G_t(x_{t-1}^n, x_t)``, normalised over ``n``.
No N x N matrix is ever held whole.
"""

from collections.abc import Callable, Iterator
from typing import Any

from sqmc_xp.backends import Array
from sqmc_xp.backends.portable.backward import (
    GaussianSources,
    log_sum,
    relative_to_peak,
    row_blocks,
)
from sqmc_xp.distributions.gaussian import Gaussian
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.passes import Table, run_pass
from sqmc_xp.filtering.sequence import Visitor
from sqmc_xp.qmc._streams import Stream, to_ticks
from sqmc_xp.smoothing import grid
from sqmc_xp.smoothing.ancestry import require_density
from sqmc_xp.smoothing.grid import Grid
from sqmc_xp.smoothing.grid_draws import EXTRA_COST, grid_draws, run_length
from sqmc_xp.targets.calls import is_scrutinising
from sqmc_xp.targets.target import Target, log_product


class BackwardKernel:
    """The kernel from step `t` back to `cloud`, the filter's cloud at ``t - 1``.

    Where the transition is Gaussian and the potential ignores ``x_{t-1}``, the fused kernels
    do the work. Any other model is evaluated on blocks of pairs.
    """

    def __init__(self, fk: Target[Any], cloud: Cloud, t: int, *, fuse: bool = True) -> None:
        self.fk, self.cloud, self.t = fk, cloud, t
        self.sources = cloud.live_particles(fk.backend)
        self.transition = fk.transition(t, self.sources)
        require_density(fk, self.transition, self.sources)
        is_gaussian = type(self.transition.result).logpdf is Gaussian.logpdf
        self.is_fused = fuse and is_gaussian and not fk.couples_states

    def sums(self, targets: Array, weights: Array, method: str = "dense") -> Array:
        """Return the (N,) average of the kernel over (M, d) targets with these weights."""
        kernels, log_weights = self.fk.backend.kernels, self.cloud.log_weights
        pairs = self.whitened(targets) if self.is_fused else None
        if method == "grid" and not (pairs and _suits_a_grid(pairs[0])):
            raise ValueError(
                f"method='grid' needs at most {grid.MOST_DIMENSIONS} dimensions, a Gaussian "
                "transition whose covariance all particles share, and a potential that ignores "
                f"x_prev. At t={self.t} this model does not qualify: use method='auto'."
            )
        if pairs is None:
            blocks = self.blocks(targets)
            return sum(kernels.block_sums(block, log_weights, weights[k]) for k, block in blocks)
        if method != "dense":
            nodes = Grid.cover(self.fk.backend, *pairs) if method == "grid" else self._grid(*pairs)
            if nodes and (sums := grid.grid_sums(nodes, weights)) is not None:
                return sums
        return kernels.gaussian_sums(*pairs, weights)

    def draws(
        self, targets: Array, u: Array, node_uniforms: Callable[[int, int], Array] | None = None
    ) -> Array:
        """Return, for each of (M, d) targets, the index that its uniform selects, or -1.

        With `node_uniforms`, a function of (t, d), a grid is used where it is cheaper.
        """
        kernels, log_weights = self.fk.backend.kernels, self.cloud.log_weights
        if not self.is_fused:
            drawn = [
                kernels.block_draws(block, log_weights, u[k]) for k, block in self.blocks(targets)
            ]
            return self.fk.backend.xp.concat(drawn)
        pairs = self.whitened(targets)
        if node_uniforms and (nodes := self._grid(*pairs, extra_cost=EXTRA_COST)):
            indices = grid_draws(nodes, node_uniforms(self.t, self.fk.dim), u)
            if indices is not None:
                return indices
        return kernels.gaussian_draws(*pairs, u)

    def log_totals(self, targets: Array) -> Array:
        """Return the log of each of the (M,) rows' sums, before they are normalised."""
        backend, log_weights = self.fk.backend, self.cloud.log_weights
        if self.is_fused:
            return backend.kernels.gaussian_log_totals(*self.whitened(targets))
        return backend.xp.concat(
            [log_sum(block + log_weights, 1) for _, block in self.blocks(targets)]
        )

    def rows(self, targets: Array) -> Iterator[tuple[slice, Array]]:
        """Yield the normalised weights of a few targets at a time."""
        xp = self.fk.backend.xp
        for k, block in self.blocks(targets):
            weights = relative_to_peak(block + self.cloud.log_weights)
            yield k, weights / xp.sum(weights, axis=1, keepdims=True)

    def log_densities(self, indices: Array, targets: Array) -> Array:
        """Return ``log(m_t G_t)`` for single pairs: source ``indices[k]`` and target ``k``."""
        x_prev = self.fk.backend.kernels.gather(self.sources, indices)
        values = self.fk.transition(self.t, x_prev).logpdf(targets, indices.shape)
        if self.fk.couples_states:
            return log_product(values, self.fk.log_coupling(self.t, x_prev, targets))
        return values

    def propose(self, weights: Array, stream: Stream, n: int) -> tuple[Array, Array]:
        """Return `n` independent sources drawn by `weights`, and log-uniforms to test them with."""
        backend, u = self.fk.backend, stream.uniforms(self.t, n, 2)
        candidates = backend.kernels.inverse_cdf(weights, to_ticks(backend, u[:, 0]))
        return candidates, backend.xp.log(u[:, 1])

    def _grid(self, sources: GaussianSources, targets: Array, extra_cost: float = 0) -> Grid | None:
        """Return a grid if it beats the dense kernel."""
        sizes = (self.fk.backend, self.sources.shape[0], targets.shape[0])
        if not (_suits_a_grid(sources) and grid.might_pay(*sizes, extra_cost)):
            return None
        nodes = Grid.cover(self.fk.backend, sources, targets)
        # A draw's extra work grows with the grid, as the runs of its table get longer.
        extra_cost *= run_length(nodes) / 128 if nodes else 1
        return nodes if nodes and grid.pays(*sizes, nodes.cost() + extra_cost) else None

    def blocks(self, targets: Array) -> Iterator[tuple[slice, Array]]:
        """Yield ``log(m_t G_t)`` for a few targets at a time against all sources."""
        backend, (n, d) = self.fk.backend, self.sources.shape
        xp = backend.xp
        for rows in row_blocks(targets.shape[0], backend.block_size() // (n * d)):
            x = targets[rows, None, :]
            block = self.transition.logpdf(x, (x.shape[0], n))
            if self.fk.couples_states:
                coupling = self.fk.log_coupling(self.t, *xp.broadcast_arrays(self.sources, x))
                block = log_product(block, coupling)
            yield rows, block

    def whitened(self, targets: Array) -> tuple[GaussianSources, Array]:
        """Return sources and targets in coordinates where the noise is standard normal."""
        backend, (n, d), law = self.fk.backend, self.sources.shape, self.transition.result
        assert isinstance(law, Gaussian)
        loc, scale, whitener = law._whitening(backend)
        loc = loc if loc.shape == (n, d) else backend.xp.broadcast_to(loc, (n, d))
        if is_scrutinising():
            self.transition.logpdf(loc, (n,))  # which names a bad parameter
        return backend.kernels.whiten(loc, scale, whitener, self.cloud.log_weights, targets)


def run_backwards(
    fk: Target[Any], step_back: Callable[[Any, int], Any], visit: Visitor, **options: Any
) -> list[Table]:
    """Make a `run_pass` from the last step to the first, and return its tables in time order."""
    times = range(fk.n_steps)[::-1]
    _, tables = run_pass(
        fk.backend, step_back, None, times, visit=lambda t, new: visit(t, new.cloud), **options
    )
    return [table[::-1] for table in tables]


def _suits_a_grid(sources: GaussianSources) -> bool:
    return sources.factors is None and sources.centres.shape[1] <= grid.MOST_DIMENSIONS
