"""How the CPU kernels are compiled, and how arrays are laid out for them.

An inner loop vectorises if it runs from zero over contiguous slices, so the kernels cut
their arrays into tiles and hand the slices to small helpers.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import update_wrapper
from importlib import import_module
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic, is_jitted

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.sources import digest_of_sources

Function = TypeVar("Function", bound=Callable[..., Any])

TILE = 512
"""Particles per tile: a few arrays of this length fit in the first-level cache."""

# Full fastmath would assume that nothing is infinite, but log-weights often are.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_OUTER = _OPTIONS | {"no_cfunc_wrapper": True}
# A helper allocates nothing, so it can do without numba's runtime, which would otherwise
# count references, atomically, for every slice.
INNER: dict[str, Any] = _OPTIONS | {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
if numba.__version__.startswith("0.68."):
    from sqmc_xp.backends.cpu.pipeline import InnerCompiler

    INNER["pipeline_class"] = InnerCompiler


def _spare_blas() -> None:
    """Stop numba importing `scipy.linalg` only to learn that SciPy, which we need, is there."""
    with suppress(ImportError, AttributeError):
        linalg: Any = import_module("numba.np.linalg")
        check, linalg.ensure_blas = linalg.ensure_blas, lambda: None
        try:
            import_module("numba.np.arraymath")
        finally:
            linalg.ensure_blas = check


_spare_blas()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk.

    One that allocates nothing compiles sooner if it is made a `helper` first.
    """
    entry = _entry_to(function if is_jitted(function) else stage(function))
    # numba sees a change to a kernel's own file, but not to the helpers and constants that it
    # has compiled in. Its files go by the function's name, so that gets a digest of them all.
    entry.__qualname__ += f"_{digest_of_sources('cpu')}"
    # Unless it hands arrays out, it need not count references to those that it takes in.
    options = _OUTER | {"_nrt": entry.__annotations__["return"] is not None}
    try:
        return cast(Function, numba.njit(cache=True, **options)(entry))
    except RuntimeError:  # no folder can be written to
        return cast(Function, numba.njit(**options)(entry))


def _entry_to(body: Any) -> Any:
    """Return a function that only calls `body`, so that other kernels can share its IR."""
    function, code = body.py_func, body.py_func.__code__
    names = ", ".join(code.co_varnames[: code.co_argcount])  # *args would slow each call
    scope = {"__name__": function.__module__, "body": body}
    entry = eval(f"lambda {names}: body({names})", scope)
    entry.__code__ = entry.__code__.replace(
        co_filename=code.co_filename, co_firstlineno=code.co_firstlineno
    )
    entry.__defaults__ = function.__defaults__
    return update_wrapper(entry, function)


def stage(function: Function) -> Function:
    """Compile a helper that may allocate. Given a kernel, return its body for another to call."""
    if is_jitted(function):
        return cast(Function, function.py_func.__globals__["body"])  # type: ignore[attr-defined]
    return cast(Function, numba.njit(**INNER | {"_nrt": True})(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(**INNER)(function))


def scalar(function: Function) -> Function:
    """Compile a function of scalars that must melt into the loop that calls it."""
    return cast(Function, numba.njit(forceinline=True, **INNER)(function))


def reduction(function: Function) -> Function:
    """Compile a helper whose sums may be reordered, so that they vectorise."""
    options = INNER | {"fastmath": {"contract", "reassoc"}}
    return cast(Function, numba.njit(**options)(function))


def _prefer_wide_vectors(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # llvmlite's own `add` knows only the attributes that have no value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        builder.function.attributes.add("noinline")  # or the caller's preference would count
        return context.get_dummy_value()

    return numba.void(), generate


wide_vectors: Callable[[], None] = intrinsic(_prefer_wide_vectors)
"""Let the calling function use 512-bit vectors, which LLVM otherwise leaves idle."""


def contiguous(x: Array) -> Array:
    """Return an input to a kernel. A read-only one is copied, or numba would compile once more."""
    return x if x.flags.carray else x.copy()


def by_axis(x: Array) -> Array:
    """Lay an (n, d) or (n,) input out as (d, n) or (n,)."""
    view = x.T  # a call of `contiguous` would show in a small filter's time
    return view if view.flags.carray else view.copy()


def by_axis_and_row(x: Array) -> Array:
    """Lay a batch's particles out as (d, B, n). A single cloud is a batch of one row."""
    return contiguous(x.transpose(2, 0, 1) if x.ndim == 3 else x.T[:, None])
