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
_FEWEST_POINTS, _MOST_POINTS = 8, 6000  # of a design
_MOST_REPEATS, _MOST_POLISHES = 96, 4
_BENT = 1.7  # the curvature at twice the radius, over that at the radius
_COLLINEAR = 0.05  # the least eigenvalue of the estimates' correlation matrix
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
    """Whether the curvature grows with the distance, or the estimates are nearly collinear."""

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


class _Quadratic(NamedTuple):
    level: float
    gradient: Vector
    curvatures: Vector
    directions: Vector
    gradient_cov: Vector
    curvature_error: float
    """Of an entry. Both errors are for a noise of one, unless the variances were given."""

    @classmethod
    def fit(cls, offsets: Vector, values: Vector, variances: Vector | None = None) -> "_Quadratic":
        p = offsets.shape[1]
        rows, columns = np.triu_indices(p)
        squares = -offsets[:, rows] * offsets[:, columns] * np.where(rows == columns, 0.5, 1)
        terms = np.column_stack([np.ones(len(values)), offsets, squares])
        solver, peak = np.linalg.solve(terms.T @ terms, terms.T), values.max()
        coefficients = solver @ np.maximum(values - peak, -1e100)
        cov = solver * (1 if variances is None else variances) @ solver.T
        curvature = np.zeros((p, p))
        curvature[rows, columns] = curvature[columns, rows] = coefficients[1 + p :]
        linear, error = slice(1, 1 + p), math.sqrt(np.diag(cov)[1 + p :].max())
        spectrum = np.linalg.eigh(curvature)
        return cls(
            peak + coefficients[0], coefficients[linear], *spectrum, cov[linear, linear], error
        )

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
        reach += 2 * noise * math.sqrt(np.trace(self.gradient_cov))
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
    design, height, noise, n_stalls = _design(p), -math.inf, 0.1, 0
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
            surface, noise = _Quadratic.fit(offsets, values), float(at_centre.std(ddof=1))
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


def polish(summit: Summit, precision: float) -> Search[Summit]:
    """Find a rough maximum to a `precision` in standard errors, as far as a budget allows.

    Third derivatives add a term to the gradient that grows as the square of the design's radius.
    A second design of twice the radius measures it, and Richardson's extrapolation takes it out.
    """
    centre, axes, _, noise, *_ = summit
    last = Summit(centre, axes, -math.inf, noise)
    p, design, narrowing = len(centre), _design(len(centre)), 1.0
    shell = np.vstack([np.zeros((max(len(design) // 4, 4), p)), design])
    unit = _Quadratic.fit(shell, np.zeros(len(shell)))
    most = min(_MOST_REPEATS, 2 + _MOST_POINTS // len(shell))
    for _ in range(_MOST_POLISHES):
        radius = narrowing * float(np.clip(math.sqrt(12 * noise), 0.7, 1.1))
        slope_error = 1.4 * noise * math.sqrt(unit.gradient_cov.max()) / radius
        curvature_error = noise * unit.curvature_error * math.sqrt(p) / radius**2
        needed = max(slope_error / precision, curvature_error / (0.1 + precision)) ** 2
        n = int(np.clip(math.ceil(needed), 3 if p < 8 else 2, most))
        offsets = radius * np.repeat([shell, 2 * shell], [n, max(n // 4, 2)], axis=0)
        values = (yield centre + np.vstack(offsets) @ axes.T).reshape(len(offsets), -1)
        if not np.isfinite(values).all():
            narrowing /= 2
            continue
        if last.is_far_above(log_mean(at_centre := values[:n, :4].ravel())):
            break
        near, far = _of_repeats(offsets[0], values[:n]), _of_repeats(offsets[-1], values[n:])
        surface = near._replace(gradient=(4 * near.gradient - far.gradient) / 3)
        surface = surface._replace(gradient_cov=(16 * near.gradient_cov + far.gradient_cov) / 9)
        cov = surface.gradient_cov
        # That of an even noise which would do the gradient as much harm.
        noise = radius / 1.4 * math.sqrt(n * cov.max() / unit.gradient_cov.max())
        is_precise = n == most or cov.max() < (1.25 * precision) ** 2
        length, new_axes = np.linalg.norm(surface.step), near.new_axes
        if surface.is_near(5 * precision, 1) and is_precise:
            # The curvature's error, from noise and from skew, shows in a step of any length.
            cov = cov + ((near.curvature_error + 0.03 + length / 4) * length) ** 2 * np.eye(p)
            inverse = axes @ new_axes @ new_axes.T
            root = far.directions * np.sqrt(np.abs(far.curvatures))
            growth = float(np.linalg.norm(new_axes.T @ root, 2) ** 2)
            return surface.summit(centre, axes, noise)._replace(
                monte_carlo_cov=inverse @ cov @ inverse.T,
                may_be_a_ridge=growth > _BENT or _are_collinear(axes @ new_axes),
            )
        last = Summit(centre, axes, log_mean(at_centre), float(at_centre.std(ddof=1)))
        centre, axes = centre + axes @ surface.step / max(length / radius, 1), axes @ new_axes
    return last if last.height > -math.inf else Summit(*summit[:4])


def _are_collinear(axes: Vector) -> bool:
    root = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    return bool(np.linalg.norm(root, -2) ** 2 < _COLLINEAR)


def _of_repeats(offsets: Vector, values: Vector) -> _Quadratic:
    """Fit a repeated design. The spread of a point's repeats is its noise, free of any misfit.

    The likelihood is unbiased and its logarithm is not, so it is the former that is averaged.
    """
    means = np.logaddexp.reduce(values) - math.log(len(values))
    return _Quadratic.fit(offsets, means, values.var(axis=0, ddof=1) / len(values))


def _design(p: int) -> Vector:
    """Return unit vectors along each axis and each diagonal of two axes, both ways."""
    unit, signs = np.eye(p), (1, -1) if p <= 4 else (1,)
    pairs = itertools.product(itertools.combinations(unit, 2), signs)
    half = np.array([*unit, *((a + sign * b) / math.sqrt(2) for (a, b), sign in pairs)])
    return np.tile(np.vstack([half, -half]), (math.ceil(_FEWEST_POINTS / (2 * len(half))), 1))
