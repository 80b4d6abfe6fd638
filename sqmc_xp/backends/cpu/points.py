"""Uniform points, bit for bit those of the portable kernels."""

from typing import Any

import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cpu.intrinsics import lesser, scratch
from sqmc_xp.backends.cpu.jit import TILE, contiguous, helper, kernel, scalar, wide_vectors
from sqmc_xp.backends.cpu.threads import over_tiles
from sqmc_xp.backends.portable.points import signed
from sqmc_xp.backends.scalar import hashing

_random_word = scalar(hashing.random_word)
_owen_hash = scalar(hashing.owen_hash)
_reverse_bits = scalar(hashing.reverse_bits)
_stratum_tick = scalar(hashing.stratum_tick)


def sobol(directions: Array, n: int, key: int | None, shuffle: bool, dtype: Any) -> Array:
    out = np.empty((directions.shape[0], n), dtype)
    over_tiles(
        fill_sobol, n, len(out), contiguous(directions), signed(key), key is not None, shuffle, out
    )
    return out.T


def uniforms(n: int, dim: int, key: int, like: Array) -> Array:
    out = np.empty(n * dim, like.dtype)
    over_tiles(_uniforms, n * dim, 1, signed(key), out)
    return out.reshape(dim, n).T


def strata(n: int, key: int | None, systematic: bool, like: Array) -> Array:
    out = np.empty(n, np.int64)
    fill_strata(signed(key), key is not None, systematic, out)
    return out


@scalar
def _store_midpoint(tick: Any, out: Array, i: int) -> None:
    """Store the middle of the tick's cell. Each dtype keeps to its own width, for more lanes."""
    if out.itemsize == 4:
        cell = np.float32(np.int32(tick >> np.uint32(9)))
        out[i] = (cell + np.float32(0.5)) * np.float32(2.0**-23)
    else:
        out[i] = (np.float64(tick) + 0.5) * 2.0**-32


@helper
def _shuffle(start: int, seed: Any, mask: int, indices: Array) -> None:
    wide_vectors()
    for i in range(indices.size):
        indices[i] = _reverse_bits(_owen_hash(_reverse_bits(np.uint32(start + i)), seed)) & mask


@helper
def _finish(digits: Array, origin: Any, seed: Any, scramble: bool, out: Array) -> None:
    wide_vectors()
    for i in range(out.size):
        point = np.uint32(origin ^ digits[i])
        point = _owen_hash(point, seed) if scramble else point
        _store_midpoint(_reverse_bits(point), out, i)


@helper
def _sobol_tile(
    start: int, directions: Array, key: Any, options: Any, heads: Array, out: Array
) -> None:
    """A point is the XOR of its tile's first point and the matching point of the first tile."""
    (dim, n), (scramble, shuffle) = out.shape, options
    indices, shuffled, first = heads[dim, : lesser(TILE, n - start)], heads[dim + 1], start
    if shuffle:  # a nested scramble takes a tile to a tile
        n_points = 1
        while n_points < n:
            n_points *= 2
        _shuffle(start, _random_word(key, np.uint64(dim)), n_points - 1, indices)
        first = indices[0] // TILE * TILE
    for j in range(dim):
        origin, head = np.uint32(0), heads[j]
        for b in range(directions.shape[1]):
            origin = np.uint32(origin ^ (directions[j, b] * np.uint32((first >> b) & 1)))
        for i in range(indices.size if shuffle else 0):
            shuffled[i] = head[indices[i] & np.uint32(TILE - 1)]
        seed, points = _random_word(key, np.uint64(j)), out[j, start : start + TILE]
        _finish(shuffled if shuffle else head, origin, seed, scramble, points)


@helper
def _first_tile(directions: Array, n: int, heads: Array) -> None:
    for j in range(len(directions)):
        heads[j, 0] = b = 0
        while 1 << b < lesser(n, TILE):
            known, new, direction = heads[j, : 1 << b], heads[j, 1 << b :], directions[j, b]
            for i in range(known.size):
                new[i] = known[i] ^ direction
            b += 1


@kernel
def fill_sobol(
    first: int, stop: int, directions: Array, key: int, scramble: bool, shuffle: bool, out: Array
) -> None:
    dim, n = out.shape
    heads = scratch((dim + 2, TILE), np.uint32)
    _first_tile(directions, n, heads)
    for start in range(first * TILE, stop * TILE, TILE):
        _sobol_tile(start, directions, np.uint64(key), (scramble, shuffle), heads, out)


@kernel
@helper
def _uniforms(first: int, stop: int, key: int, out: Array) -> None:
    wide_vectors()
    part = out[first * TILE : stop * TILE]
    for i in range(part.size):
        word = _random_word(np.uint64(key), np.uint64(first * TILE + i))
        _store_midpoint(np.uint32(word >> np.uint64(32)), part, i)


@kernel
@helper
def fill_strata(key: int, random: bool, systematic: bool, out: Array) -> None:
    wide_vectors()
    width = np.uint64(2**63) // np.uint64(out.size)
    for k in range(out.size):
        word = _random_word(np.uint64(key), np.uint64(0 if systematic else k))
        out[k] = _stratum_tick(np.uint64(k), width, word if random else np.uint64(2**63))
