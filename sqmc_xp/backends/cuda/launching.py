"""The one import of numba.cuda, and the launch of a kernel on CuPy's current stream."""

import warnings
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, TypeVar, cast

from numba import cuda
from numpy import broadcast_shapes, float64

from sqmc_xp.backends.arrays import Array, array_namespace

__all__ = ["cuda"]

Function = TypeVar("Function", bound=Callable[..., Any])

THREADS = 128
"""Per block. It is also the length of a tile in shared memory."""

_MOST_BLOCKS = 2**14  # in a grid-stride loop; this is several waves on any card


def device_function(function: Function) -> Function:
    """Compile a function into the kernels that call it."""
    return cast(Function, cuda.jit(device=True, inline="always")(function))


def called_function(function: Function) -> Function:
    """Compile a long function once, and leave it to NVIDIA's compiler whether to inline it."""
    return cast(Function, cuda.jit(device=True)(function))


@device_function
def entry(operand: Array, i: int) -> Any:
    """Return element `i` of a `flattened` operand, in double precision."""
    return float64(operand[min(i, operand.size - 1)])


def flattened(*operands: Array) -> tuple[tuple[int, ...], list[Array]]:
    """Broadcast arrays, and return their shape and each as a vector. One number stays one."""
    xp, shape = array_namespace(operands[0]), broadcast_shapes(*(x.shape for x in operands))
    whole = (x if x.size == 1 else xp.broadcast_to(x, shape) for x in operands)
    return shape, [contiguous(x).reshape(-1) for x in whole]


def launch(kernel: Callable[..., None], grid: tuple[int, ...], *arguments: Any) -> None:
    """Queue a kernel behind CuPy's work. CuPy arrays are passed as they are, with no copy."""
    _configured(kernel, grid, current_stream_pointer())(*arguments)


def launch_over(kernel: Callable[..., None], n: int, *arguments: Any) -> None:
    """Launch a kernel whose grid-stride loop covers ``range(n)``."""
    if n > 0:
        launch(kernel, (min(-(-n // THREADS), _MOST_BLOCKS),), *arguments)


def current_stream_pointer() -> int:
    """Return the stream that CuPy is queueing its own work on."""
    import cupy

    # DLPack, which carries the arguments, calls the default stream 1 and not 0.
    return int(cupy.cuda.get_current_stream().ptr) or 1


def contiguous(x: Array) -> Array:
    """Return `x` in C order, as any other layout would compile the kernel once more."""
    return array_namespace(x).ascontiguousarray(x)


def empty(shape: int | tuple[int, ...], like: Array, dtype: Any = None) -> Array:
    """Allocate an output beside `like`."""
    return array_namespace(like).empty(shape, dtype=like.dtype if dtype is None else dtype)


@lru_cache(maxsize=1024)
def _configured(kernel: Callable[..., None], grid: tuple[int, ...], stream_pointer: int) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Grid size")  # a small cloud means a small grid
        return _compiled(kernel)[grid, THREADS, cuda.external_stream(stream_pointer)]


@cache
def _compiled(kernel: Callable[..., None]) -> Any:
    return cuda.jit(kernel)
