"""Brownian increments by bisection, so that the first coordinates of a point matter the most."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, Backend


class _Level(NamedTuple):
    """For each interval after one round of halving: its increment is a share of its parent's, plus
    a multiple of one normal score."""

    parents: NDArray[np.int64]
    shares: NDArray[Any]
    scores: NDArray[np.int64]
    multiples: NDArray[Any]


def brownian_increments(backend: Backend, z: Array, n_steps: int) -> Array:
    """Turn scores (..., n_steps * d) into increments (n_steps, ..., d) over a unit of time."""
    xp, batch = backend.xp, z.shape[:-1]
    z = xp.reshape(xp.moveaxis(z, -1, 0), (n_steps, -1))
    increments = z[:1, :]
    for parents, shares, scores, multiples in _levels(n_steps):
        inherited = xp.take(increments, backend.constant(parents), axis=0) * backend.real(shares)
        own = xp.take(z, backend.constant(scores), axis=0) * backend.real(multiples)
        increments = inherited + own
    return xp.moveaxis(xp.reshape(increments, (n_steps, -1, *batch)), 1, -1)


@lru_cache(maxsize=64)
def _levels(n_steps: int) -> list[_Level]:
    levels, lengths, n_used = [], [n_steps], 1
    while len(lengths) < n_steps:
        rows, halves = [], []
        for parent, length in enumerate(lengths):
            left, right = length // 2, length - length // 2
            deviation = (left * right / length / n_steps) ** 0.5
            for half, multiple in ((left, deviation), (right, -deviation)):
                if half:
                    rows.append((parent, [half / length], n_used if left else 0, [multiple]))
                    halves.append(half)
            n_used += left > 0
        levels.append(_Level(*map(np.array, zip(*rows, strict=True))))
        lengths = halves
    return levels
