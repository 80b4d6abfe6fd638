"""Branch-free elementary functions. Calls to the C library would stop a loop vectorising."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cpu.intrinsics import greater, view
from sqmc_xp.backends.cpu.jit import INNER, reduction, scalar, wide_vectors

LOG2_E = math.log2(math.e)
_LN_2 = math.log(2)

# Chebyshev fits of 2**r on [-1/2, 1/2], good to 2e-16 and 2e-9; highest power first.
# fmt: off
_EXP2_DOUBLE = (
    7.072585949269223e-09, 1.0208690299958306e-07, 1.321544258792169e-06,
    1.5252657260200837e-05, 0.0001540353044173605, 0.0013333558230164974,
    0.009618129107606888, 0.05550410866444772, 0.24022650695910097, 0.69314718055995, 1.0)
_EXP2_SINGLE = tuple(map(np.float32, (
    0.0001546144469856913, 0.0013400428177615838, 0.009618056678524637,
    0.05550327226670302, 0.24022650922288757, 0.6931472067028326, 1.0)))
# fmt: on
_ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@scalar
def polynomial(x: Any, coefficients: tuple[Any, ...]) -> Any:
    """Evaluate by Horner's rule, highest power first."""
    value = coefficients[0]
    for k in range(1, len(coefficients)):
        value = value * x + coefficients[k]
    return value


def exp2(x: Any) -> Any:
    """Return ``2**x`` for an `x` that does not overflow, with subnormal results as zero."""
    return np.exp2(x)


def _exp2_double(x: Any) -> Any:
    # Adding this rounds x to an integer, and leaves that integer's biased exponent in the
    # low bits, from where a shift makes it a power of two.
    magic = 1.5 * 2.0**52 + 1023
    rounded = np.float64(x + magic)
    power = view(view(rounded, np.int64) << 52, np.float64)
    value = polynomial(x - (rounded - magic), _EXP2_DOUBLE) * power
    return 0.0 if x < -1021.0 else value


def _exp2_single(x: Any) -> Any:
    magic = np.float32(1.5 * 2.0**23 + 127)
    rounded = np.float32(x + magic)
    power = view(np.int32(view(rounded, np.int32) << 23), np.float32)
    value = polynomial(x - (rounded - magic), _EXP2_SINGLE) * power
    return np.float32(0) if x < np.float32(-125) else value


def _exp2_for_type(x: Any) -> Callable[[Any], Any]:
    return _exp2_single if x == numba.float32 else _exp2_double


overload(exp2, jit_options=INNER | {"forceinline": True})(_exp2_for_type)


@scalar
def log(x: float) -> float:
    """Return the logarithm of a positive finite double, and NaN for anything else."""
    subnormal = x < 2.0**-1022
    bits = view(np.float64(x * 2.0**54 if subnormal else x), np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = view(bits - (exponent << 52), np.float64)  # within sqrt(2) of 1
    s = (mantissa - 1) / (mantissa + 1)
    octaves = np.float64(np.int32(exponent)) - (54.0 if subnormal else 0.0)
    value: float = octaves * _LN_2 + s * polynomial(s * s, _ATANH_SERIES)
    return value if (x > 0) & (x < math.inf) else math.nan


@reduction
def total(values: Array) -> Any:
    """Return the sum of a contiguous array."""
    wide_vectors()
    result = values.dtype.type(0)
    for i in range(values.size):
        result += values[i]
    return result


def largest(values: Array) -> Any:
    """Return the maximum of a contiguous array. With a NaN in it, that may be the NaN."""
    return values.max()


def _largest_for_type(values: Any) -> Callable[[Array], Any]:
    real: Any
    whole: Any
    real, whole = (
        (np.float32, np.int32) if values.dtype == numba.float32 else (np.float64, np.int64)
    )
    magnitude = np.iinfo(whole).max

    def largest(values: Array) -> Any:
        # A maximum of floats does not vectorise. With the negative ones' magnitudes flipped,
        # their bits are in the same order as integers.
        wide_vectors()
        best = whole(~magnitude)
        for i in range(values.size):
            bits = view(values[i], whole)
            best = greater(best, whole(bits ^ magnitude) if bits < 0 else bits)
        return view(whole(best ^ magnitude if best < 0 else best), real)

    return largest


overload(largest, jit_options=INNER, strict=False)(_largest_for_type)
