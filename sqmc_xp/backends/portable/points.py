"""Uniform points as pure functions of a 64-bit key.

Integer arithmetic alone decides the bits, so they are the same on every backend. A *tick*
is a uint32 ``k`` that stands for the uniform ``(k + 1/2) / 2**32``.
"""

from typing import Any

from array_api_compat import device

from sqmc_xp.backends.arrays import Array, array_namespace

# SplitMix64 (Steele, Lea & Flood 2014): an increment and the two multipliers of its mixer.
GOLDEN = 0x9E3779B97F4A7C15
MIX_A = 0xBF58476D1CE4E5B9
MIX_B = 0x94D049BB133111EB
# Even multipliers from Vegdahl's (2021) version of the Laine-Karras hash.
OWEN_A = 0x3D20ADEA
OWEN_B = 0x05526C56
OWEN_C = 0x53A22864


def sobol(directions: Array, n: int, key: int | None, shuffle: bool, dtype: Any) -> Array:
    """Return the first `n` points of a digital sequence, shape (n, dim).

    Row ``j`` of `directions` (uint32) belongs to axis ``j``. Its entry ``b`` is that
    coordinate of point ``2**b``, with the bits reversed. A `key` Owen-scrambles the points.
    With `shuffle` it scrambles their indices too, among the next power of two.
    """
    xp = array_namespace(directions)
    dim = directions.shape[0]
    digits = xp.zeros((dim, 1), dtype=xp.uint32, device=device(directions))
    for b in range((n - 1).bit_length()):
        digits = xp.concat([digits, digits ^ directions[:, b : b + 1]], axis=1)
    if key is None:
        return _unit_interval(reverse_bits(digits[:, :n]), dtype).T
    seeds = _random_words(dim + 1, key, directions)
    if shuffle:
        ranks = xp.arange(n, dtype=xp.uint32, device=device(directions))
        indices = reverse_bits(_owen_hash(reverse_bits(ranks), seeds[dim:])) & (digits.shape[1] - 1)
        digits = xp.take(digits, xp.astype(indices, xp.int64), axis=1)
    digits = _owen_hash(digits[:, :n], seeds[:dim, None])
    return _unit_interval(reverse_bits(digits), dtype).T


def uniforms(n: int, dim: int, key: int, like: Array) -> Array:
    """Return independent uniforms of shape (n, dim), with the device and dtype of `like`."""
    xp = array_namespace(like)
    ticks = xp.astype(_random_words(n * dim, key, like) >> 32, xp.uint32)
    return xp.reshape(_unit_interval(ticks, like.dtype), (dim, n)).T


def strata(n: int, key: int | None, systematic: bool, like: Array) -> Array:
    """Return one tick from each of `n` equal strata, ascending, on the device of `like`.

    The offsets in the strata are independent, or equal if `systematic`, or one half if
    there is no `key`.
    """
    xp = array_namespace(like)
    width = 2**63 // n
    starts = xp.arange(n, dtype=xp.uint64, device=device(like)) * width
    if key is None:
        return xp.astype((starts + width // 2) >> 31, xp.uint32)
    offsets = _random_words(1 if systematic else n, key, like) >> 32
    # offsets * width / 2**32, in two halves because the product would not fit.
    inside = offsets * (width >> 32) + ((offsets * (width & 0xFFFFFFFF)) >> 32)
    return xp.astype((starts + inside) >> 31, xp.uint32)


def reverse_bits(x: Array) -> Array:
    """Reverse the bits of each uint32."""
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)


def _random_words(n: int, key: int, like: Array) -> Array:
    xp = array_namespace(like)
    z = xp.arange(1, n + 1, dtype=xp.uint64, device=device(like)) * GOLDEN + key
    z = (z ^ (z >> 30)) * MIX_A
    z = (z ^ (z >> 27)) * MIX_B
    return z ^ (z >> 31)


def _owen_hash(x: Array, seeds: Array) -> Array:
    # Each operation flips a bit according to the bits below it. With the digits reversed,
    # that is a nested scramble. Adding a uniform word makes every point exactly uniform.
    xp = array_namespace(x)
    x = x ^ (x * OWEN_A)
    x = x + xp.astype(seeds & 0xFFFFFFFF, xp.uint32)
    x = x * (xp.astype(seeds >> 32, xp.uint32) | 1)
    x = x ^ (x * OWEN_B)
    return x ^ (x * OWEN_C)


def _unit_interval(ticks: Array, dtype: Any) -> Array:
    xp = array_namespace(ticks)
    if dtype == xp.float32:
        # 23 bits and the half fill the significand, so nothing rounds up to 1.
        return (xp.astype(ticks >> 9, dtype) + 0.5) * 2.0**-23
    return (xp.astype(ticks, dtype) + 0.5) * 2.0**-32
