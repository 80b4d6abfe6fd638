"""The Hilbert curve, and the order that it gives to a cloud."""

from functools import lru_cache
from typing import Any

import numpy as np

from sqmc_xp import _arguments
from sqmc_xp.backends import Array, Backend, activated, get_backend, to_numpy
from sqmc_xp.backends.portable.hilbert import cells_of_keys, keys_of_cells

_SPARE_KEY_BITS = 8  # beyond log2(n), so that few particles share a cell
_MOST_BITS = 22  # per axis: float32 resolves no finer cells


def hilbert_keys(cells: Any, bits: int) -> Array:
    """Return the position of each cell along the Hilbert curve.

    Parameters
    ----------
    cells : array_like of int, shape (n, d)
        Coordinates from 0 to ``2**bits - 1``.
    bits : int
        Binary digits per axis, with ``d * bits <= 64``.

    Returns
    -------
    array of uint64, shape (n,)
    """
    bits = _arguments.integer("bits", bits, most=64)
    with activated(backend := get_backend()):
        cells = _words(backend, "cells", cells, ndim=2, bits=bits)
        _require_one_word(cells.shape[1], bits)
        return backend.xp.astype(keys_of_cells(cells, bits)[0, :], backend.xp.uint64)


def hilbert_cells(keys: Any, dim: int, bits: int) -> Array:
    """Invert `hilbert_keys`: return the uint64 cells, shape (n, dim), of (n,) keys."""
    dim, bits = _arguments.integer("dim", dim), _arguments.integer("bits", bits)
    _require_one_word(dim, bits)
    with activated(backend := get_backend()):
        keys = _words(backend, "keys", keys, ndim=1, bits=dim * bits)
        return backend.xp.astype(cells_of_keys(keys, dim, bits), backend.xp.uint64)


def hilbert_argsort(x: Any) -> Array:
    """Return the permutation that orders real points along the Hilbert curve.

    Each axis is standardised and sent into (0, 1) by the logistic function. Points in the
    same cell keep their order. In one dimension this is the ordinary sort.

    Parameters
    ----------
    x : array_like, shape (n, d)
        Finite points, in any dimension.

    Returns
    -------
    array of int, shape (n,)
    """
    backend = get_backend()
    with activated(backend):
        x = backend.real(x)
        if x.ndim != 2 or 0 in x.shape:
            raise ValueError(f"x must have shape (n, d) and not be empty, got {x.shape}")
        if not backend.xp.all(backend.xp.isfinite(x)):
            raise ValueError(f"x must be finite in {backend.dtype_name}")
        if x.shape[1] == 1:
            return backend.xp.argsort(x[:, 0], stable=True)
        return hilbert_order(backend, x, key_bits=48)


def hilbert_order(backend: Backend, x: Array, key_bits: int | None = None) -> Array:
    """Return the Hilbert order of an (n, d) cloud, by keys of at least `key_bits` digits."""
    return backend.kernels.hilbert_order(x, bits_per_axis(x.shape[0], x.shape[1], key_bits))


def integer_order(backend: Backend, indices: Array, bound: int) -> Array:
    """Return the stable order of integers below `bound`."""
    keys = backend.xp.astype(indices, backend.xp.int64, copy=False)[None, :]
    return backend.kernels.key_order(keys, bound.bit_length())


@lru_cache(maxsize=64)
def bits_per_axis(n: int, d: int, key_bits: int | None = None) -> int:
    """Return how finely each axis is cut to sort `n` points."""
    key_bits = key_bits or (n - 1).bit_length() + _SPARE_KEY_BITS
    return min(max(-(-key_bits // d), 2), _MOST_BITS)


def _require_one_word(dim: int, bits: int) -> None:
    if not 0 < dim * bits <= 64:
        raise ValueError(f"d * bits must be from 1 to 64, got {dim} * {bits}")


def _words(backend: Backend, name: str, value: Any, ndim: int, bits: int) -> Array:
    """Check integers of at most `bits` digits, and return those as int64 on the backend."""
    if not backend.owns(value):
        host = to_numpy(value)
        if host.dtype.kind == "f" and isinstance(value, list | tuple):
            # NumPy reads Python ints on both sides of 2**63 as floats.
            exact = np.asarray(value, dtype=object)
            if all(isinstance(entry, int) and entry >= 0 for entry in exact.flat):
                host = exact.astype(np.uint64)
        value = backend.upload(host)
    xp = backend.xp
    if not xp.isdtype(value.dtype, "integral"):
        raise TypeError(f"{name} must hold integers, got {value.dtype}")
    if value.ndim != ndim:
        raise ValueError(f"{name} must be {ndim}-dimensional, got shape {tuple(value.shape)}")
    words = xp.astype(value, xp.int64)
    # A negative number has its top digit set, which only an unsigned one of 64 digits may have.
    room = bits if xp.isdtype(value.dtype, "unsigned integer") else min(bits, 63)
    if room < 64 and xp.any(words >> room != 0):
        raise ValueError(f"{name} must lie from 0 to 2**{bits} - 1")
    return words
