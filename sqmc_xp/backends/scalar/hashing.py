"""The integer arithmetic of the portable point sets, one scalar at a time.

The CPU and the CUDA kernels each compile these bodies. numba widens uint32 results to 64
bits and mixes uint64 with a plain literal into a signed or real type, hence all the casts.
"""

from typing import Any

from numpy import uint32, uint64

from sqmc_xp.backends.portable.points import GOLDEN, MIX_A, MIX_B, OWEN_A, OWEN_B, OWEN_C


def random_word(key: Any, index: Any) -> Any:
    """Return word `index` of the SplitMix64 stream that starts at `key`."""
    z = (index + uint64(1)) * uint64(GOLDEN) + key
    z = (z ^ (z >> uint64(30))) * uint64(MIX_A)
    z = (z ^ (z >> uint64(27))) * uint64(MIX_B)
    return z ^ (z >> uint64(31))


def owen_hash(x: Any, seed: Any) -> Any:
    """Scramble the reversed digits `x` with a 64-bit seed."""
    x = uint32(x ^ (x * uint32(OWEN_A)))
    x = uint32(x + uint32(seed & uint64(0xFFFFFFFF)))
    x = uint32(x * uint32((seed >> uint64(32)) | uint64(1)))
    x = uint32(x ^ (x * uint32(OWEN_B)))
    return uint32(x ^ (x * uint32(OWEN_C)))


def reverse_bits(x: Any) -> Any:
    """Reverse the bits of a uint32."""
    x = uint32(((x >> uint32(1)) & uint32(0x55555555)) | ((x & uint32(0x55555555)) << uint32(1)))
    x = uint32(((x >> uint32(2)) & uint32(0x33333333)) | ((x & uint32(0x33333333)) << uint32(2)))
    x = uint32(((x >> uint32(4)) & uint32(0x0F0F0F0F)) | ((x & uint32(0x0F0F0F0F)) << uint32(4)))
    x = uint32(((x >> uint32(8)) & uint32(0x00FF00FF)) | ((x & uint32(0x00FF00FF)) << uint32(8)))
    return uint32((x >> uint32(16)) | ((x & uint32(0xFFFF)) << uint32(16)))


def stratum_tick(k: Any, width: Any, word: Any) -> Any:
    """Return the tick in stratum `k`, of width ``width / 2**63``, that a random word picks."""
    half = uint64(32)
    offset = word >> half
    inside = offset * (width >> half) + ((offset * (width & uint64(0xFFFFFFFF))) >> half)
    return uint32((k * width + inside) >> uint64(31))
