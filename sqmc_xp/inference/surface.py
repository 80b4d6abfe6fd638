"""Maximising a noisy log-likelihood by response surfaces (Box & Wilson 1951).

A particle likelihood is not smooth, so small finite differences measure only its noise. Here
a quadratic is fitted by least squares to points about one standard error apart, where the
curvature stands well above the noise. Its maximum is the next centre, and its curvature
gives the next set of axes.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from sqmc_xp.inference.parameters import Vector

NoisyFunction: TypeAlias = Callable[[Vector], Vector]
"""Maps points (k, p) to independent noisy values (k,), which may be -inf."""

MOST_ROUNDS = 40
_AT_CENTRE = 4  # evaluations, which measure the noise
_MOST_REPEATS = 10
_FARTHEST = 3.5  # standard errors; beyond, the fifth derivatives bias the gradient too
_WIDEST = 1e8  # times the first axes; a direction that is still flat then is flat


class Summit(NamedTuple):
    """Where a search ended."""

    centre: Vector
    axes: Vector
    """(p, p). At a maximum, ``axes @ axes.T`` is the inverse of the curvature."""
    monte_carlo_cov: Vector
    """Of `centre`."""
    noise: float
    is_maximum: bool


class _Quadratic(NamedTuple):
    gradient: Vector
    curvatures: Vector
    directions: Vector
    gradient_cov: Vector
    curvature_error: float

    @classmethod
    def fit(cls, offsets: Vector, values: Vector, noise: float) -> "_Quadratic":
        p = offsets.shape[1]
        rows, columns = np.triu_indices(p)
        squares = -offsets[:, rows] * offsets[:, columns] * np.where(rows == columns, 0.5, 1)
        solver = np.linalg.pinv(np.column_stack([np.ones(len(values)), offsets, squares]))
        coefficients, cov = solver @ (values - values.max()), noise**2 * solver @ solver.T
        curvature = np.zeros((p, p))
        curvature[rows, columns] = curvature[columns, rows] = coefficients[1 + p :]
        linear = slice(1, 1 + p)
        error = math.sqrt(np.diag(cov)[1 + p :].max())
        return cls(coefficients[linear], *np.linalg.eigh(curvature), cov[linear, linear], error)

    @property
    def new_axes(self) -> Vector:
        """Axes of unit curvature, as far as one round can be trusted to tell."""
        return np.asarray(self.directions / np.sqrt(np.clip(np.abs(self.curvatures), 1 / 9, 1e4)))

    @property
    def step(self) -> Vector:
        """Newton's, turned uphill where the surface is not concave."""
        return np.asarray(self.new_axes @ self.new_axes.T @ self.gradient)

    @property
    def is_summit(self) -> bool:
        """Whether the maximum is near the centre, on axes of about the right length."""
        reach = 0.1 + 2 * math.sqrt(np.trace(self.gradient_cov))
        is_round = self.curvatures.min() > 0.4 and self.curvatures.max() < 2.5
        return bool(is_round and np.linalg.norm(self.step) < reach)


def climb(f: NoisyFunction, centre: Vector, scales: Vector, precision: float | None) -> Summit:
    """Search from `centre`, first by steps of about `scales`.

    At the top, the design is repeated until the Monte Carlo error is at most `precision`
    standard errors, or a budget is spent. With None, one design is enough.
    """
    axes, design, noise = np.diag(scales), _design(len(centre)), math.inf
    for _ in range(MOST_ROUNDS):
        at_centre = f(np.tile(centre, (_AT_CENTRE, 1)))
        if not np.isfinite(at_centre).all():
            break
        noise = float(at_centre.std(ddof=1))
        radius = max(0.5, math.sqrt(12 * noise))  # the curvature is then known to about a fifth
        if precision is None:
            # The errors of many entries add up in the eigenvalues. A wider design tames them,
            # at the price of a bias that only a rough search can afford.
            radius *= max(1, math.sqrt(len(centre) / 4))
        around = f(centre + radius * design @ axes.T)
        if not np.isfinite(around).all():
            axes = axes / 3
            continue
        offsets = np.vstack([np.zeros((_AT_CENTRE, len(centre))), radius * design])
        values = np.concatenate([at_centre, around])
        surface = _Quadratic.fit(offsets, values, noise)
        if surface.is_summit:
            if precision is not None:
                points = centre + offsets @ axes.T
                surface, noise = _refine(f, points, offsets, values, noise, precision)
            if surface.is_summit:
                if precision is not None:
                    surface = _without_skew(f, surface, centre, axes, offsets, noise, precision)
                inverse = axes @ surface.new_axes @ surface.new_axes.T
                error = inverse @ surface.gradient_cov @ inverse.T
                return Summit(
                    centre + axes @ surface.step, axes @ surface.new_axes, error, noise, True
                )
        centre = _along(f, centre, axes @ surface.step, at_centre.mean() - 2 * noise)
        axes = axes @ surface.new_axes
        if (np.abs(axes).max(axis=1) > _WIDEST * scales).any():
            break
    return Summit(centre, axes, np.diag(np.full(len(centre), math.inf)), noise, False)


def _design(p: int) -> Vector:
    """Return unit vectors along each axis and each diagonal of two axes, both ways."""
    unit, signs = np.eye(p), (1, -1) if p <= 4 else (1,)
    pairs = itertools.product(itertools.combinations(unit, 2), signs)
    half = np.array([*unit, *((a + sign * b) / math.sqrt(2) for (a, b), sign in pairs)])
    return np.vstack([half, -half])


def _along(f: NoisyFunction, centre: Vector, step: Vector, least: float) -> Vector:
    """Return the best of a few multiples of `step`, unless all are plainly worse than `least`."""
    for multiples in ([0.5, 1, 2], [1 / 4, 1 / 16, 1 / 64]):
        points = centre + np.outer(multiples, step)
        if (values := f(points)).max() > least:
            return np.asarray(points[values.argmax()])
    return centre


def _refine(
    f: NoisyFunction, points: Vector, offsets: Vector, first: Vector, noise: float, precision: float
) -> tuple[_Quadratic, float]:
    """Repeat a design. The spread between repeats measures the noise, free of any misfit."""
    repeats, surface = [first], _Quadratic.fit(offsets, first, noise)
    for _ in range(_MOST_REPEATS):
        if not np.isfinite(values := f(points)).all():
            break
        repeats.append(values)
        noise = math.sqrt(np.var(repeats, axis=0, ddof=1).mean())
        surface = _Quadratic.fit(offsets, np.mean(repeats, axis=0), noise / math.sqrt(len(repeats)))
        slope_error = 4 / 3 * math.sqrt(np.diag(surface.gradient_cov).max())  # once unskewed
        if max(slope_error, surface.curvature_error / 2) < precision:
            break
    return surface, noise


def _without_skew(
    f: NoisyFunction,
    near: _Quadratic,
    centre: Vector,
    axes: Vector,
    offsets: Vector,
    noise: float,
    precision: float,
) -> _Quadratic:
    """Take the third derivatives out of the gradient, by Richardson's extrapolation.

    They add a term that grows as the square of the design's radius, so a second design of
    another radius measures it. A wider one is the more precise, where it can be had.
    """
    for ratio in (2, 0.5) if 2 * offsets.max() < _FARTHEST else (0.5,):
        points = centre + ratio * offsets @ axes.T
        if np.isfinite(values := f(points)).all():
            other, _ = _refine(f, points, ratio * offsets, values, noise, precision)
            share = 1 / (1 - ratio**2)
            near = near._replace(
                gradient=(1 - share) * near.gradient + share * other.gradient,
                gradient_cov=(1 - share) ** 2 * near.gradient_cov + share**2 * other.gradient_cov,
            )
            break
    # The step is now long enough for the curvature's error to show in it.
    from_curvature = near.curvature_error**2 * (near.step @ near.step) * np.eye(len(centre))
    return near._replace(gradient_cov=near.gradient_cov + from_curvature)
