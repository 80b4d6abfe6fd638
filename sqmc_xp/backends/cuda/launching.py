"""The launch of a kernel on CuPy's current stream.

It goes through CuPy, which takes a fraction of the host's time that numba's own launch does.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import cupy
import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cuda.compiling import Kinds, machine_code

THREADS = 128
"""Per block. It is also the length of a tile in shared memory."""

_MOST_BLOCKS = 2**14  # in a grid-stride loop; this is several waves on any card


def launch(kernel: Callable[..., None], grid: tuple[int, ...], *arguments: Any) -> None:
    """Queue a kernel behind CuPy's work. It takes contiguous arrays, ints and NumPy scalars."""
    kinds, words = [], []
    for value in arguments:
        if isinstance(value, cupy.ndarray):
            assert value.flags.c_contiguous
            kinds.append((value.dtype.char, value.ndim))
            # numba's layout of an array. The first two words are for the CPU's use.
            words += [
                0,
                0,
                value.size,
                value.itemsize,
                value.data.ptr,
                *value.shape,
                *value.strides,
            ]
        else:
            kinds.append(("q" if isinstance(value, int) else value.dtype.char, 0))
            words.append(value)
    _loaded(kernel, tuple(kinds), cupy.cuda.runtime.getDevice())(grid, (THREADS,), tuple(words))


def launch_over(kernel: Callable[..., None], n: int, *arguments: Any) -> None:
    """Launch a kernel whose grid-stride loop covers ``range(n)``."""
    if n > 0:
        launch(kernel, (min(-(-n // THREADS), _MOST_BLOCKS),), *arguments)


def contiguous(x: Array) -> Array:
    """Return `x` in C order."""
    return cupy.ascontiguousarray(x)


def empty(shape: int | tuple[int, ...], like: Array, dtype: Any = None) -> Array:
    """Allocate an output, by default of the dtype of `like`."""
    return cupy.empty(shape, dtype=like.dtype if dtype is None else dtype)


def flattened(*operands: Array) -> tuple[tuple[int, ...], list[Array]]:
    """Broadcast arrays, and return their shape and each as a vector. One number stays one."""
    shape = np.broadcast_shapes(*(x.shape for x in operands))
    whole = (x if x.size == 1 else cupy.broadcast_to(x, shape) for x in operands)
    return shape, [contiguous(x).reshape(-1) for x in whole]


@cache
def _loaded(kernel: Callable[..., None], kinds: Kinds, card: int) -> Any:
    name, code = machine_code(kernel, kinds, cupy.cuda.Device(card).compute_capability)
    module = cupy.cuda.Module()
    module.load(code)
    return module.get_function(name)
