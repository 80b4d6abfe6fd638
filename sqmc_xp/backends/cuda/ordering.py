"""The Hilbert order of a cloud, as phases of the kernel in `weighing`.

Each particle gets one word: its key, and below that its index. So any sort of the words is stable.
"""

from typing import Any

import numpy as np
from numpy import uint64

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cuda.compiling import block_function, cuda
from sqmc_xp.backends.cuda.hilbert import cell_of
from sqmc_xp.backends.cuda.launching import THREADS
from sqmc_xp.backends.cuda.segments import block_sum, mine, sum_of_segments
from sqmc_xp.backends.portable.hilbert import LOGISTIC_SLOPE

CENTRES, SPREADS, KEYS = 1, 2, 4


@block_function
def _key(cells: Any, d: int, bits: int) -> Any:
    """Return the key of a cell whose `d` coordinates lie side by side in one word."""
    one = uint64(1)
    key = digit = uint64(0)
    for level in range(bits - 1, -1, -1):
        below = (one << uint64(level)) - one
        for j in range(d):
            place = uint64(j * bits)
            bit = (cells >> (place + uint64(level))) & one
            reflect = bit * below
            swap = (cells ^ (cells >> place)) & (reflect ^ below)
            cells ^= reflect ^ swap ^ (swap << place)
            digit ^= bit
            key = (key << one) | digit
    return key


@block_function
def _sort(words: Array) -> None:
    """Sort one segment's words in shared memory, by Batcher's bitonic network."""
    tile = cuda.shared.array(0, uint64)
    thread, size = cuda.threadIdx.x, 2
    while size < words.size:
        size <<= 1
    for i in range(thread, size, THREADS):
        tile[i] = uint64(words[i]) if i < words.size else ~uint64(0)
    run = 2
    while run <= size:
        gap = run >> 1
        while gap:
            cuda.syncthreads()  # the exchanges before are complete
            for pair in range(thread, size >> 1, THREADS):
                i = 2 * pair - (pair & (gap - 1))
                a, b = tile[i], tile[i + gap]
                if (a > b) == (i & run == 0):
                    tile[i], tile[i + gap] = b, a
            gap >>= 1
        run <<= 1
    cuda.syncthreads()  # the tile is sorted
    for i in range(thread, words.size, THREADS):
        words[i] = tile[i]
    cuda.syncthreads()  # the tile has been read


@block_function
def find_order(
    phases: int, x: Array, bits: int, index_bits: int, partial: Array, words: Array
) -> None:
    """Fill a row's `words`, and sort them if they are one segment."""
    real, (n, d), thread = x.dtype.type, x.shape, cuda.threadIdx.x
    tiny = real(np.finfo(real).tiny)
    for j in range(d):
        # Measured from one of the points, a constant axis has a spread of exactly zero.
        centre = x[0, j]
        for place in range(2):  # first the gaps are summed, and then their sizes
            if phases & (SPREADS if place else CENTRES):
                gaps = real(0)
                for i in range(*mine(n)):
                    gaps += abs(x[i, j] - centre) if place else x[i, j] - centre
                gaps = block_sum(gaps)
                if thread == 0:
                    partial[cuda.blockIdx.y, 2 * j + place] = gaps
                cuda.syncthreads()  # this segment's sum is there
            if place == 0 and phases & (SPREADS | KEYS):
                centre += sum_of_segments(partial[:, 2 * j]) / real(n)
        if phases & KEYS:
            spread = sum_of_segments(partial[:, 2 * j + 1]) / real(n)
            scale = spread / real(LOGISTIC_SLOPE) if spread > tiny else real(1)
            for i in range(*mine(n)):
                cell = cell_of((x[i, j] - centre) / scale, bits) << uint64(j * bits)
                words[i] = (uint64(words[i]) if j else uint64(0)) | cell
    if phases & KEYS:
        # Large clouds are sorted as one, so their words begin with their row.
        row = uint64(cuda.blockIdx.x if cuda.gridDim.y > 1 else 0) << uint64(d * bits)
        for i in range(*mine(n)):
            key = row | _key(uint64(words[i]), d, bits)
            words[i] = (key << uint64(index_bits)) | uint64(i)
        if cuda.gridDim.y == 1:
            _sort(words)
