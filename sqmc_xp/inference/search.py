"""From a poor start to the neighbourhood of a maximum."""

from collections.abc import Callable

import numpy as np
import scipy

from sqmc_xp.errors import DegenerateWeightsError
from sqmc_xp.filtering.reporting import collected_warnings
from sqmc_xp.inference.parameters import Space, Vector
from sqmc_xp.inference.surface import NoisyFunction, Summit, climb, together
from sqmc_xp.inference.tuning import MANY_PARTICLES, Tuner

MOST_FOR_A_FIT = 2**13  # particles, since a fit takes hundreds of filters
_FIRST_ROUNDS, _MOST_ROUNDS = 6, 30
_WIDTHS = 2, 5, 10  # of the points around a start, in its scales
_MOST_ATTEMPTS = 4
_WIDEST_ON_A_LOG_SCALE = 10.0


def around(centre: Vector, scales: Vector, rng: np.random.Generator) -> Vector:
    """Return points near `centre` and far from it."""
    n = 16 * (2 + len(centre))
    levels = (rng.permuted(np.tile(np.arange(n), (len(centre), 1)), axis=1).T + 0.5) / n
    scores = scipy.special.ndtri(levels)
    return np.asarray(centre + np.resize(_WIDTHS, n)[:, None] * scales * scores)


def explore(tune: Tuner, start: Vector, scales: Vector) -> list[Summit]:
    """Climb a little from `start`, which comes first if it can, and from good points around it."""
    f = tune.evaluator
    rng = np.random.default_rng(f.seeds(1))

    def candidates(attempt: int) -> Vector:
        return np.vstack([start, around(start, 1.3**attempt * scales, rng)])

    with collected_warnings():
        f.likelihood.check(start)  # a fault at the start is the user's to see
    points, values = living(f, tune, candidates)
    chosen = [0] * bool(np.isfinite(values[0]))
    chosen += [k for k in far_apart(points / scales, values, 2) if k]
    return first_climbs(f, points[chosen], scales, f.likelihood.space)


def living(
    f: NoisyFunction, tune: Tuner, candidates: Callable[[int], Vector]
) -> tuple[Vector, Vector]:
    """Try candidates until some have a chance, each time with more particles if that is allowed."""
    evaluator = tune.evaluator
    for attempt in range(_MOST_ATTEMPTS):
        if attempt and tune.most_particles:
            n = evaluator.likelihood.options.n_particles
            evaluator.likelihood = evaluator.likelihood.with_particles(min(4 * n, MANY_PARTICLES))
        if (values := f(points := candidates(attempt))).max() > -np.inf:
            return points, values
    with collected_warnings():
        evaluator.likelihood.check(points[0], may_die=False)  # raises the reason
    raise DegenerateWeightsError("nearly every filter dies. Raise n_particles.", 0)


def far_apart(points: Vector, values: Vector, count: int) -> list[int]:
    """Choose the best point, and then those of the best fifth that are farthest from the chosen."""
    n_good = min(max(len(values) // 5, count), np.isfinite(values).sum())
    good, chosen = np.argsort(-values)[:n_good], [int(values.argmax())]
    while len(chosen) < min(count, n_good):
        distances = np.linalg.norm(points[good, None] - points[chosen], axis=-1).min(axis=1)
        chosen.append(int(good[distances.argmax()]))
    return chosen


def first_climbs(f: NoisyFunction, starts: Vector, scales: Vector, space: Space) -> list[Summit]:
    axes, widest = np.diag(scales), _widest(space)
    return together(f, [climb(z, axes, _FIRST_ROUNDS, widest=widest) for z in starts])


def _widest(space: Space) -> Vector:
    return np.where(space.is_bounded, _WIDEST_ON_A_LOG_SCALE, np.inf)


def highest(f: NoisyFunction, summits: list[Summit], tune: Tuner) -> Summit:
    """Go on from the first summit that none is plainly above, with less noise if need be."""
    top = max(summits, key=lambda summit: summit.height)
    slack = 0.5 + min(top.noise, 5)
    best = next(summit for summit in summits if summit.height >= top.height - slack)
    if best.is_maximum and best.noise < 0.7:
        return best

    def sharpen(centre: Vector, axes: Vector, variance: float) -> bool:
        # Far from the top a model may fit so badly that no number of particles is enough.
        return tune(centre, axes, 0.2, variance, at_most=2 * MANY_PARTICLES)

    axes = best.axes
    if best.noise > 0.7:
        sharpen(best.centre, axes * (1 if best.noise < np.inf else 1e-3), best.noise**2)
    widest = _widest(tune.evaluator.likelihood.space)
    return together(f, [climb(best.centre, axes, _MOST_ROUNDS, sharpen, widest)])[0]
