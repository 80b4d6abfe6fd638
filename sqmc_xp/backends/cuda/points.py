"""Uniform points, bit for bit those of the CPU. One thread makes one point."""

import math
from typing import Any

import numpy as np
from numpy import uint32, uint64

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cuda.compiling import block_function, cuda
from sqmc_xp.backends.cuda.launching import View, empty, empty_cloud, launch_over, optional, view
from sqmc_xp.backends.portable.points import Key
from sqmc_xp.backends.scalar import hashing

_KEY_TYPE = np.dtype(np.int64)
_random_word = block_function(hashing.random_word)
_owen_hash = block_function(hashing.owen_hash)
_reverse_bits = block_function(hashing.reverse_bits)
_stratum_tick = block_function(hashing.stratum_tick)


def sobol(directions: Array, n: int, key: Key | None, shuffle: bool, dtype: Any) -> Array:
    out = empty_cloud((*getattr(key, "shape", ()), n, directions.shape[0]), directions, dtype)
    options = key is not None, (1 << (n - 1).bit_length()) - 1 if shuffle else 0
    arguments = view(directions, 2), key_arguments(key), *options, view(out, 3)
    launch_over(sobol_kernel, math.prod(out.shape[:-1]), *arguments)
    return out


def uniforms(n: int, dim: int, key: Key, like: Array) -> Array:
    out = empty_cloud((*getattr(key, "shape", ()), n, dim), like)
    launch_over(uniforms_kernel, out.size // dim, key_arguments(key), view(out, 3))
    return out


def strata(n: int, key: int | None, systematic: bool, like: Array) -> Array:
    out = empty(n, like, np.int64)
    options = uint64(2**63 // n), uint64(key or 0), key is not None, systematic
    launch_over(strata_kernel, n, *options, out)
    return out


def key_arguments(key: Key | None) -> tuple[View, Any]:
    """Return what `key_of` takes: a key for each row of a batch, or else one for all."""
    is_one = key is None or isinstance(key, int)
    return optional(None if is_one else key, 1, _KEY_TYPE), uint64((key or 0) if is_one else 0)


@block_function
def key_of(keys: Any, row: int) -> Any:
    return uint64(keys[0][row]) if keys[0].size else keys[1]


@block_function
def stratum(k: int, width: Any, key: Any, is_random: int, is_systematic: int) -> int:
    """Return the tick in stratum `k`."""
    word = uint64(1) << uint64(63)
    if is_random:
        word = _random_word(key, uint64(0) if is_systematic else uint64(k))
    return np.int64(_stratum_tick(uint64(k), width, word))  # type: ignore[return-value]


@block_function
def _unit_interval(tick: Any, real: Any) -> Any:
    bits = min(np.finfo(real).nmant, 32)
    return (real(uint32(tick >> uint32(32 - bits))) + real(0.5)) / real(1 << bits)


def sobol_kernel(
    directions: Array, keys: Any, scramble: int, shuffle_mask: int, out: Array
) -> None:
    n_rows, n, d = out.shape
    for flat in range(cuda.grid(1), n_rows * n, cuda.gridsize(1)):
        row, i = flat // n, flat % n
        key, index = key_of(keys, row), uint32(i)
        if shuffle_mask:
            seed = _random_word(key, uint64(d))
            index = _reverse_bits(_owen_hash(_reverse_bits(index), seed))
            index = uint32(index & uint32(shuffle_mask))
        for j in range(d):
            digits = uint32(0)
            for b in range(directions.shape[1]):
                is_set = uint32((index >> uint32(b)) & uint32(1))
                digits = uint32(digits ^ (uint32(directions[j, b]) * is_set))
            if scramble:
                digits = _owen_hash(digits, _random_word(key, uint64(j)))
            out[row, i, j] = _unit_interval(_reverse_bits(digits), out.dtype.type)


def uniforms_kernel(keys: Any, out: Array) -> None:
    n_rows, n, d = out.shape
    for flat in range(cuda.grid(1), n_rows * n, cuda.gridsize(1)):
        row, i = flat // n, flat % n
        for j in range(d):
            word = _random_word(key_of(keys, row), uint64(j * n + i))
            out[row, i, j] = _unit_interval(uint32(word >> uint64(32)), out.dtype.type)


def strata_kernel(width: Any, key: Any, is_random: int, is_systematic: int, out: Array) -> None:
    for k in range(cuda.grid(1), out.shape[0], cuda.gridsize(1)):
        out[k] = stratum(k, width, key, is_random, is_systematic)
