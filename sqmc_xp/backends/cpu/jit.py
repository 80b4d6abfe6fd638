"""How the CPU kernels are compiled, and how arrays are laid out for them.

An inner loop vectorises if it runs from zero over contiguous slices, so the kernels cut
their arrays into tiles and hand the slices to small helpers.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.sources import digest_of_sources

Function = TypeVar("Function", bound=Callable[..., Any])

TILE = 512
"""Particles per tile: a few arrays of this length fit in the first-level cache."""

# Full fastmath would assume that nothing is infinite, but log-weights often are.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
# A helper allocates nothing, so it can do without numba's runtime, which would otherwise
# count references, atomically, for every slice.
_INNER = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk."""
    # numba sees a change to a kernel's own file, but not to the helpers and constants that it
    # has compiled in. Its files go by the function's name, so that gets a digest of them all.
    function.__qualname__ += f"_{digest_of_sources('cpu')}"
    try:
        return cast(Function, numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder can be written to
        return cast(Function, numba.njit(**_OPTIONS)(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(**_INNER)(function))


def scalar(function: Function) -> Function:
    """Compile a function of scalars that must melt into the loop that calls it."""
    return cast(Function, numba.njit(forceinline=True, **_INNER)(function))


def reduction(function: Function) -> Function:
    """Compile a helper whose sums may be reordered, so that they vectorise."""
    options = _INNER | {"fastmath": {"contract", "reassoc"}}
    return cast(Function, numba.njit(**options)(function))


def _prefer_wide_vectors(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # llvmlite's own `add` knows only the attributes that have no value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.void(), generate


wide_vectors: Callable[[], None] = intrinsic(_prefer_wide_vectors)
"""Let the calling function use 512-bit vectors, which LLVM otherwise leaves idle."""


@numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=True)  # type: ignore[untyped-decorator]
def scratch(n_rows: int, width: int, dtype: Any) -> Array:
    """Allocate rows that start on a cache line, or each wide load would touch two lines."""
    block = np.empty(n_rows * width + 16, dtype)
    skip = np.int64(64 - block.ctypes.data % 64) % 64 // block.itemsize
    return block[skip : skip + n_rows * width].reshape(n_rows, width)


def by_axis(x: Array) -> Array:
    """Return an (n, d) or (n,) array as a contiguous (d, n) or (n,) input to a kernel.

    A read-only array is copied too, since numba would compile once more for it.
    """
    view = x.T
    return view if view.flags.carray else view.copy()
