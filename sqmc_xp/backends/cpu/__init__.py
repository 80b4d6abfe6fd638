"""numba overrides of the portable kernels, for NumPy arrays."""

from collections.abc import Callable
from typing import Any

from sqmc_xp.backends.cpu import backward, gaussian, hilbert, points, weights

KERNELS: dict[str, Callable[..., Any]] = {
    "sobol": points.sobol,
    "uniforms": points.uniforms,
    "strata": points.strata,
    "gaussian_ppf": gaussian.ppf,
    "gaussian_logpdf": gaussian.logpdf,
    "standardiser": hilbert.standardiser,
    "hilbert_keys": hilbert.hilbert_keys,
    "key_order": hilbert.key_order,
    "gather": weights.gather,
    "summarise": weights.summarise,
    "inverse_cdf": weights.inverse_cdf,
    "gaussian_sums": backward.gaussian_sums,
    "gaussian_draws": backward.gaussian_draws,
    "block_sums": backward.block_sums,
    "block_draws": backward.block_draws,
}
