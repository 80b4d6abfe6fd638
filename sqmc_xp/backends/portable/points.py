"""Uniform points as pure functions of a 64-bit key.

Integer arithmetic alone decides the bits, so they are the same on every backend. A *tick*
is an integer ``k`` below ``2**32`` that stands for the uniform ``(k + 1/2) / 2**32``.

Many libraries have no unsigned arithmetic, so every integer is an int64. Its sums and products
wrap around to the same bits as a uint64's, and only a shift to the right needs a mask.

A key may also be an int64 array of shape (B,). The result then has that leading axis.
"""

from typing import Any, TypeAlias

from array_api_compat import device

from sqmc_xp.backends.arrays import Array, array_namespace

Key: TypeAlias = int | Array

# SplitMix64 (Steele, Lea & Flood 2014): an increment and the two multipliers of its mixer.
GOLDEN = 0x9E3779B97F4A7C15
MIX_A = 0xBF58476D1CE4E5B9
MIX_B = 0x94D049BB133111EB
# Even multipliers from Vegdahl's (2021) version of the Laine-Karras hash.
OWEN_A = 0x3D20ADEA
OWEN_B = 0x05526C56
OWEN_C = 0x53A22864
_LOW_HALF = 0xFFFFFFFF


def sobol(directions: Array, n: int, key: Key | None, shuffle: bool, dtype: Any) -> Array:
    """Return the first `n` points of a digital sequence, shape (n, dim).

    Row ``j`` of `directions` belongs to axis ``j``. Its entry ``b`` is that
    coordinate of point ``2**b``, with its 32 bits reversed. A `key` Owen-scrambles the points.
    With `shuffle` it scrambles their indices too, among the next power of two.
    """
    xp = array_namespace(directions)
    dim, directions = directions.shape[0], xp.astype(directions, xp.int64, copy=False)
    digits = xp.zeros((dim, 1), dtype=xp.int64, device=device(directions))
    for b in range((n - 1).bit_length()):
        digits = xp.concat([digits, digits ^ directions[:, b : b + 1]], axis=1)
    if key is None:
        return _unit_interval(reverse_bits(digits[:, :n]), dtype).T
    seeds = _random_words(dim + 1, key, directions)
    if shuffle:
        ranks = xp.arange(n, dtype=xp.int64, device=device(directions))
        indices = reverse_bits(_owen_hash(reverse_bits(ranks), seeds[..., dim:])) & (
            digits.shape[1] - 1
        )
        digits = xp.take(digits, xp.reshape(indices, (-1,)), axis=1)
        digits = xp.moveaxis(xp.reshape(digits, (dim, *indices.shape)), 0, -2)
    digits = _owen_hash(digits[..., :n], seeds[..., :dim, None])
    return _unit_interval(reverse_bits(digits), dtype).mT


def uniforms(n: int, dim: int, key: Key, like: Array) -> Array:
    """Return independent uniforms of shape (n, dim), with the device and dtype of `like`."""
    xp = array_namespace(like)
    ticks = shifted_right(_random_words(n * dim, key, like), 32)
    return xp.reshape(_unit_interval(ticks, like.dtype), (*ticks.shape[:-1], dim, n)).mT


def strata(n: int, key: Key | None, systematic: bool, like: Array) -> Array:
    """Return one tick from each of `n` equal strata, ascending, on the device of `like`.

    The offsets in the strata are independent, or equal if `systematic`, or one half if
    there is no `key`.
    """
    xp = array_namespace(like)
    width = 2**63 // n
    starts = xp.arange(n, dtype=xp.int64, device=device(like)) * signed(width)
    if key is None:
        return (starts + width // 2) >> 31
    offsets = shifted_right(_random_words(1 if systematic else n, key, like), 32)
    # offsets * width / 2**32, in two halves because the product would not fit.
    inside = offsets * (width >> 32) + shifted_right(offsets * (width & _LOW_HALF), 32)
    return (starts + inside) >> 31


def signed(word: int | None) -> int:
    """Return the int64 that has the same 64 bits."""
    return ((word or 0) ^ 2**63) - 2**63


def shifted_right(words: Array, n: int) -> Array:
    """Shift zeros in, where ``>>`` would repeat the sign."""
    return (words >> n) & (2 ** (64 - n) - 1)


def reverse_bits(x: Array) -> Array:
    """Reverse the low 32 bits of each integer, and drop the others."""
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | ((x & 0xFFFF) << 16)


def mixed(z: Array) -> Array:
    """Apply SplitMix64's mixer."""
    z = (z ^ shifted_right(z, 30)) * signed(MIX_A)
    z = (z ^ shifted_right(z, 27)) * signed(MIX_B)
    return z ^ shifted_right(z, 31)


def _random_words(n: int, key: Key, like: Array) -> Array:
    xp = array_namespace(like)
    counts = xp.arange(1, n + 1, dtype=xp.int64, device=device(like))
    return mixed(counts * signed(GOLDEN) + (signed(key) if isinstance(key, int) else key[:, None]))


def _owen_hash(x: Array, seeds: Array) -> Array:
    # Each operation flips a bit according to the bits below it. With the digits reversed,
    # that is a nested scramble. Adding a uniform word makes every point exactly uniform.
    # Only the low 32 bits of the result count, and no higher bit can reach them.
    x = x ^ (x * OWEN_A)
    x = (x + seeds) * ((seeds >> 32) | 1)
    x = x ^ (x * OWEN_B)
    return x ^ (x * OWEN_C)


def _unit_interval(ticks: Array, dtype: Any) -> Array:
    xp = array_namespace(ticks)
    if dtype == xp.float32:
        # 23 bits and the half fill the significand, so nothing rounds up to 1.
        return (xp.astype(ticks >> 9, dtype) + 0.5) * 2.0**-23
    return (xp.astype(ticks, dtype) + 0.5) * 2.0**-32
