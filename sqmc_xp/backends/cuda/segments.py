"""Kernels that need sums over a whole cloud, with a block for each row and *segment* of it.

Such a kernel runs in *phases*, and a phase may read what any thread wrote in those before. A small
cloud is one segment, so barriers part the phases and one launch does them all. A large one takes a
launch for each phase, and its blocks pass on partial results, an array (rows, segments, k).
The segments follow from the cloud's size alone, so results do not depend on the card or the batch.

The functions share one piece of dynamic shared memory, since numba-cuda cannot link the static
arrays of several. So each ends its use of it with a barrier.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cuda.compiling import block_function, cuda
from sqmc_xp.backends.cuda.launching import THREADS, launch

ONE_BLOCK = 2**11
"""The most particles of a cloud that is one segment. Their keys take 16 KiB of shared memory."""
_SHORTEST_SEGMENT, _MOST_SEGMENTS = 2**10, 2**10


class Segments(NamedTuple):
    """The grid of a kernel whose first argument has a bit set for each phase to run."""

    n_rows: int
    n_segments: int

    @classmethod
    def of(cls, n_rows: int, n: int) -> "Segments":
        return cls(n_rows, 1 if n <= ONE_BLOCK else min(-(-n // _SHORTEST_SEGMENT), _MOST_SEGMENTS))

    def run(self, kernel: Callable[..., None], phases: Iterable[int], *arguments: Any) -> None:
        """Run some `phases`, each of them a power of two."""
        for together in [sum(phases)] if self.n_segments == 1 else phases:
            launch(kernel, tuple(self), together, *arguments, shared_bytes=8 * ONE_BLOCK)


@block_function
def segment(n: int) -> tuple[int, int]:
    """Return where this block's part of ``range(n)`` starts and stops."""
    span = (n + cuda.gridDim.y - 1) // cuda.gridDim.y
    start = min(cuda.blockIdx.y * span, n)
    return start, min(start + span, n)


@block_function
def mine(n: int) -> tuple[int, int, int]:
    """Return the arguments of `range` for this thread's part of that."""
    start, stop = segment(n)
    return start + cuda.threadIdx.x, stop, THREADS


def _reductions(of_two: Callable[[Any, Any], Any], identity: float) -> tuple[Any, Any]:
    """All the threads of a block must call either function together, and each gets the result."""

    @block_function
    def over_block(value: Any) -> Any:
        """Reduce one value from each thread."""
        values = cuda.shared.array(0, type(value))
        thread, half = cuda.threadIdx.x, THREADS >> 1
        values[thread] = value
        while half:
            cuda.syncthreads()  # the round before is complete
            if thread < half:
                values[thread] = of_two(values[thread], values[thread + half])
            half >>= 1
        cuda.syncthreads()  # the last round is complete
        result = values[0]
        cuda.syncthreads()  # the next reduction may overwrite it
        return result

    @block_function
    def over_segments(partial: Array) -> Any:
        """Reduce a vector of partial results."""
        if partial.size == 1:
            return partial[0]
        value = partial.dtype.type(identity)
        for k in range(cuda.threadIdx.x, partial.size, THREADS):
            value = of_two(value, partial[k])
        return over_block(value)

    return over_block, over_segments


@block_function
def _larger(a: Any, b: Any) -> Any:
    """A NaN is larger than any number."""
    return a if a > b or a != a else b


block_sum, sum_of_segments = _reductions(block_function(lambda a, b: a + b), 0)
block_max, max_of_segments = _reductions(_larger, -math.inf)


@block_function
def greatest(values: Array, sign: Any) -> Any:
    """Return the maximum of ``sign * values`` over this block's segment."""
    peak = values.dtype.type(-math.inf)
    for i in range(*mine(values.size)):
        peak = _larger(peak, sign * values[i])
    return block_max(peak)
