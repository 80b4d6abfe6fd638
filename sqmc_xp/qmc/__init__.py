"""Uniform point sets and the Hilbert curve."""

from sqmc_xp.qmc._hilbert import hilbert_argsort, hilbert_cells, hilbert_keys
from sqmc_xp.qmc._sobol import sobol

__all__ = ["hilbert_argsort", "hilbert_cells", "hilbert_keys", "sobol"]
