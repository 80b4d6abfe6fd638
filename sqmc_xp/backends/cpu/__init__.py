"""numba overrides of the portable kernels, for NumPy arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sqmc_xp.backends.cpu import (
    backward,
    counts,
    gaussian,
    grid,
    hilbert,
    mixtures,
    points,
    weights,
)
from sqmc_xp.backends.cpu.batched import CpuBatchKernels
from sqmc_xp.backends.cpu.fused import FusedKernels

__all__ = ["KERNELS", "CpuBatchKernels", "FusedKernels"]

# glibc hands freed memory back to the system, so that every step would fault its arrays in
# anew, until it has seen a block this large freed. The block is never touched.
np.empty(31 * 2**20, np.uint8)

KERNELS: dict[str, Callable[..., Any]] = {
    "sobol": points.sobol,
    "uniforms": points.uniforms,
    "strata": points.strata,
    "gaussian_ppf": gaussian.ppf,
    "gaussian_logpdf": gaussian.logpdf,
    "mixture_ppf": mixtures.ppf,
    "count_ppf": counts.ppf,
    "count_logpdf": counts.logpdf,
    "standardiser": hilbert.standardiser,
    "hilbert_keys": hilbert.hilbert_keys,
    "key_order": hilbert.key_order,
    "gather": weights.gather,
    "summarise": weights.summarise,
    "inverse_cdf": weights.inverse_cdf,
    "gaussian_sums": backward.gaussian_sums,
    "gaussian_draws": backward.gaussian_draws,
    "gaussian_log_totals": backward.gaussian_log_totals,
    "block_sums": backward.block_sums,
    "block_draws": backward.block_draws,
    "grid_factors": grid.grid_factors,
    "grid_spread": grid.grid_spread,
    "grid_read": grid.grid_read,
    "column_draws": grid.column_draws,
}
