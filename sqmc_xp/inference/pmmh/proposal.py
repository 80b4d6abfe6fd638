"""A guess of the posterior, learnt during warm-up, from which PMMH draws its proposals.

SQMC's likelihood is precise enough to show the posterior's shape wherever it was tried.
"""

from dataclasses import dataclass, replace

import numpy as np

from sqmc_xp.inference.parameters import Vector
from sqmc_xp.inference.pmmh.surrogate import Surrogate

_DEGREES_OF_FREEDOM = 4  # heavy tails, or the chain would stick wherever the posterior's are
# On the log scale, how far the tilt may take the guess below and above its usual level. The
# first leaves it some mass everywhere, also where nothing was tried. The two together bound
# the cost of a draw by rejection.
_DEPTH, _HEIGHT = 4.0, 3.0


@dataclass(frozen=True)
class Proposal:
    """A Student t, times the exponential of a bounded `tilt`."""

    centre: Vector
    axes: Vector
    tilt: Surrogate | None = None
    ceiling: float = 0.0
    """Of the tilt."""
    share_kept: float = 1.0
    """Of the draws from the t. An estimate is enough, as it cancels from every ratio."""

    def walk(self, rng: np.random.Generator) -> Vector:
        """Return a step of the random walk."""
        return np.asarray(self.axes @ rng.standard_normal(len(self.centre)))

    def draw(self, rng: np.random.Generator, n: int) -> Vector:
        """Return `n` independent draws from the guess."""
        kept: list[Vector] = []
        while len(kept) < n:
            points = self._student(rng, 1024)
            kept += list(points[rng.random(len(points)) < np.exp(self._log_tilts(points))])
        return np.asarray(self.centre + np.array(kept[:n]) @ self.axes.T)

    def log_density(self, z: Vector) -> Vector:
        """Return it at (n, p) points, up to a constant that is about the same for every guess."""
        points = self._whitened(z)
        log_mass = np.log(self.share_kept) + np.linalg.slogdet(self.axes)[1]
        return np.asarray(_log_student(points) + self._log_tilts(points) - log_mass)

    def moved_to(self, z: Vector, n_moves: int) -> "Proposal":
        """Return a plain t, nearer to the (n, p) states of chains that made so many moves."""
        p = len(self.centre)
        trust = n_moves / (n_moves + 5 * p)
        cov = trust * np.cov(z.T, ddof=0).reshape(p, p) + (1 - trust) * self.axes @ self.axes.T
        return Proposal(trust * z.mean(axis=0) + (1 - trust) * self.centre, np.linalg.cholesky(cov))

    def tilted(self, z: Vector, log_posteriors: Vector) -> "Proposal":
        """Return the t, bent to fit the posterior's estimates at the (n, p) points `z`."""
        if np.isfinite(log_posteriors).sum() < 10 * len(self.centre):
            return self
        points = self._whitened(z)
        excess = log_posteriors - _log_student(points)
        floor = np.quantile(excess[np.isfinite(excess)], 0.75) - _DEPTH
        tilt = Surrogate.fit(points, np.logaddexp(excess - floor, 0))
        if not np.isfinite(peak := tilt(points).max()):
            return self
        guess = replace(self, tilt=tilt, ceiling=float(np.clip(peak, 0, _DEPTH + _HEIGHT)))
        kept = np.exp(guess._log_tilts(self._student(np.random.default_rng(0), 2000)))
        return replace(guess, share_kept=float(kept.mean()))

    def _student(self, rng: np.random.Generator, n: int) -> Vector:
        stretches = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (n, 1)))
        return np.asarray(stretches * rng.standard_normal((n, len(self.centre))))

    def _log_tilts(self, points: Vector) -> Vector:
        """Return the log of the chance that each draw from the t is kept."""
        if self.tilt is None:
            return np.zeros(len(points))
        return np.asarray(np.clip(self.tilt(points), 0, self.ceiling) - self.ceiling)

    def _whitened(self, z: Vector) -> Vector:
        return np.linalg.solve(self.axes, (z - self.centre).T).T


def _log_student(points: Vector) -> Vector:
    squares = np.sum(points**2, axis=1) / _DEGREES_OF_FREEDOM
    return np.asarray(-(_DEGREES_OF_FREEDOM + points.shape[1]) / 2 * np.log1p(squares))
