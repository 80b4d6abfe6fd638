"""Conditioning of Gaussian vectors, on the host."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Matrix: TypeAlias = NDArray[np.float64]


def regression(cross: Matrix, cov: Matrix) -> Matrix:
    """Return ``cross @ inv(cov)``, also where `cov` is singular or mixes units."""
    if cov.size == 1 and cov.item() > 0:
        return cross / cov
    deviations = np.sqrt(np.abs(np.diag(cov)))
    deviations[deviations == 0] = 1
    inverse = np.linalg.pinv(cov / deviations / deviations[:, None], rcond=1e-14, hermitian=True)
    coefficients: Matrix = (cross / deviations) @ inverse / deviations
    return coefficients


def condition(cov: Matrix, H: Matrix, R: Matrix) -> tuple[Matrix, Matrix]:
    """Return the gain and the new covariance of ``x``, on seeing ``H x + N(0, R)``."""
    gain = regression(cov @ H.T, H @ cov @ H.T + R)
    rest = np.eye(len(cov)) - gain @ H
    # Joseph's form stays positive semi-definite under rounding.
    return gain, symmetric(rest @ cov @ rest.T + gain @ R @ gain.T)


def symmetric(matrix: Matrix) -> Matrix:
    """Remove the asymmetry that rounding leaves."""
    return (matrix + matrix.T) / 2
