"""Sobol' points with Owen's (1995) scrambling, done by a hash as in Burley (2020)."""

from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sqmc_xp import _arguments
from sqmc_xp.backends import Array, Backend, activated, get_backend
from sqmc_xp.backends.portable.points import reverse_bits
from sqmc_xp.qmc._streams import SeedLike, Stream, fixed_seed

MOST_DIMENSIONS = 21201
MOST_POINTS = 2**31


def sobol(n: int, dim: int, *, seed: SeedLike = None, scramble: bool = True) -> Array:
    """Return the first `n` points of the Sobol' sequence, on the current backend.

    Parameters
    ----------
    n : int
        Any number of points. A power of two gives a net, which is best balanced.
    dim : int
        At most 21,201.
    seed : int, SeedSequence, Generator or None
        Decides the scramble. The same seed gives the same bits on every backend.
    scramble : bool
        Whether to apply Owen's scramble, after which each point is uniform.

    Returns
    -------
    array, shape (n, dim)
        Strictly inside (0, 1): each coordinate is the centre of a cell of width ``2**-32``
        (``2**-23`` in float32).
    """
    n = _arguments.integer("n", n, most=MOST_POINTS)
    dim = _arguments.integer("dim", dim, most=MOST_DIMENSIONS)
    backend = get_backend()
    with activated(backend):
        key = Stream(backend, fixed_seed(seed), "sobol").key(0) if scramble else None
        return SobolSet(backend, n, dim).points(key)


class SobolSet:
    """A Sobol' point set that can be scrambled afresh at little cost."""

    def __init__(self, backend: Backend, n: int, dim: int) -> None:
        self._backend = backend
        self._n = n
        self._directions = backend.constant(directions(dim, max((n - 1).bit_length(), 1)))

    def points(self, key: int | None) -> Array:
        """Return the points, shape (n, dim), scrambled by `key` if there is one."""
        return self._backend.kernels.sobol(
            self._directions, self._n, key, False, self._backend.dtype
        )

    def by_rank(self, key: int) -> Array:
        """Return scrambled points, shape (n, dim), for particles that are ranked 0 to n - 1.

        The rank is the set's first coordinate, so it is scrambled too. Otherwise a particle
        that kept its rank would get related uniforms at every step.
        """
        return self._backend.kernels.sobol(
            self._directions, self._n, key, True, self._backend.dtype
        )

    def coordinate(self, axis: int, key: int) -> Array:
        """Return one scrambled coordinate of the points, shape (n,)."""
        row = self._directions[axis : axis + 1, :]
        return self._backend.kernels.sobol(row, self._n, key, False, self._backend.dtype)[:, 0]


@lru_cache(maxsize=32)
def directions(dim: int, n_bits: int) -> NDArray[np.int64]:
    """Return points 1, 2, 4, ... of the sequence as reversed digits, shape (dim, n_bits).

    Every other point is an XOR of these. SciPy holds the numbers of Joe & Kuo (2008).
    """
    try:
        points = _from_table(dim, n_bits)
    except (OSError, KeyError):  # the file is SciPy's own affair, and may move
        points = _from_engine(dim, n_bits)
    digits: NDArray[np.int64] = reverse_bits(points)
    return digits


def _from_table(dim: int, n_bits: int) -> NDArray[np.int64]:
    """Read SciPy's file, since `scipy.stats` takes a second to import."""
    import scipy

    with np.load(Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz") as table:
        polynomials, initial = table["poly"][:dim].astype(np.int64), table["vinit"][:dim]
    degrees, axes = np.frexp(polynomials)[1] - 1, np.arange(dim)
    m = np.zeros((dim, 32), np.int64)
    m[:, : initial.shape[1]] = initial
    for b in range(n_bits):
        # Each polynomial's recurrence takes over where its initial numbers end.
        new = m[axes, b - degrees]
        for k in range(1, b + 1):
            has_term = (k <= degrees) & (polynomials >> np.maximum(degrees - k, 0))
            new ^= has_term * (m[:, b - k] << k)
        m[:, b] = np.where(b < degrees, m[:, b], new)
        m[0, b] = 1  # the first axis has no recurrence
    numbers = m[:, :n_bits] << (31 - np.arange(n_bits))
    # SciPy's points come in the order of the Gray code.
    numbers[:, 1:] ^= numbers[:, :-1].copy()
    return numbers


def _from_engine(dim: int, n_bits: int) -> NDArray[np.int64]:
    from scipy.stats import qmc

    engine = qmc.Sobol(dim, scramble=False, bits=32)
    columns = []
    for b in range(n_bits):
        if skipped := 2**b - engine.num_generated:
            engine.fast_forward(skipped)
        columns.append(engine.random(1)[0])
    points: NDArray[np.int64] = (np.stack(columns, 1) * 2**32).astype(np.int64)
    return points
