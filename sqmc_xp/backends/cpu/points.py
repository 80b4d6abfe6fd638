"""Uniform points, bit for bit those of the portable kernels."""

from typing import Any

import numpy as np

from sqmc_xp.backends import hashing
from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cpu.jit import TILE, by_axis, kernel, scalar, wide_vectors
from sqmc_xp.backends.cpu.threads import over_tiles

_random_word = scalar(hashing.random_word)
_owen_hash = scalar(hashing.owen_hash)
_reverse_bits = scalar(hashing.reverse_bits)
_stratum_tick = scalar(hashing.stratum_tick)


def sobol(directions: Array, n: int, key: int | None, dtype: Any) -> Array:
    out = np.empty((directions.shape[0], n), dtype)
    over_tiles(_sobol, n, len(out), by_axis(directions.T), _signed(key), key is not None, out)
    return out.T


def uniforms(n: int, dim: int, key: int, like: Array) -> Array:
    out = np.empty(n * dim, like.dtype)
    over_tiles(_uniforms, n * dim, 1, _signed(key), out)
    return out.reshape(dim, n).T


def strata(n: int, key: int | None, systematic: bool, like: Array) -> Array:
    out = np.empty(n, np.uint32)
    _strata(_signed(key), key is not None, systematic, out)
    return out


def _signed(key: int | None) -> int:
    """Return the same 64 bits as an int64, which numba takes in faster than a NumPy scalar."""
    return ((key or 0) ^ 2**63) - 2**63


@scalar
def _unit_interval(tick: Any, itemsize: int) -> Any:
    if itemsize == 4:
        return (np.float64(np.int32(tick >> np.uint32(9))) + 0.5) * 2.0**-23
    return (np.float64(tick) + 0.5) * 2.0**-32


@kernel
def _sobol(first: int, stop: int, directions: Array, key: int, scramble: bool, out: Array) -> None:
    wide_vectors()
    dim, n = out.shape
    # A point is the XOR of its tile's first point and the matching point of the first tile.
    head = np.zeros(TILE, np.uint32)
    for j in range(dim):
        b = 0
        while 2**b < min(n, TILE):
            known, new, direction = head[: 2**b], head[2**b : 2 ** (b + 1)], directions[j, b]
            for i in range(new.size):
                new[i] = known[i] ^ direction
            b += 1
        seed = _random_word(np.uint64(key), np.uint64(j))
        for tile in range(first, stop):
            origin = np.uint32(0)
            for b in range(directions.shape[1]):
                if (tile * TILE >> b) & 1:
                    origin = np.uint32(origin ^ directions[j, b])
            points = out[j, tile * TILE : (tile + 1) * TILE]
            for i in range(points.size):
                digits = np.uint32(origin ^ head[i])
                digits = _owen_hash(digits, seed) if scramble else digits
                points[i] = _unit_interval(_reverse_bits(digits), out.itemsize)


@kernel
def _uniforms(first: int, stop: int, key: int, out: Array) -> None:
    wide_vectors()
    part = out[first * TILE : stop * TILE]
    for i in range(part.size):
        word = _random_word(np.uint64(key), np.uint64(first * TILE + i))
        part[i] = _unit_interval(np.uint32(word >> np.uint64(32)), out.itemsize)


@kernel
def _strata(key: int, random: bool, systematic: bool, out: Array) -> None:
    wide_vectors()
    width = np.uint64(2**63) // np.uint64(out.size)
    for k in range(out.size):
        word = _random_word(np.uint64(key), np.uint64(0 if systematic else k))
        out[k] = _stratum_tick(np.uint64(k), width, word if random else np.uint64(2**63))
