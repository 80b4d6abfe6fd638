"""Counter-based randomness: the uniforms of a step depend on (seed, purpose, t) alone."""

import hashlib
import numbers
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from sqmc_xp import _arguments
from sqmc_xp.backends import Array, Backend
from sqmc_xp.backends.portable.points import GOLDEN, MIX_A, MIX_B, mixed, signed

Seed: TypeAlias = int | np.random.SeedSequence
SeedLike: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None

_WORD = 2**64 - 1
_KEYS_AT_ONCE = 256  # steps of a batch, which share the dozen operations of the hash


def fixed_seed(seed: SeedLike) -> Seed:
    """Return a seed that gives the same numbers each time it is used."""
    if seed is None:
        seed = np.random.default_rng()
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if isinstance(seed, np.random.SeedSequence):
        return seed
    if not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an int, a SeedSequence, a Generator or None, got {seed!r}")
    return _arguments.integer("seed", seed, least=0)


class Stream:
    """The randomness that one seed gives to one purpose."""

    def __init__(self, backend: Backend, seed: Seed, purpose: str) -> None:
        self._root, self._backend = _root(seed, purpose), backend
        self._like = backend.full(0, 0.0)

    def key(self, t: int) -> int:
        """Return the 64-bit key of step `t`."""
        z = (self._root + t * GOLDEN) & _WORD
        z = ((z ^ (z >> 30)) * MIX_A) & _WORD
        z = ((z ^ (z >> 27)) * MIX_B) & _WORD
        return z ^ (z >> 31)

    def child_seed(self, k: int) -> int:
        """Return the seed of independent job number `k`. It fits a signed 64-bit integer."""
        return self.key(k) >> 1

    def uniforms(self, t: int, n: int, dim: int = 1) -> Array:
        """Return independent uniforms, shape (n, dim)."""
        return self._backend.kernels.uniforms(n, dim, self.key(t), self._like)

    def ticks(self, t: int, n: int) -> Array:
        """Return `n` independent ticks, the uniforms that `inverse_cdf` takes."""
        return to_ticks(self._backend, self.uniforms(t, n)[..., 0])

    def strata(self, t: int, n: int) -> Array:
        """Return one tick from each of `n` equal strata, ascending."""
        return self._backend.kernels.strata(n, self.key(t), False, self._like)

    def permutation(self, t: int, n: int) -> Array:
        """Return the indices ``0 .. n - 1`` in random order."""
        return self._backend.kernels.key_order(self.ticks(t, n)[None, :], 32)


class BatchStream(Stream):
    """A stream for each row of a batch. Its keys are arrays, made on the device."""

    def __init__(self, backend: Backend, seeds: Sequence[Seed], purpose: str) -> None:
        super().__init__(backend, seeds[0], purpose)
        roots = [signed(_root(seed, purpose)) for seed in seeds]
        self._roots = backend.upload(np.array(roots, np.int64))
        self._keys: tuple[int, Array] = -1, None

    def key(self, t: int) -> Array:
        if self._keys[0] != (first := t - t % _KEYS_AT_ONCE):
            times = self._backend.arange(_KEYS_AT_ONCE)[:, None] + first
            self._keys = first, mixed(self._roots + times * signed(GOLDEN))
        return self._keys[1][t - first, :]


def _root(seed: Seed, purpose: str) -> int:
    sequence = np.random.SeedSequence(seed) if isinstance(seed, int) else seed
    entropy = sequence.generate_state(4).astype("<u4").tobytes()
    digest = hashlib.blake2b(entropy + purpose.encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little")


def to_ticks(backend: Backend, u: Array) -> Array:
    """Turn uniforms below one into ticks."""
    return backend.xp.astype(u * 2.0**32, backend.xp.int64)
