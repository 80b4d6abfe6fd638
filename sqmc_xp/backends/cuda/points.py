"""Uniform points, bit for bit those of the CPU. One thread makes one point."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy import uint32, uint64

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cuda.compiling import cuda, device_function
from sqmc_xp.backends.cuda.launching import contiguous, empty, launch_over
from sqmc_xp.backends.scalar import hashing

_random_word = device_function(hashing.random_word)
_owen_hash = device_function(hashing.owen_hash)
_reverse_bits = device_function(hashing.reverse_bits)
_stratum_tick = device_function(hashing.stratum_tick)


def sobol(directions: Array, n: int, key: int | None, shuffle: bool, dtype: Any) -> Array:
    out = empty((directions.shape[0], n), directions, dtype)
    kernel = sobol_kernel(out.dtype.type)
    options = (int(key is not None), (1 << (n - 1).bit_length()) - 1 if shuffle else 0)
    launch_over(kernel, n, contiguous(directions), uint64(key or 0), *options, out)
    return out.T


def uniforms(n: int, dim: int, key: int, like: Array) -> Array:
    out = empty(n * dim, like)
    launch_over(uniforms_kernel(out.dtype.type), n * dim, uint64(key), out)
    return out.reshape(dim, n).T


def strata(n: int, key: int | None, systematic: bool, like: Array) -> Array:
    out = empty(n, like, np.int64)
    options = (int(key is not None), int(systematic))
    launch_over(strata_kernel, n, uint64(2**63 // n), uint64(key or 0), *options, out)
    return out


def _unit_interval(real: Any) -> Callable[[Any], Any]:
    dropped = 9 if real is np.float32 else 0
    cell = 2.0 ** (dropped - 32)

    def unit_interval(tick: Any) -> Any:
        return (real(uint32(tick >> uint32(dropped))) + real(0.5)) * real(cell)

    return device_function(unit_interval)


@cache
def sobol_kernel(real: Any) -> Callable[..., None]:
    unit_interval = _unit_interval(real)

    def sobol(directions: Array, key: Any, scramble: int, shuffle_mask: int, out: Array) -> None:
        for i in range(cuda.grid(1), out.shape[1], cuda.gridsize(1)):
            index = uint32(i)
            if shuffle_mask:
                seed = _random_word(key, uint64(out.shape[0]))
                index = _reverse_bits(_owen_hash(_reverse_bits(index), seed))
                index = uint32(index & uint32(shuffle_mask))
            for j in range(out.shape[0]):
                digits = uint32(0)
                for b in range(directions.shape[1]):
                    is_set = uint32((index >> uint32(b)) & uint32(1))
                    digits = uint32(digits ^ (uint32(directions[j, b]) * is_set))
                if scramble:
                    digits = _owen_hash(digits, _random_word(key, uint64(j)))
                out[j, i] = unit_interval(_reverse_bits(digits))

    return sobol


@cache
def uniforms_kernel(real: Any) -> Callable[..., None]:
    unit_interval = _unit_interval(real)

    def uniforms(key: Any, out: Array) -> None:
        for i in range(cuda.grid(1), out.shape[0], cuda.gridsize(1)):
            out[i] = unit_interval(uint32(_random_word(key, uint64(i)) >> uint64(32)))

    return uniforms


def strata_kernel(width: Any, key: Any, random: int, systematic: int, out: Array) -> None:
    for k in range(cuda.grid(1), out.shape[0], cuda.gridsize(1)):
        word = uint64(1) << uint64(63)
        if random:
            word = _random_word(key, uint64(0) if systematic else uint64(k))
        out[k] = _stratum_tick(uint64(k), width, word)
