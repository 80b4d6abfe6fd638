"""From a rough maximum to a precise one, with its Monte Carlo error.

A design is repeated under several seeds. Within a repeat all its points share one, so most of
their noise is common and drops out of the slope. The spread over the repeats measures what is left.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqmc_xp.inference.parameters import Vector
from sqmc_xp.inference.surface import Quadratic, Summit, directions, log_mean

_MOST_POINTS, _LEAST_BUDGET = 2400, 16  # of a round, and the repeats that it may always have
_MOST_ROUNDS = 5
_BENT = 1.7  # the curvature at twice the radius, over that at the radius
_COLLINEAR = 0.05  # the least eigenvalue of the estimates' correlation matrix


class Finish(NamedTuple):
    precision: float
    """The Monte Carlo error that is aimed for. It is in standard errors, as the radius is."""
    fewest_repeats: int
    least_radius: float


# A wide design shows a ridge, and a narrow one has less bias.
ROUGH, FINE = Finish(0.12, 3, 0.9), Finish(0.02, 8, 0.5)
THRIFTY = FINE._replace(precision=0.05)  # a sixth of the filters, for when they are large


def polish(
    f: Callable[[Vector, Vector], Vector],
    quieten: Callable[[Summit], float],
    summit: Summit,
    finish: Finish,
) -> Summit:
    """Find a maximum that is roughly known, by as many repeats as its `finish` takes.

    `f` takes points, and for each the number of its seed. Before each round `quieten` may make it
    less noisy around a summit, and returns its noise there.

    Third derivatives add a term to the gradient that grows as the square of the design's radius.
    A second design of twice the radius measures it, and Richardson's extrapolation takes it out.
    """
    centre, axes, _, noise, *_ = summit
    last, p, narrowing = Summit(centre, axes, -math.inf, noise), len(centre), 1.0
    shell = np.vstack([np.zeros(p), directions(p)])
    precision, n, least_radius = finish
    most = max(_MOST_POINTS // len(shell), _LEAST_BUDGET)
    for _ in range(_MOST_ROUNDS):
        noise, before = quieten(Summit(centre, axes, last.height, noise, True)), noise
        n = max(int(n * (noise / before) ** 2), finish.fewest_repeats) if noise < before else n
        radius = narrowing * float(np.clip(math.sqrt(3 * noise), least_radius, 1.1))
        n_far = max(n // 4, 2)
        # The height gains nothing from a shared seed, so the centre gets more of its own.
        designs = [radius * shell] * n + [2 * radius * shell] * n_far + [shell[:1]] * (3 * n)
        seeds = np.repeat(np.r_[:n, :n_far, n : 4 * n], list(map(len, designs)))
        values = f(centre + np.vstack(designs) @ axes.T, seeds)
        inner, outer = np.split(values[: -3 * n].reshape(-1, len(shell)), [n])
        # The outer points may lie beyond a wall, or beyond where a twist holds.
        if not np.isfinite(values).all() or outer.std(axis=0).max() > 1 + 5 * noise:
            narrowing /= 2
            continue
        at_centre = np.r_[inner[:, 0], values[-3 * n :]]
        if last.is_far_above(height := log_mean(at_centre)):
            break
        noise = math.sqrt((at_centre.var(ddof=1) + inner.var(axis=0, ddof=1).mean()) / 2)
        near, far = _of_repeats(designs[0], inner), _of_repeats(designs[n], outer)
        root = (4 * near.gradient_root - np.pad(far.gradient_root, [(0, 0), (0, n - n_far)])) / 3
        gradient = (4 * near.gradient - far.gradient) / 3
        surface = near._replace(level=height, gradient=gradient, gradient_root=root)
        shortfall = max(
            np.linalg.norm(root, axis=1).max() / precision,
            near.curvature_error * math.sqrt(p) / (0.1 + precision),
        )
        length, new_axes = np.linalg.norm(surface.step), near.new_axes
        if surface.is_near(5 * precision, 1) and (shortfall < 1.25 or n == most):
            # The curvature's error, from noise and from skew, shows in a step of any length.
            slip = (near.curvature_error + 0.03 + length / 4) * length
            inverse = axes @ new_axes @ new_axes.T
            far_root = far.directions * np.sqrt(np.abs(far.curvatures))
            growth = float(np.linalg.norm(new_axes.T @ far_root, 2) ** 2)
            return surface.summit(centre, axes, noise)._replace(
                monte_carlo_cov=inverse @ (root @ root.T + slip**2 * np.eye(p)) @ inverse.T,
                may_be_a_ridge=growth > _BENT or _are_collinear(axes @ new_axes),
            )
        last, n = Summit(centre, axes, height, noise), int(np.clip(n * shortfall**2, n, most))
        centre, axes = centre + axes @ surface.step / max(length / radius, 1), axes @ new_axes
    return last if last.height > -math.inf else Summit(*summit[:4])


def _are_collinear(axes: Vector) -> bool:
    root = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    return bool(np.linalg.norm(root, -2) ** 2 < _COLLINEAR)


def _of_repeats(offsets: Vector, values: Vector) -> Quadratic:
    """The likelihood is unbiased and its logarithm is not, so it is the former that is averaged."""
    means = np.logaddexp.reduce(values) - math.log(n := len(values))
    return Quadratic.fit(offsets, means, (values - values.mean(axis=0)).T / math.sqrt(n * (n - 1)))
