"""What a smoother's step does before and after its kernels. A backend may fuse each stage."""

import math
from collections.abc import Callable

from sqmc_xp.backends.arrays import Array, array_namespace, by_column
from sqmc_xp.backends.portable.backward import GaussianSources
from sqmc_xp.backends.portable.gaussian import apply_matrix

PATHS_COMPARED = 128
"""At each step, to see whether the paths coalesce."""


class SmootherStages:
    """The stages, on the kernels of the class that inherits them."""

    __slots__ = ()
    gaussian_logpdf: Callable[..., Array]
    key_order: Callable[..., Array]
    gather: Callable[..., Array]
    summarise: Callable[..., tuple[Array, Array]]

    def reweigh(self, x: Array, weights: Array) -> tuple[Array, Array]:
        """`summarise` a cloud by its weights, in place of their logs."""
        return self.summarise(x, array_namespace(x).log(weights))

    def whiten(
        self,
        loc: Array,
        scale: Array | None,
        whitener: Array | None,
        log_weights: Array,
        targets: Array,
    ) -> tuple[GaussianSources, Array]:
        """Return weighted Gaussian laws about the (n, d) `loc` as sources, and their targets.

        If the laws share their noise, both are in coordinates where that is standard normal.
        """
        xp, d = array_namespace(loc), loc.shape[1]
        # The density at its own mean is the normalising constant, or NaN for a bad parameter.
        log_weights = log_weights + self.gaussian_logpdf(loc, loc, scale, whitener)
        # Centred first, a cloud far from the origin loses no digits to the scaling.
        centres, targets = loc - targets[0, :], targets - targets[0, :]
        if (scale is None or scale.ndim == 1) and (whitener is None or whitener.ndim == 2):
            if scale is not None:
                centres, targets = centres / scale, targets / scale
            if whitener is not None:
                centres, targets = apply_matrix(whitener, centres), apply_matrix(whitener, targets)
            return GaussianSources(centres, log_weights), targets
        inverse_scale = xp.ones_like(centres) / (1.0 if scale is None else scale)
        if whitener is None:
            return GaussianSources(centres, log_weights, inverse_scale), targets
        lower_triangle = [(i, j) for i in range(d) for j in range(i + 1)]
        factors = xp.stack([whitener[..., i, j] * inverse_scale[:, j] for i, j in lower_triangle])
        return GaussianSources(centres, log_weights, factors.T), targets

    def frame(
        self, sources: GaussianSources, targets: Array, margin: float
    ) -> tuple[GaussianSources, Array, Array, Array]:
        """Put the origin at the corner of a box that holds each pair's midpoint, with a margin.

        Returns the sources, whose largest log-weight is now zero, and the targets. Then come the
        sources' weights, and a vector of the box's d sides and the weights' sum.
        """
        xp, (centres, log_weights, _) = array_namespace(targets), sources
        low = (by_column(xp.min, centres) + by_column(xp.min, targets)) / 2 - margin
        high = (by_column(xp.max, centres) + by_column(xp.max, targets)) / 2 + margin
        moved = GaussianSources(centres - low, log_weights - xp.max(log_weights))
        weights = xp.exp(moved.log_weights)
        sizes = xp.concat([high - low, xp.sum(weights, keepdims=True)])
        return moved, targets - low, weights, sizes

    def flush(self, masses: Array, negligible: float) -> Array:
        """Drop what is negligible, where subnormal numbers are slow."""
        return array_namespace(masses).where(masses < negligible, 0.0, masses)

    def unsort(self, values: Array, order: Array) -> Array:
        """Undo ``gather(values, order)``. The array API has no scatter."""
        return self.gather(values, self.key_order(order[None, :], order.shape[0].bit_length()))

    def place_paths(self, x: Array, indices: Array) -> tuple[Array, Array, Array, Array]:
        """Put paths on the particles that were drawn for them, where -1 is a failed draw.

        Returns usable indices, the states, and log-weights that are zero or, for a failure, NaN.
        Last is the effective number of particles that the first paths go through, shape (1,).
        """
        xp, some = array_namespace(x), indices[: min(indices.shape[0], PATHS_COMPARED)]
        matches = xp.astype(xp.count_nonzero(some[:, None] == some, keepdims=True), x.dtype)
        log_weights = xp.where(indices < 0, math.nan, xp.zeros_like(indices, dtype=x.dtype))
        indices = xp.where(indices < 0, 0, indices)
        return indices, self.gather(x, indices), log_weights, some.shape[0] ** 2 / matches[0, :]
