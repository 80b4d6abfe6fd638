"""A smooth guess of a function from noisy values, by kernel ridge regression."""

import itertools
from typing import NamedTuple

import numpy as np

from sqmc_xp.inference.parameters import Vector

_MOST_POINTS = 800
_LENGTHS = (0.7, 1.0, 1.5, 2.5)  # times the root of the dimension
_RIDGES = (1e-3, 1e-2, 1e-1, 1.0, 100.0)


class Surrogate(NamedTuple):
    """A sum of bumps, so it is bounded, and fades away from its points."""

    points: Vector
    heights: Vector
    length: float

    @classmethod
    def fit(cls, points: Vector, values: Vector) -> "Surrogate":
        """Fit to (n, p) points of about unit spread, with the least leave-one-out error."""
        # Pickling would change a slice's layout, and with it a worker's rounding.
        points, values = points[-_MOST_POINTS:].copy(), values[-_MOST_POINTS:]
        lengths = [length * points.shape[1] ** 0.5 for length in _LENGTHS]
        spectra = {each: np.linalg.eigh(_bumps(points, points, each)) for each in lengths}
        fits = []
        for length, ridge in itertools.product(lengths, _RIDGES):
            eigenvalues, vectors = spectra[length]
            scaled = vectors / (eigenvalues + ridge)
            heights = scaled @ (vectors.T @ values)
            misses = heights / np.sum(scaled * vectors, axis=1)
            # It matters most to be right where the values are high.
            error = np.average(np.abs(misses), weights=np.exp((values - values.max()) / 2))
            fits.append((error, cls(points, heights, length)))
        return min(fits, key=lambda pair: pair[0])[1]

    def __call__(self, points: Vector) -> Vector:
        return np.asarray(_bumps(points, self.points, self.length) @ self.heights)


def _bumps(a: Vector, b: Vector, length: float) -> Vector:
    # Points are sparse in the tails, so a bump must reach further there.
    a, b = np.arcsinh(a), np.arcsinh(b)
    squares = (
        np.sum(a**2, axis=1)[:, None] + np.sum(b**2, axis=1) - 2 * np.einsum("ip,jp->ij", a, b)
    )
    return np.asarray(np.exp(-np.clip(squares / (2 * length**2), 0, 100)))
