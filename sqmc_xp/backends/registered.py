"""How a kernel that a user has registered is called.

Its integers are unsigned: directions and ticks are uint32, and keys uint64. The library's own are
int64 with the same bits, so they are converted on the way in and out.
"""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.kernels import Kernels

# The place and the type of the unsigned argument.
_TAKE_UNSIGNED = {"sobol": (0, "uint32"), "key_order": (0, "uint64"), "inverse_cdf": (1, "uint32")}
_RETURN_UNSIGNED = ("strata", "hilbert_keys")


def registered_kernels(xp: Any, given: Mapping[str, Callable[..., Any]]) -> Kernels:
    """Return the kernels of a backend on `xp`: those `given`, and else the portable ones."""
    known = [field.name for field in dataclasses.fields(Kernels)]
    if unknown := sorted(set(given) - set(known)):
        raise ValueError(f"kernels has unknown names {unknown}; the kernels are {known}")
    adapted = dict(given)
    for name, kernel in given.items():
        if name in _TAKE_UNSIGNED:
            adapted[name] = partial(_with_unsigned_argument, xp, kernel, *_TAKE_UNSIGNED[name])
        elif name in _RETURN_UNSIGNED:
            adapted[name] = partial(_with_signed_result, xp, kernel)
    return Kernels(**adapted)


def _with_unsigned_argument(
    xp: Any, kernel: Callable[..., Array], place: int, dtype: str, *arguments: Any
) -> Array:
    unsigned = xp.astype(arguments[place], getattr(xp, dtype))
    return kernel(*arguments[:place], unsigned, *arguments[place + 1 :])


def _with_signed_result(xp: Any, kernel: Callable[..., Array], *arguments: Any) -> Array:
    return xp.astype(kernel(*arguments), xp.int64)
