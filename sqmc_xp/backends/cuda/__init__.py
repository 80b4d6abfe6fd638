"""numba.cuda overrides of the portable kernels, for CuPy arrays.

A kernel is an undecorated function, which `launch` compiles for the types of its arguments. It
comes from a cached factory if more than those must be fixed. Every constant in a kernel is cast,
because a bare literal would silently turn float32 into float64, and uint64 into int64.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from sqmc_xp.backends.cuda import backward, fused, gaussian, grid, hilbert, points, special
from sqmc_xp.backends.cuda.fused import FusedBatchKernels, FusedKernels

__all__ = ["KERNELS", "SPECIAL", "FusedBatchKernels", "FusedKernels"]

SPECIAL = {
    name: partial(special.incomplete_beta, name) for name in ("betainc", "betaincc", "betaincinv")
}
"""In place of CuPy's functions of these names."""

KERNELS: dict[str, Callable[..., Any]] = {
    "sobol": points.sobol,
    "uniforms": points.uniforms,
    "strata": points.strata,
    "gaussian_ppf": gaussian.ppf,
    "gaussian_logpdf": gaussian.logpdf,
    "mixture_ppf": special.mixture_ppf,
    "count_ppf": special.count_ppf,
    "count_logpdf": special.count_logpdf,
    "hilbert_keys": hilbert.hilbert_keys,
    "summarise": fused.summarise,
    "gaussian_sums": backward.gaussian_sums,
    "gaussian_draws": backward.gaussian_draws,
    "gaussian_log_totals": backward.gaussian_log_totals,
    "block_sums": backward.block_sums,
    "block_draws": backward.block_draws,
    "grid_spread": grid.grid_spread,
    "grid_read": grid.grid_read,
}
