"""Placing drawn paths on their particles."""

import math
from typing import Any

from numpy import int64

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cuda.compiling import cuda
from sqmc_xp.backends.cuda.launching import THREADS, empty, empty_cloud, launch_over, view
from sqmc_xp.backends.cuda.segments import block_sum
from sqmc_xp.backends.smoother_stages import PATHS_COMPARED


def place_paths(x: Array, indices: Array) -> tuple[Array, Array, Array, Array]:
    n = indices.shape[0]
    usable, states = empty(n, x, int64), empty_cloud((n, x.shape[1]), x)
    log_weights, distinct = empty(n, x), empty(1, x)
    out = usable, view(states, 2), log_weights, distinct
    launch_over(place_kernel, n, view(x, 2), view(indices, 1), out, shared_bytes=8 * THREADS)
    return usable, states, log_weights, distinct


def place_kernel(x: Array, indices: Array, out: Any) -> None:
    real = x.dtype.type
    usable, states, log_weights, distinct = out
    for path in range(cuda.grid(1), indices.size, cuda.gridsize(1)):
        usable[path] = i = max(indices[path], 0)
        log_weights[path] = real(math.nan) if indices[path] < 0 else real(0)
        for j in range(x.shape[1]):
            states[path, j] = x[i, j]
    if cuda.blockIdx.x == 0:
        count, matches = min(indices.size, PATHS_COMPARED), 0
        for path in range(cuda.threadIdx.x, count, THREADS):
            for other in range(count):
                matches += indices[path] == indices[other]
        n_pairs = block_sum(real(matches))
        if cuda.threadIdx.x == 0:
            distinct[0] = real(count * count) / n_pairs
