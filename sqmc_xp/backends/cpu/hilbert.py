"""Hilbert keys with the loop over particles innermost, and their sort."""

from typing import Any

import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cpu.elementary import LOG2_E, exp2
from sqmc_xp.backends.cpu.intrinsics import lesser, scratch, zeroed_scratch
from sqmc_xp.backends.cpu.jit import TILE, by_axis, helper, kernel, reduction, wide_vectors
from sqmc_xp.backends.cpu.threads import over_axes, over_tiles
from sqmc_xp.backends.portable import hilbert as portable
from sqmc_xp.backends.portable.hilbert import LOGISTIC_SLOPE

_DIGIT_BITS = 13
_RADIX_SORT_FITS_IN_CACHE = 2**17
_TINY_SINGLE, _TINY_DOUBLE = float(np.finfo(np.float32).tiny), float(np.finfo(np.float64).tiny)


def standardiser(x: Array) -> Array:
    out = np.empty((2, x.shape[1]), x.dtype)
    over_axes(fill_standardiser, len(x), x.shape[1], by_axis(x), out)
    return out


def hilbert_keys(x: Array, standardiser: Array, bits: int) -> Array:
    n, d = x.shape
    keys = np.empty((-(-d * bits // 64), n), np.uint64)
    over_tiles(fill_keys, n, d, by_axis(x), standardiser, bits, keys)
    return keys.view(np.int64)


def key_order(keys: Array, n_bits: int) -> Array:
    # NumPy sorts values several times faster than it finds their order, so each key
    # carries its index in its low bits. That also makes the sort stable.
    n = keys.shape[1]
    index_bits = (n - 1).bit_length()
    if n_bits + index_bits > 64:
        return portable.key_order(keys, n_bits)
    keys, order = keys.view(np.uint64), np.empty(n, np.int64)
    if n_bits + index_bits > 32 and suits_two_digits(n, n_bits):
        two_digit_order(keys, n_bits, order)
        return order
    packed = np.empty(n, np.uint32 if n_bits + index_bits <= 32 else np.uint64)
    _pack(keys, index_bits, packed)
    packed.sort()
    _unpack(packed, index_bits, order)
    return order


def suits_two_digits(n: int, n_bits: int) -> bool:
    """Tell whether `two_digit_order` can sort so many keys of this length, and fast."""
    return n_bits <= 2 * _DIGIT_BITS and n <= _RADIX_SORT_FITS_IN_CACHE


@kernel
def two_digit_order(keys: Array, n_bits: int, order: Array) -> None:
    """Sort by the low digit of each key, and then by the high one."""
    by_low = zeroed_scratch(1 << n_bits // 2, np.uint32)
    by_high = zeroed_scratch(1 << -(-n_bits // 2), np.uint32)
    # Scattered writes go to narrow arrays, which stay in the cache.
    halfway, narrow = scratch(order.size, np.uint32), scratch(order.size, np.uint32)
    _radix_sort(keys[0], np.uint64(n_bits // 2), by_low, by_high, halfway, narrow)
    for i in range(order.size):
        order[i] = narrow[i]


@helper
def _radix_sort(
    word: Array, low_bits: Any, by_low: Array, by_high: Array, halfway: Array, order: Array
) -> None:
    low_mask, index_bits = (np.uint64(1) << low_bits) - np.uint64(1), np.uint64(32 - _DIGIT_BITS)
    for i in range(word.size):
        by_low[word[i] & low_mask] += 1
        by_high[word[i] >> low_bits] += 1
    for starts in (by_low, by_high):
        filled = 0
        for digit in range(starts.size):
            starts[digit], filled = filled, filled + starts[digit]
    for i in range(word.size):
        low = word[i] & low_mask
        halfway[by_low[low]] = ((word[i] >> low_bits) << index_bits) | np.uint64(i)
        by_low[low] += 1
    for entry in halfway:
        high = np.uint64(entry) >> index_bits
        order[by_high[high]] = np.uint64(entry) ^ (high << index_bits)
        by_high[high] += 1


@kernel
@helper
def _pack(keys: Array, index_bits: int, packed: Array) -> None:
    wide_vectors()
    word = keys[0]
    for i in range(packed.size):
        packed[i] = (word[i] << np.uint64(index_bits)) | np.uint64(i)


@kernel
@helper
def _unpack(packed: Array, index_bits: int, order: Array) -> None:
    wide_vectors()
    for i in range(packed.size):
        order[i] = np.int64(packed[i]) & ((1 << index_bits) - 1)


@reduction
def _mean_gap(values: Array, origin: float, absolute: bool) -> Any:
    wide_vectors()
    result = 0.0
    for i in range(values.size):
        gap = values[i] - origin
        result += abs(gap) if absolute else gap
    return result / values.size


@kernel
@helper
def fill_standardiser(first: int, stop: int, x: Array, out: Array) -> None:
    tiny = _TINY_SINGLE if x.itemsize == 4 else _TINY_DOUBLE
    for j in range(first, stop):
        out[0, j] = x[j, 0] + _mean_gap(x[j], np.float64(x[j, 0]), False)
        spread = _mean_gap(x[j], np.float64(out[0, j]), True)
        out[1, j] = spread / LOGISTIC_SLOPE if spread > tiny else 1.0


@helper
def _quantise(x: Array, centre: Any, scale: Any, bits: int, cells: Array) -> None:
    wide_vectors()
    real = x.dtype.type
    slope, n_cells, last = real(-LOG2_E / scale), real(2.0**bits), real(2.0**bits - 1)
    for i in range(x.size):
        power = (x[i] - centre) * slope
        position = n_cells / (real(1) + exp2(power if power < real(100) else real(100)))
        cells[i] = np.int32(position if position < last else last)


@helper
def _read_level(lead: Array, axis: Array, is_lead: bool, level: int, gray: Array) -> None:
    """Append the bit of `axis` at `level` to `gray`, and reorient the bits below it."""
    wide_vectors()
    bit, below, zero = np.uint32(1 << level), np.uint32((1 << level) - 1), np.uint32(0)
    if is_lead:
        for i in range(gray.size):
            is_set = np.uint32(lead[i] & bit) != zero
            gray[i] = (gray[i] << np.uint32(1)) | np.uint32(is_set)
            lead[i] ^= below if is_set else zero
    else:
        for i in range(gray.size):
            is_set = np.uint32(axis[i] & bit) != zero
            gray[i] = (gray[i] << np.uint32(1)) | np.uint32(is_set)
            swap = zero if is_set else np.uint32((lead[i] ^ axis[i]) & below)
            lead[i] ^= below if is_set else swap
            axis[i] ^= swap


@helper
def _append_digits(gray: Array, n_digits: int, is_first: bool, parity: Array, word: Array) -> None:
    """Decode up to 32 digits of Gray code onto the end of `word`, and clear them."""
    wide_vectors()
    ones = np.uint32((1 << n_digits) - 1)
    for i in range(gray.size):
        digits = gray[i]
        for shift in range(5):
            digits = np.uint32(digits ^ (digits >> np.uint32(1 << shift)))
        digits = np.uint32(digits ^ ones) if parity[i] else digits
        earlier = np.uint64(0) if is_first else word[i] << np.uint64(n_digits)
        word[i] = earlier | np.uint64(digits)
        parity[i] = digits & np.uint32(1)
        gray[i] = 0


@helper
def _keys_of_tile(
    start: int, size: int, x: Array, standardiser: Array, bits: int, cells: Array, keys: Array
) -> None:
    wide_vectors()
    d, end = x.shape[0], start + size
    for j in range(d):
        _quantise(x[j, start:end], standardiser[0, j], standardiser[1, j], bits, cells[j])
    lead, gray, parity = cells[0], cells[d, :size], cells[d + 1, :size]
    if d == 1:  # the curve is the line itself
        key = keys[0, start:end]
        for i in range(size):
            key[i] = lead[i]
        return
    for i in range(size):
        gray[i] = parity[i] = 0
    done = 0
    for level in range(bits - 1, -1, -1):
        for j in range(d):
            _read_level(lead, cells[j], j == 0, level, gray)
            if done % 32 == 31 or done == d * bits - 1:
                word = keys[done // 64, start:end]
                _append_digits(gray, done % 32 + 1, done % 64 < 32, parity, word)
            done += 1


@kernel
def fill_keys(first: int, stop: int, x: Array, standardiser: Array, bits: int, keys: Array) -> None:
    d, n = x.shape
    cells = scratch((d + 2, TILE), np.uint32)
    for start in range(first * TILE, stop * TILE, TILE):
        _keys_of_tile(start, lesser(TILE, n - start), x, standardiser, bits, cells, keys)
