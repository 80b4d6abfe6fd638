"""Kernels and array operations that follow each other at every step of a filter or a smoother.

Those here are the definitions. A backend may fuse a stage, since on a small cloud the calls cost
more than the work. The filter's stages also take a batch, which has a leading axis of rows.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from array_api_compat import device

from sqmc_xp.backends.arrays import Array, array_namespace, by_column, sum_last_axis
from sqmc_xp.backends.portable.backward import GaussianSources
from sqmc_xp.backends.portable.gaussian import apply_matrix
from sqmc_xp.backends.portable.points import Key

PATHS_COMPARED = 128
"""At each step, to see whether the paths coalesce."""


class Strata(NamedTuple):
    """Resampling by one tick from each stratum, as the kernel `strata` makes them."""

    key: Key | None
    systematic: bool = False


Resampling: TypeAlias = Strata | Callable[[Array], Array]
"""Any other scheme is a function from the weights to the ancestors."""


Favour: TypeAlias = tuple[Array, Array, Array | None]
"""The log-weights to resample by, their summary, and any look-ahead that they hold."""

Weighed: TypeAlias = tuple[Array, Array, Array, Array | None, Array | None]
"""A cloud's particles, normalised log-weights and summary, its sort order, and its labels."""


class Stages:
    """The stages, on the kernels of the class that inherits them."""

    __slots__ = ()
    strata: Callable[..., Array]
    gaussian_logpdf: Callable[..., Array]
    standardiser: Callable[..., Array]
    hilbert_keys: Callable[..., Array]
    key_order: Callable[..., Array]
    gather: Callable[..., Array]
    summarise: Callable[..., tuple[Array, Array]]
    inverse_cdf: Callable[..., Array]

    # The filter

    def select(
        self,
        x: Array,
        log_weights: Array,
        favour: Favour,
        threshold: Array | float | None,
        n: int,
        scheme: Resampling,
    ) -> tuple[Array, Array, Array | float]:
        """Resample `n` particles, unless the favour's ESS is at least a `threshold` share of them.

        Returns the ancestors, their states, and log-weights that keep the likelihood unbiased.
        """
        favoured, summary, lookahead = favour
        keep: Any = False
        if threshold is not None:
            keep = _known((summary[1] if x.ndim == 2 else summary[:, 1:2]) >= threshold * n)
        if keep is True:
            ancestors = self.live_indices(log_weights)
            return ancestors, self.gather(x, ancestors), log_weights
        new_log_weights = -math.log(n)
        if isinstance(scheme, Strata):
            ancestors, states = self.resample(x, favoured, n, scheme)
        else:
            states = self.gather(x, ancestors := scheme(array_namespace(x).exp(favoured)))
        if lookahead is not None:
            undone = summary[..., 0:1] - self.gather(lookahead, ancestors)
            new_log_weights = new_log_weights + undone
        if keep is False:
            return ancestors, states, new_log_weights
        # Only the device knows, or the rows differ, so both outcomes are computed.
        xp = array_namespace(x)
        ancestors = xp.where(keep, self.live_indices(log_weights), ancestors)
        return ancestors, self.gather(x, ancestors), xp.where(keep, log_weights, new_log_weights)

    def resample(self, x: Array, log_weights: Array, n: int, strata: Strata) -> tuple[Array, Array]:
        """Return `n` ancestors, and their states."""
        weights = array_namespace(x).exp(log_weights)
        ancestors = self.inverse_cdf(weights, self.strata(n, *strata, weights))
        return ancestors, self.gather(x, ancestors)

    def live_indices(self, log_weights: Array) -> Array:
        """Return ``0 .. N - 1``, with the heaviest particle in place of each impossible one."""
        xp = array_namespace(log_weights)
        own = xp.arange(log_weights.shape[-1], dtype=xp.int64, device=device(log_weights))
        if _known(is_dead := log_weights == -math.inf) is False:
            return own
        return xp.where(is_dead, xp.argmax(log_weights, axis=-1, keepdims=True), own)

    def live_particles(self, x: Array, log_weights: Array) -> Array:
        """Return the particles at the `live_indices`."""
        if _known(log_weights == -math.inf) is False:
            return x
        return self.gather(x, self.live_indices(log_weights))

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
        """Add the two log-weights, sort on the `coordinates` if there are any, and summarise.

        The particles inherit the `labels` of their `ancestors`, if there are any. Those are
        indices of particles, held as reals.
        """
        total = log_weights + log_potentials
        if coordinates is not None:
            return self.sorted_cloud(x, total, coordinates, bits, labels, ancestors)
        inherited = None if labels is None else self.gather(labels, ancestors)
        return x, *self.summarise(x, total), None, inherited

    def sorted_cloud(
        self,
        x: Array,
        log_weights: Array,
        coordinates: Array,
        bits: int,
        labels: Array | None = None,
        ancestors: Array | None = None,
    ) -> Weighed:
        """Do the part of `weigh` that sorts."""
        order = self.hilbert_order(coordinates, bits)
        x = self.gather(x, order)
        if labels is not None:
            labels = self.gather(self.gather(labels, ancestors), order)
        return x, *self.summarise(x, self.gather(log_weights, order)), order, labels

    def hilbert_order(self, x: Array, bits: int) -> Array:
        """Return the order of an (n, d) cloud along the curve, with `bits` digits an axis."""
        return self.key_order(self.hilbert_keys(x, self.standardiser(x), bits), x.shape[1] * bits)

    # The twist. Its vectors are columns, and the rows of a batch may share its matrices.

    def twisted_scores(
        self, e: Array, x: Array, centre: Array, shift: Array, gain: Array, root: Array
    ) -> tuple[Array, Array]:
        """Return ``z = shift + gain (x - centre) + root e``, and ``(|e|^2 - |z|^2) / 2``.

        The `root` is lower triangular, and only as many of its rows are used as `e` has axes.
        """
        k = e.shape[-1]
        z = shift[..., :k, :] + root[..., :k, :k] @ e.mT + gain[..., :k, :] @ (x.mT - centre)
        return z.mT, sum_last_axis((e - z.mT) * (e + z.mT)) / 2

    def quadratic(self, x: Array, centre: Array, slope: Array, curvature: Array) -> Array:
        """Return ``slope . s - s' curvature s / 2`` at ``s = x - centre``."""
        s = x.mT - centre
        return sum_last_axis((s * (slope - curvature @ s / 2)).mT)

    # The smoothers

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


def _known(flags: Array) -> Array:
    """Return `flags` as one bool, unless they differ or looking would wait for a device."""
    if type(flags) is np.bool_:
        return bool(flags)
    if not isinstance(flags, np.ndarray):
        return flags
    n_true = np.count_nonzero(flags)  # far quicker than `any` on a small array
    return bool(n_true) and (bool(n_true == flags.size) or flags)
