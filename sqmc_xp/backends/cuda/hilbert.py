"""Hilbert keys of any length, with a thread for each. `ordering` makes those of one word."""

import math
from typing import Any

from numpy import int64, uint32, uint64

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cuda.compiling import block_function, cuda
from sqmc_xp.backends.cuda.launching import empty, launch_over, view


def hilbert_keys(x: Array, standardiser: Array, bits: int) -> Array:
    n, d = x.shape
    keys, scratch = empty((-(-d * bits // 64), n), x, uint64), empty((d, n), x, uint32)
    launch_over(keys_kernel, n, view(x, 2), view(standardiser, 2), bits, keys, scratch)
    return keys.view(int64)


@block_function
def cell_of(z: Any, bits: int) -> Any:
    """Return the cell of a standardised coordinate, among ``2**bits`` on its axis."""
    real = type(z)
    bounded = z if z > real(-80) else real(-80)  # which also takes in NaN
    cell = uint64(real(1 << bits) / (real(1) + real(math.exp(-bounded))))
    return min(cell, uint64((1 << bits) - 1))


def keys_kernel(x: Array, standardiser: Array, bits: int, out: Array, scratch: Array) -> None:
    """A cell is a column of the scratch array, so that accesses coalesce."""
    n, d = x.shape
    for i in range(cuda.grid(1), n, cuda.gridsize(1)):
        cells = scratch[:, i]
        for j in range(d):
            cells[j] = cell_of((x[i, j] - standardiser[0, j]) / standardiser[1, j], bits)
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
                    out[done >> 6, i] = word
                    word = uint64(0)
                done += 1
