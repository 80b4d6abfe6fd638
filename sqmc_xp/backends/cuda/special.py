"""The scalar functions, with a thread for each number. They compute in double precision.

CuPy's incomplete beta function loses its digits for parameters above a million, and its inverse
goes far astray at about one point in a million. So ours take their place.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy import float64

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cuda.compiling import block_function, called_function, cuda
from sqmc_xp.backends.cuda.launching import empty, launch_over, view
from sqmc_xp.backends.portable.counts import Special
from sqmc_xp.backends.scalar import beta, compiled, counts, mixtures

_beta, _counts, _mixtures = (compiled(each, called_function) for each in (beta, counts, mixtures))


def incomplete_beta(name: str, a: Array, b: Array, x: Array) -> Array:
    return _elementwise(beta_kernel(name), a, b, x)


def count_ppf(family: int, u: Array, n: Array, p: Array, q: Array, special: Special) -> Array:
    return _elementwise(quantile_kernel, u, n, p, q, options=(family,))


def count_logpdf(family: int, k: Array, n: Array, p: Array, q: Array, special: Special) -> Array:
    return _elementwise(log_mass_kernel, k, n, p, q, options=(family,))


def mixture_ppf(u: Array, weights: Array, locs: Array, scales: Array, special: Special) -> Array:
    shape = np.broadcast_shapes(u.shape, weights.shape, locs.shape, scales.shape)
    out = empty((*shape[:-1], 1), u)
    operands = (view(x, 3, shape) for x in (u, weights, locs, scales))
    launch_over(mixture_kernel, out.size, *operands, out.reshape(-1))
    return out


def _elementwise(
    kernel: Callable[..., None], *operands: Array, options: tuple[int, ...] = ()
) -> Array:
    shape = np.broadcast_shapes(*(x.shape for x in operands))
    out = empty(shape, operands[0])
    launch_over(kernel, out.size, *options, *(view(x, 3, shape) for x in operands), out.reshape(-1))
    return out


@block_function
def entry(operand: Array, i: int) -> float:
    """Return element `i` of a view with three axes, in double precision."""
    _, n, d = operand.shape
    return float64(operand[i // (n * d), i // d % n, i % d])


@cache
def beta_kernel(name: str) -> Callable[..., None]:
    function = getattr(_beta, name)

    def incomplete_beta(a: Array, b: Array, x: Array, out: Array) -> None:
        for i in range(cuda.grid(1), out.size, cuda.gridsize(1)):
            out[i] = function(entry(a, i), entry(b, i), entry(x, i))

    return incomplete_beta


def quantile_kernel(family: int, u: Array, n: Array, p: Array, q: Array, out: Array) -> None:
    for i in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        out[i] = _counts.quantile(family, entry(u, i), entry(n, i), entry(p, i), entry(q, i))


def log_mass_kernel(family: int, k: Array, n: Array, p: Array, q: Array, out: Array) -> None:
    for i in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        peak = _counts.log_peak(family, entry(k, i), entry(n, i))
        out[i] = _counts.log_mass(family, entry(k, i), entry(n, i), entry(p, i), entry(q, i), peak)


def mixture_kernel(u: Array, weights: Array, locs: Array, scales: Array, out: Array) -> None:
    for flat in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        i = flat // u.shape[1], flat % u.shape[1]
        out[flat] = _mixtures.quantile(float64(u[i][0]), weights[i], locs[i], scales[i])
