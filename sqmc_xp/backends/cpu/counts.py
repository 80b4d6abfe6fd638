"""Masses and quantiles of counts, one number at a time."""

import math
from collections.abc import Callable

import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cpu.elementary import log
from sqmc_xp.backends.cpu.intrinsics import lesser
from sqmc_xp.backends.cpu.jit import TILE, helper, kernel, wide_vectors
from sqmc_xp.backends.cpu.threads import over_tiles
from sqmc_xp.backends.portable.counts import BINOMIAL, POISSON, Special
from sqmc_xp.backends.scalar import compiled, counts

_scalar = compiled(counts, helper)
_FEW_TRIALS = 1000  # for which the plain formula of a mass cancels few digits
_COST = 8  # of one count, in the numbers that other kernels do in its time


def logpdf(family: int, k: Array, n: Array, p: Array, q: Array, special: Special) -> Array:
    return _elementwise(_log_masses, family, k, n, p, q)


def ppf(family: int, u: Array, n: Array, p: Array, q: Array, special: Special) -> Array:
    return _elementwise(_quantiles, family, u, n, p, q)


def _elementwise(loop: Callable[..., None], family: int, *operands: Array) -> Array:
    """Give `loop` each operand as a vector, of either all the entries or the one for all."""
    out = np.empty(np.broadcast(*operands).shape, operands[0].dtype)
    vectors = []
    for x in operands:
        vector = (x if x.size in (1, out.size) else np.broadcast_to(x, out.shape)).ravel()
        vectors.append(vector if vector.flags.writeable else vector.copy())
    over_tiles(loop, out.size, _COST, family, *vectors, out.reshape(-1))
    return out


@helper
def _entry(vector: Array, i: int) -> float:
    return np.float64(vector[np.uint64(lesser(i, vector.size - 1))])


@helper
def _few_trials(k: float, n: float, ps: Array, qs: Array, out: Array) -> None:
    """Weigh one binomial observation in a loop that vectorises. Awkward entries are not finite."""
    wide_vectors()
    half, family = np.float64(0.5), np.int64(BINOMIAL)  # literals would compile the callees again
    ways = _scalar.log_mass(
        family, k, n, half, half, _scalar.log_peak(family, k, n)
    ) + n * math.log(2)
    for i in range(out.size):
        p, q = np.float64(ps[i]), np.float64(qs[i])
        out[i] = ways + k * log(p) + (n - k) * log(q) - n * (p + q - 1)


@kernel
@helper
def _log_masses(
    first: int, stop: int, family: int, ks: Array, ns: Array, ps: Array, qs: Array, out: Array
) -> None:
    k = n = peak = math.nan
    start, stop = first * TILE, lesser(stop * TILE, out.size)
    is_shared = family == BINOMIAL and ks.size == ns.size == 1 and ps.size == qs.size == out.size
    if is_quick := is_shared and 0 <= ks[0] <= ns[0] < _FEW_TRIALS:
        _few_trials(
            _entry(ks, start), _entry(ns, start), ps[start:stop], qs[start:stop], out[start:stop]
        )
    for i in range(start, stop):
        if is_quick and abs(out[i]) < math.inf:
            continue
        if _entry(ks, i) != k or (family != POISSON and _entry(ns, i) != n):
            peak = _scalar.log_peak(family, _entry(ks, i), _entry(ns, i))
        k, n = _entry(ks, i), _entry(ns, i)
        out[i] = _scalar.log_mass(family, k, n, _entry(ps, i), _entry(qs, i), peak)


@kernel
@helper
def _quantiles(
    first: int, stop: int, family: int, us: Array, ns: Array, ps: Array, qs: Array, out: Array
) -> None:
    for i in range(first * TILE, lesser(stop * TILE, out.size)):
        u, n = _entry(us, i), _entry(ns, i)
        out[i] = _scalar.quantile(family, u, n, _entry(ps, i), _entry(qs, i))
