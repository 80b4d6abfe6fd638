"""The short list of operations that a backend may speed up."""

from collections.abc import Callable
from dataclasses import dataclass

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.portable import (
    backward,
    counts,
    gaussian,
    grid,
    hilbert,
    mixtures,
    points,
    weights,
)
from sqmc_xp.backends.portable.backward import GaussianSources
from sqmc_xp.backends.portable.counts import Special
from sqmc_xp.backends.stages import Stages


@dataclass(frozen=True, slots=True)
class Kernels(Stages):
    """One function for each operation. The portable defaults are the definitions."""

    sobol: Callable[[Array, int, int | None, bool, object], Array] = points.sobol
    uniforms: Callable[[int, int, int, Array], Array] = points.uniforms
    strata: Callable[[int, int | None, bool, Array], Array] = points.strata

    gaussian_ppf: Callable[[Array, Array, Array | None, Array | None], Array] = gaussian.ppf
    gaussian_logpdf: Callable[[Array, Array, Array | None, Array | None], Array] = gaussian.logpdf
    mixture_ppf: Callable[[Array, Array, Array, Array, Special], Array] = mixtures.ppf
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
