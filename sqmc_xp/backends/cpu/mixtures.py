"""Quantiles of mixtures of normal laws, one particle at a time."""

import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cpu.jit import TILE, helper, kernel
from sqmc_xp.backends.cpu.threads import over_tiles
from sqmc_xp.backends.portable.counts import Special
from sqmc_xp.backends.scalar import compiled, mixtures

_scalar = compiled(mixtures, helper)
_COST = 32  # of one quantile, in the numbers that other kernels do in its time


def ppf(u: Array, weights: Array, locs: Array, scales: Array, special: Special) -> Array:
    operands = np.broadcast_arrays(u, weights, locs, scales)
    *batch, count = operands[0].shape
    rows = [x.copy().reshape(-1, count) for x in operands]
    out = np.empty(len(rows[0]), u.dtype)
    over_tiles(_quantiles, out.size, _COST, *rows, out)
    return out.reshape(*batch, 1)


@kernel
@helper
def _quantiles(
    first: int, stop: int, u: Array, weights: Array, locs: Array, scales: Array, out: Array
) -> None:
    for i in range(first * TILE, min(stop * TILE, out.size)):
        out[i] = _scalar.quantile(np.float64(u[i, 0]), weights[i], locs[i], scales[i])
