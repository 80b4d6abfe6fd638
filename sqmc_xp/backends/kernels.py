"""The short list of operations that a backend may speed up."""

from collections.abc import Callable
from dataclasses import dataclass

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.portable import backward, counts, gaussian, grid, hilbert, points, weights
from sqmc_xp.backends.portable.backward import GaussianSources
from sqmc_xp.backends.portable.counts import Special


@dataclass(frozen=True, slots=True)
class Kernels:
    """One function for each operation. The portable defaults are the definitions."""

    sobol: Callable[[Array, int, int | None, bool, object], Array] = points.sobol
    uniforms: Callable[[int, int, int, Array], Array] = points.uniforms
    strata: Callable[[int, int | None, bool, Array], Array] = points.strata

    gaussian_ppf: Callable[[Array, Array, Array | None, Array | None], Array] = gaussian.ppf
    gaussian_logpdf: Callable[[Array, Array, Array | None, Array | None], Array] = gaussian.logpdf
    count_ppf: Callable[[int, Array, Array, Array, Array, Special], Array] = counts.ppf
    count_logpdf: Callable[[int, Array, Array, Array, Array, Special], Array] = counts.logpdf

    standardiser: Callable[[Array], Array] = hilbert.standardiser
    hilbert_keys: Callable[[Array, Array, int], Array] = hilbert.hilbert_keys
    key_order: Callable[[Array, int], Array] = hilbert.key_order

    gather: Callable[[Array, Array], Array] = weights.gather
    summarise: Callable[[Array, Array], tuple[Array, Array]] = weights.summarise
    inverse_cdf: Callable[[Array, Array], Array] = weights.inverse_cdf

    gaussian_sums: Callable[[GaussianSources, Array, Array], Array] = backward.gaussian_sums
    gaussian_draws: Callable[[GaussianSources, Array, Array], Array] = backward.gaussian_draws
    gaussian_log_totals: Callable[[GaussianSources, Array], Array] = backward.gaussian_log_totals
    block_sums: Callable[[Array, Array, Array], Array] = backward.block_sums
    block_draws: Callable[[Array, Array, Array], Array] = backward.block_draws

    grid_factors: Callable[[Array, int, float], Array] = grid.grid_factors
    grid_spread: Callable[[Array, Array, tuple[int, ...], float, int], Array] = grid.grid_spread
    grid_read: Callable[[Array, Array, float, int], Array] = grid.grid_read
    column_draws: Callable[[Array, Array], Array] = grid.column_draws

    # Stages that follow each other at every step. A subclass may fuse them.

    def stratified(self, weights: Array, n: int, key: int) -> Array:
        """Resample a cloud with one tick from each of `n` strata."""
        return self.inverse_cdf(weights, self.strata(n, key, False, weights))

    def sorted_cloud(
        self,
        x: Array,
        log_weights: Array,
        coordinates: Array,
        bits: int,
        labels: Array | None = None,
        ancestors: Array | None = None,
    ) -> tuple[Array, Array, Array, Array, Array | None]:
        """Put a cloud in the Hilbert order of its `coordinates`, and `summarise` it.

        Returns the particles, their normalised log-weights, the summary, the order, and in
        that order the real `labels` of their `ancestors`, if there are any.
        """
        order = self.hilbert_order(coordinates, bits)
        x = self.gather(x, order)
        if labels is not None:
            labels = self.gather(self.gather(labels, ancestors), order)
        return x, *self.summarise(x, self.gather(log_weights, order)), order, labels

    def hilbert_order(self, x: Array, bits: int) -> Array:
        """Return the order of an (n, d) cloud along the curve, with `bits` digits an axis."""
        return self.key_order(self.hilbert_keys(x, self.standardiser(x), bits), x.shape[1] * bits)
