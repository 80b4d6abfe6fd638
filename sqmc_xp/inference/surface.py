"""Maximising a noisy log-likelihood by response surfaces (Box & Wilson 1951).

A particle likelihood is not smooth, so small finite differences measure only its noise. Here
a quadratic is fitted by least squares to points about one standard error apart, where the
curvature stands well above the noise. Its maximum is the next centre, and its curvature
gives the next set of axes.

A search is a generator, which yields the points that it needs and is sent their values. So
several can run `together`, and share their batches.
"""

import itertools
import math
from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from sqmc_xp.inference.parameters import Vector

Result = TypeVar("Result")
NoisyFunction: TypeAlias = Callable[[Vector], Vector]
"""Maps points (k, p) to independent noisy values (k,), which may be -inf."""
Search: TypeAlias = Generator[Vector, Vector, Result]
Sharpen: TypeAlias = Callable[[Vector, Vector, float], bool]
"""Takes a centre, axes and the variance of the noise, and tells whether it has cut the noise."""

_AT_CENTRE, _AGAIN = 6, 8  # evaluations that measure the noise, there and around it
_FEWEST_POINTS = 8  # of a design
_LOUD = 0.7  # a noise that hides a step of one standard error
_PLAINLY = 2.0  # higher, for one log-likelihood beside the best of several
_ABSURD = 10.0  # lower than the centre, for a point whose noise does not count
_WIDEST = 1e8  # times the first axes; a direction that is still flat then is flat
_MULTIPLES = 2.0 ** np.array([-6, -4, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3])  # of a long step


class Summit(NamedTuple):
    """Where a search ended."""

    centre: Vector
    axes: Vector
    """(p, p). At a maximum, ``axes @ axes.T`` is the inverse of the curvature."""
    height: float
    noise: float
    is_maximum: bool = False
    monte_carlo_cov: Vector | None = None
    """Of `centre`, once it is polished."""
    may_be_a_ridge: bool = False
    """Whether polishing failed, or found a growing curvature or nearly collinear estimates."""

    def is_far_above(self, height: float) -> bool:
        """Tell whether a step from here has gone over a cliff, as one along a plateau can."""
        return height < self.height - _PLAINLY - 3 * self.noise


def together(f: NoisyFunction, searches: Iterable[Search[Result]]) -> list[Result]:
    """Run the searches to their ends, with one call of `f` for each round of them all."""
    going, results = dict(enumerate(searches)), dict[int, Result]()
    answers: dict[int, Any] = dict.fromkeys(going)
    while True:
        wanted = {}
        for k, values in answers.items():
            try:
                wanted[k] = going[k].send(values)
            except StopIteration as end:
                results[k] = end.value
        if not wanted:
            return [results[k] for k in going]
        edges = np.cumsum([len(points) for points in wanted.values()])[:-1]
        answers = dict(zip(wanted, np.split(f(np.vstack([*wanted.values()])), edges), strict=True))


class Quadratic(NamedTuple):
    level: float
    gradient: Vector
    curvatures: Vector
    directions: Vector
    gradient_root: Vector
    """Times its transpose, the covariance of the gradient."""
    curvature_error: float
    """Of an entry."""

    @classmethod
    def fit(cls, offsets: Vector, values: Vector, root: Vector | None = None) -> "Quadratic":
        """The `root` is of the values' covariance. Without one, they have a noise of one."""
        p = offsets.shape[1]
        rows, columns = np.triu_indices(p)
        squares = -offsets[:, rows] * offsets[:, columns] * np.where(rows == columns, 0.5, 1)
        terms = np.column_stack([np.ones(len(values)), offsets, squares])
        solver, peak = np.linalg.solve(terms.T @ terms, terms.T), values.max()
        coefficients = solver @ np.maximum(values - peak, -1e100)
        root = solver if root is None else solver @ root
        curvature = np.zeros((p, p))
        curvature[rows, columns] = curvature[columns, rows] = coefficients[1 + p :]
        linear, error = slice(1, 1 + p), np.linalg.norm(root[1 + p :], axis=1).max()
        spectrum = np.linalg.eigh(curvature)
        return cls(peak + coefficients[0], coefficients[linear], *spectrum, root[linear], error)

    @property
    def new_axes(self) -> Vector:
        """Axes of unit curvature, as far as one round can be trusted to tell."""
        return np.asarray(self.directions / np.sqrt(np.clip(np.abs(self.curvatures), 1 / 9, 1e4)))

    @property
    def step(self) -> Vector:
        """Newton's, turned uphill where the surface is not concave."""
        return np.asarray(self.new_axes @ self.new_axes.T @ self.gradient)

    def is_near(self, reach: float, noise: float) -> bool:
        """Tell whether the maximum is within `reach`, on axes of about the right length."""
        reach += 2 * noise * float(np.linalg.norm(self.gradient_root))
        is_round = self.curvatures.min() > 0.3 and self.curvatures.max() < 3
        return bool(is_round and np.linalg.norm(self.step) < reach)

    def summit(self, centre: Vector, axes: Vector, noise: float) -> Summit:
        height = self.level + self.gradient @ self.step / 2
        return Summit(centre + axes @ self.step, axes @ self.new_axes, height, noise, True)


def climb(
    centre: Vector,
    axes: Vector,
    n_rounds: int,
    sharpen: Sharpen | None = None,
    widest: Vector | float = math.inf,
) -> Search[Summit]:
    """Search from `centre`, first by steps along the `axes`, until a maximum is roughly known.

    If it cannot `sharpen` its values, it gives up sooner. It also does where the surface is so
    flat that the axes grow beyond `widest` in some coordinate.
    """
    p, widest = len(centre), np.minimum(widest, _WIDEST * np.abs(axes).max(axis=1))
    design, height, noise, n_stalls = directions(p), -math.inf, 0.1, 0
    design = np.tile(design, (math.ceil(_FEWEST_POINTS / len(design)), 1))
    again, record = np.linspace(0, len(design) - 1, _AGAIN).astype(int), (-math.inf, centre)
    last = Summit(centre, axes, height, noise)
    for _ in range(n_rounds):
        # The curvature is then known to about a fifth. The errors of many entries add up.
        radius = float(np.clip(math.sqrt(12 * noise * max(1, p / 4)), 0.7, 4))
        offsets = radius * np.vstack([np.zeros((_AT_CENTRE, p)), design, design[again]])
        values = yield (points := centre + offsets @ axes.T)
        at_centre, around, repeated = np.split(values, [_AT_CENTRE, -_AGAIN])
        if values.max() > record[0]:
            record = values.max(), points[values.argmax()]
        gain, height, reached = log_mean(at_centre) - height, log_mean(at_centre), at_centre.max()
        if last.is_far_above(reached):
            centre, axes, height, n_stalls = last.centre, last.axes / 3, last.height, n_stalls + 1
            last, reached = last._replace(height=-math.inf), height
        elif not np.isfinite(values).all():  # a wall is near, or the filters die by chance
            if np.isfinite(at_centre).all() or record[0] > reached + _PLAINLY:
                axes = axes / 3
            elif not (sharpen and sharpen(centre, 1e-3 * axes, math.inf)):
                return Summit(centre, axes, height, math.inf)
        else:
            surface, noise = Quadratic.fit(offsets, values), float(at_centre.std(ddof=1))
            pairs = np.array([around[again], repeated])
            pairs = pairs[:, pairs.max(axis=0) > height - _ABSURD - 3 * noise]
            squares = (_AT_CENTRE - 1) * noise**2 + np.sum(np.diff(pairs, axis=0) ** 2) / 2
            noise = math.sqrt(squares / (_AT_CENTRE - 1 + pairs.shape[1]))
            is_best, new_axes = record[0] < reached + _PLAINLY + noise, axes @ surface.new_axes
            is_near = is_best and surface.is_near(0.7, noise)
            if noise > _LOUD and is_best and (is_near or gain < 3 * noise):
                if not sharpen:
                    return Summit(centre, _within(new_axes, axes), height, noise, is_near)
                if sharpen(centre, _within(new_axes, axes), noise**2):
                    height, noise, n_stalls = -math.inf, _LOUD / 3, 0
                    continue
            if is_near:
                return surface.summit(centre, axes, noise)
            step = axes @ surface.step
            if np.linalg.norm(surface.step) > radius * (2 if surface.curvatures.min() > 0 else 1):
                values = yield centre + np.outer(_MULTIPLES, step)
                step = step * _MULTIPLES[values.argmax()] * (values.max() > height - 2 * noise)
                reached = max(reached, values.max())
            else:
                reached += surface.gradient @ surface.step / 2
            last, centre, axes = Summit(centre, axes, height, noise), centre + step, new_axes
            is_widening = np.abs(surface.curvatures).min() < 1 / 9 and noise < _LOUD
            n_stalls = 0 if gain > 0.1 + noise else n_stalls + (not is_widening)
        if record[0] > reached + _PLAINLY + noise:  # the quadratic has misled
            last = last._replace(centre=record[1])
            centre, record, n_stalls = record[1], (-math.inf, centre), 0
        if n_stalls > (5 if sharpen else 1) or (np.abs(axes).max(axis=1) > widest).any():
            break
    # The last step has not been evaluated, and on a plateau it may be a long one.
    return (
        last._replace(axes=axes) if last.height == height else Summit(centre, axes, height, noise)
    )


def log_mean(logs: Vector) -> float:
    return float(np.logaddexp.reduce(logs) - math.log(len(logs)))


def _within(axes: Vector, tried: Vector) -> Vector:
    """Shorten the axes that reach beyond those that were tried."""
    return np.asarray(axes / np.maximum(np.linalg.norm(np.linalg.solve(tried, axes), axis=0), 1))


def directions(p: int) -> Vector:
    """Return unit vectors along each axis and each diagonal of two axes, both ways."""
    unit, signs = np.eye(p), (1, -1) if p <= 4 else (1,)
    pairs = itertools.product(itertools.combinations(unit, 2), signs)
    half = np.array([*unit, *((a + sign * b) / math.sqrt(2) for (a, b), sign in pairs)])
    return np.vstack([half, -half])
