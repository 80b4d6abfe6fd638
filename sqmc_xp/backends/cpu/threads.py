"""A small thread pool for kernels that release the GIL.

numba's own parallel loops abort when two Python threads enter them, or hang after a fork.
Work is cut into chunks that depend on the problem's size alone, so results do not depend
on the number of threads.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any

from sqmc_xp.backends.cpu.jit import TILE
from sqmc_xp.backends.limits import usable_cores

# Fewer numbers than this are in the caller's cache, and another core would only fetch them.
_NUMBERS_PER_THREAD = 2**17
_PAIRS_PER_CHUNK = 2**17
_PIECES_PER_THREAD = 4


@cache
def thread_count() -> int:
    """Return how many threads the kernels may use."""
    for variable in ("SQMC_XP_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(variable, "")
        if value.isdigit() and int(value) > 0:
            return int(value)
    return usable_cores()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(thread_count() - 1, 1), thread_name_prefix="sqmc_xp")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child inherits no threads


def count_chunks(n_pairs: int, n_items: int, most: int = 32) -> int:
    """Return how many chunks to cut items into, given the work on all of them in pairs."""
    limit = max(1, min(n_pairs // _PAIRS_PER_CHUNK, n_items, most))
    return 1 << (limit.bit_length() - 1)  # a power of two divides evenly among most CPUs


def over_chunks(kernel: Callable[..., None], n_chunks: int, *arguments: Any) -> None:
    """Run ``kernel(first, stop, *arguments)`` on ranges that cover ``range(n_chunks)``."""
    _share(kernel, n_chunks, min(thread_count(), n_chunks), arguments)


def is_for_one_thread(n_numbers: int) -> bool:
    """Tell whether so few numbers are best left to the caller."""
    return n_numbers < 2 * _NUMBERS_PER_THREAD


def over_tiles(kernel: Callable[..., None], n: int, d: int, *arguments: Any) -> None:
    """Do the same for the tiles of `n` particles, each of `d` numbers."""
    if n * d < 2 * _NUMBERS_PER_THREAD:
        kernel(0, -(-n // TILE), *arguments)
    else:
        _share(kernel, -(-n // TILE), min(thread_count(), n * d // _NUMBERS_PER_THREAD), arguments)


def over_axes(kernel: Callable[..., None], n: int, d: int, *arguments: Any) -> None:
    """Do the same for their `d` axes, which keeps scattered reads within one core's cache."""
    if n * d < 2 * _NUMBERS_PER_THREAD:
        kernel(0, d, *arguments)
    else:
        _share(kernel, d, min(thread_count(), d, n * d // _NUMBERS_PER_THREAD), arguments)


def _share(kernel: Callable[..., None], n: int, n_threads: int, arguments: Any) -> None:
    if n_threads <= 1:
        kernel(0, n, *arguments)
        return
    # Waking a thread can take as long as a piece, so each takes the next piece that is left.
    n_pieces = min(n, _PIECES_PER_THREAD * n_threads)
    pieces = iter(range(n_pieces))

    def work() -> None:
        for k in pieces:
            kernel(n * k // n_pieces, n * (k + 1) // n_pieces, *arguments)

    others = []
    with suppress(RuntimeError):  # the pool closes when the main thread ends; we can go it alone
        for _ in range(n_threads - 1):
            others.append(_pool().submit(work))
    try:
        work()
    finally:
        list(pieces)  # after Ctrl-C, leave the others nothing more to start
    for future in others:
        if not future.cancel():
            future.result()
