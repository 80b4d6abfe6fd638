"""The launch of a kernel on CuPy's current stream.

It goes through CuPy, which takes a fraction of the host's time that numba's own launch does.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import cupy

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cuda.compiling import Kinds, machine_code

THREADS = 128
"""Per block. It is also the length of a tile in shared memory."""
FULL_GRID = 2048
"""Blocks that keep a large card busy: 16 for each of 128 multiprocessors."""

_MOST_BLOCKS = 2**14  # in a grid-stride loop; this is several waves on any card
# CuPy takes such a word as it is, in a seventh of the time that it needs for an int.
_word = getattr(cupy.cuda.function, "CIntptr", int)


class View(NamedTuple):
    """An array of any strides, as an argument of a kernel. That spares the launch of a copy."""

    base: Array
    kind: str
    head: tuple[Any, ...]
    tail: tuple[Any, ...]
    """numba's words for an array, before and after its address."""


def view(x: Array, ndim: int, shape: tuple[int, ...] | None = None) -> View:
    """Broadcast `x` to `shape`, and add or merge leading axes until there are `ndim`."""
    shape = x.shape if shape is None else shape
    if len(shape) > ndim:
        return view(cupy.broadcast_to(x, shape).reshape(-1, *shape[1 - ndim :]), ndim)
    return View(x, *_layout(x.dtype, x.shape, x.strides, shape, ndim))


def optional(x: Array | None, ndim: int, dtype: Any, shape: tuple[int, ...] | None = None) -> View:
    """Do the same, but give a kernel an empty array for None."""
    return _nothing(dtype, ndim) if x is None else view(x, ndim, shape)


@cache
def _nothing(dtype: Any, ndim: int) -> View:
    return View(None, *_layout(dtype, (), (), (0,) * ndim, ndim))


@lru_cache(maxsize=256)
def _layout(
    dtype: Any,
    own: tuple[int, ...],
    strides: tuple[int, ...],
    shape: tuple[int, ...],
    ndim: int,
    order: str = "A",
) -> tuple[str, tuple[Any, ...], tuple[Any, ...]]:
    steps = [
        step if length > 1 or order == "C" else 0 for length, step in zip(own, strides, strict=True)
    ]
    head = 0, 0, math.prod(shape), dtype.itemsize  # the first two are for the CPU's use
    tail = *[1] * (ndim - len(shape)), *shape, *[0] * (ndim - len(own)), *steps
    return f"{dtype.char}{ndim}{order}", tuple(map(_word, head)), tuple(map(_word, tail))


def launch(
    kernel: Callable[..., None], grid: tuple[int, ...], *arguments: Any, shared_bytes: int = 0
) -> None:
    """Queue a kernel behind CuPy's work.

    It takes contiguous arrays, views, ints, NumPy scalars, and tuples of these.
    """
    words: list[Any] = []
    kinds = _flatten(arguments, words)
    function = _loaded(kernel, kinds, cupy.cuda.runtime.getDevice())
    function(grid, (THREADS,), tuple(words), shared_bytes)


def launch_over(
    kernel: Callable[..., None], n: int, *arguments: Any, shared_bytes: int = 0
) -> None:
    """Launch a kernel whose grid-stride loop covers ``range(n)``."""
    if n > 0:
        launch(
            kernel, (min(-(-n // THREADS), _MOST_BLOCKS),), *arguments, shared_bytes=shared_bytes
        )


def empty(shape: int | tuple[int, ...], like: Array, dtype: Any = None) -> Array:
    """Allocate an output, by default of the dtype of `like`."""
    return cupy.ndarray(shape, like.dtype if dtype is None else dtype)


def empty_cloud(shape: tuple[int, ...], like: Array, dtype: Any = None) -> Array:
    """Allocate (..., d) with each of the d axes contiguous, so that neighbours' writes coalesce."""
    if len(shape) == 2:
        return cupy.ndarray(shape, like.dtype if dtype is None else dtype, order="F")
    return empty((shape[-1], *shape[:-1]), like, dtype).transpose(*range(1, len(shape)), 0)


def _flatten(arguments: tuple[Any, ...], words: list[Any]) -> Kinds:
    """Append the arguments to `words` as numba lays them out, and return their kinds."""
    kinds: list[Any] = []
    for value in arguments:
        if type(value) is cupy.ndarray:
            assert value.flags.c_contiguous
            shape = value.shape
            value = View(value, *_layout(value.dtype, shape, value.strides, shape, len(shape), "C"))
        if type(value) is View:
            base, kind, head, tail = value
            words += (*head, head[0] if base is None else _word(base.data.ptr), *tail)
            kinds.append(kind)
        elif type(value) is tuple:
            kinds.append(_flatten(value, words))
        else:
            kinds.append("q" if isinstance(value, int) else value.dtype.char)
            words.append(_word(value) if isinstance(value, int) else value)
    return tuple(kinds)


@cache
def _loaded(kernel: Callable[..., None], kinds: Kinds, card: int) -> Any:
    name, code = machine_code(kernel, kinds, cupy.cuda.Device(card).compute_capability)
    module = cupy.cuda.Module()
    module.load(code)
    return module.get_function(name)
