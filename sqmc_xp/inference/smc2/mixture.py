"""A guess of a law that may have several modes, from a sample of it."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from sqmc_xp.inference.parameters import Vector

_DEGREES_OF_FREEDOM = 6
_MOST_CLUSTERS, _POINTS_PER_DIMENSION = 8, 50
_SHARE_OF_THE_WHOLE = 0.15  # a component that spans all the clusters, and so covers their gaps


class Mixture(NamedTuple):
    """Student t laws on the clusters that k-means finds."""

    shares: Vector
    centres: Vector
    roots: Vector

    @classmethod
    def of(cls, z: Vector, rng: np.random.Generator) -> "Mixture":
        n, p = z.shape
        whole = _covariance(z)
        count = int(np.clip(n // (_POINTS_PER_DIMENSION * p), 1, _MOST_CLUSTERS))
        labels = _clusters(z / np.sqrt(np.diag(whole)), count, rng)
        groups = [z[labels == k] for k in range(count)]
        groups = [z, *(own for own in groups if len(np.unique(own, axis=0)) > 3 * p)]
        shares = np.array([_SHARE_OF_THE_WHOLE * n, *map(len, groups[1:])])
        # A cluster's edge is cut off, so its own spread is too small.
        covs = [(1.2 if count > 1 else 0.9) * _covariance(own) + 1e-8 * whole for own in groups]
        centres = np.array([own.mean(axis=0) for own in groups])
        return cls(shares / shares.sum(), centres, np.linalg.cholesky(covs))

    def draw(self, rng: np.random.Generator, n: int) -> Vector:
        k = rng.choice(len(self.shares), n, p=self.shares)
        stretches = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (n, 1)))
        unit = stretches * rng.standard_normal((n, self.centres.shape[1]))
        return np.asarray(self.centres[k] + np.einsum("nij,nj->ni", self.roots[k], unit))

    def log_density(self, z: Vector) -> Vector:
        df, p = _DEGREES_OF_FREEDOM, z.shape[1]
        unit = np.linalg.solve(self.roots, (z - self.centres[:, None]).mT)
        logs = -(df + p) / 2 * np.log1p((unit**2).sum(axis=1) / df)
        logs += (np.log(self.shares) - np.linalg.slogdet(self.roots)[1])[:, None]
        constant = math.lgamma((df + p) / 2) - math.lgamma(df / 2) - p / 2 * np.log(df * np.pi)
        return np.asarray(np.logaddexp.reduce(logs) + constant)


def _covariance(z: Vector) -> Vector:
    cov = np.atleast_2d(np.cov(z.T, ddof=0))
    return np.asarray(cov + np.diag(1e-9 * np.diag(cov) + (1e-9 * z[0]) ** 2 + 1e-200))


def _clusters(z: Vector, count: int, rng: np.random.Generator) -> Vector:
    from scipy.cluster.vq import kmeans2

    with warnings.catch_warnings(action="ignore"):  # of an empty cluster, which is dropped
        return np.asarray(
            kmeans2(z, min(count, len(np.unique(z, axis=0))), minit="++", seed=rng)[1]
        )
