"""Hilbert keys, with the logistic map and the quantisation. One thread makes one key."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

from numpy import int64, uint32, uint64

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cuda.compiling import cuda, device_function
from sqmc_xp.backends.cuda.launching import contiguous, empty, launch_over

_MOST_IN_REGISTERS = 8


def hilbert_keys(x: Array, standardiser: Array, bits: int) -> Array:
    n, d = x.shape
    keys = empty((-(-d * bits // 64), n), x, uint64)
    inputs = (contiguous(x.T), contiguous(standardiser), bits, keys)
    if d <= _MOST_IN_REGISTERS:
        launch_over(narrow_keys_kernel(x.dtype.type, d), n, *inputs)
    else:
        launch_over(wide_keys_kernel(x.dtype.type), n, *inputs, empty((d, n), x, uint32))
    return keys.view(int64)


def _key_writer(real: Any) -> Callable[..., None]:
    def write_key(
        x: Array, standardiser: Array, bits: int, keys: Array, i: int, cells: Array, d: int
    ) -> None:
        last = uint32((1 << bits) - 1)
        for j in range(d):
            z = (x[j, i] - standardiser[0, j]) / standardiser[1, j]
            z = z if z > real(-80) else real(-80)  # which also takes in NaN
            cell = uint32(real(1 << bits) / (real(1) + real(math.exp(-z))))
            cells[j] = cell if cell < last else last
        word, digit, done = uint64(0), uint32(0), 0
        for level in range(bits - 1, -1, -1):
            below = uint32((1 << level) - 1)
            for j in range(d):
                bit = uint32((cells[j] >> uint32(level)) & uint32(1))
                reflect = uint32(bit * below)
                swap = uint32((cells[0] ^ cells[j]) & (reflect ^ below))
                cells[0] = uint32(cells[0] ^ reflect ^ swap)
                cells[j] = uint32(cells[j] ^ swap)
                digit = uint32(digit ^ bit)
                word = (word << uint64(1)) | uint64(digit)
                if done & 63 == 63 or done == d * bits - 1:
                    keys[done >> 6, i] = word
                    word = uint64(0)
                done += 1

    return device_function(write_key)


@cache
def narrow_keys_kernel(real: Any, d: int) -> Callable[..., None]:
    """With `d` known to the compiler, the cell stays in registers."""
    write_key = _key_writer(real)

    def narrow_keys(x: Array, standardiser: Array, bits: int, keys: Array) -> None:
        cells = cuda.local.array(d, uint32)
        for i in range(cuda.grid(1), x.shape[1], cuda.gridsize(1)):
            write_key(x, standardiser, bits, keys, i, cells, d)

    return narrow_keys


@cache
def wide_keys_kernel(real: Any) -> Callable[..., None]:
    """For any `d`, the cell is a column of a scratch array, so that accesses coalesce."""
    write_key = _key_writer(real)

    def wide_keys(x: Array, standardiser: Array, bits: int, keys: Array, scratch: Array) -> None:
        for i in range(cuda.grid(1), x.shape[1], cuda.gridsize(1)):
            write_key(x, standardiser, bits, keys, i, scratch[:, i], x.shape[0])

    return wide_keys
