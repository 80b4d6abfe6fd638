"""Profile likelihoods: the maximum over each of a row of parallel slices."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from sqmc_xp._warnings import warn_user
from sqmc_xp.backends import read_only
from sqmc_xp.inference.parameters import Space, Vector
from sqmc_xp.inference.surface import NoisyFunction, Search, Summit, climb, log_mean, together
from sqmc_xp.inference.tuning import Tuner, variance_within

_ROUNDS, _REPEATS = 8, 12
_MOST_STAGES = 24
_MOST_NOISE = 0.7  # in the log-likelihood, beyond which a climb stalls
_GAIN = 0.2  # in it, that is worth another climb
_WIDEST = 10.0  # times the summit's axes, within a slice
_FARTHEST = 20.0  # on the scale of a bounded parameter, where it is at its bound


@dataclass(frozen=True, eq=False)
class Profile:
    """The likelihood of one parameter, with the others at their best.

    Attributes
    ----------
    name : str
    values, log_likelihoods : ndarray
        In ascending order of the values.
    interval : tuple of float
        The values that a likelihood-ratio test at `level` accepts. An end is the parameter's bound,
        which may be infinite, if the likelihood does not fall far enough on that side.
    level : float
    """

    name: str
    values: NDArray[np.float64]
    log_likelihoods: NDArray[np.float64]
    interval: tuple[float, float]
    level: float


class Crest(NamedTuple):
    """The highest point of a slice."""

    z: Vector
    height: float
    noise: float


def crest(start: Vector, axes: Vector) -> Search[Crest]:
    """Maximise from `start` along the (p, q) `axes` alone."""
    if q := axes.shape[1]:
        search = climb(np.zeros(q), np.eye(q), _ROUNDS, widest=_WIDEST)
        try:
            offsets = next(search)
            while True:
                offsets = search.send((yield start + offsets @ axes.T))
        except StopIteration as end:
            start = start + axes @ end.value.centre
    values = yield np.tile(start, (_REPEATS, 1))
    noise = variance_within(values[:, None]) ** 0.5 if values.max() > -np.inf else 0.0
    return Crest(start, log_mean(values), noise)


def tamed(space: Space, summit: Summit) -> Vector:
    """Return the axes, with those that have grown along a flat direction cut to a useful length."""
    reach = np.where(space.is_bounded, 1, np.inf if summit.is_maximum else 1 + abs(summit.centre))
    return np.asarray(summit.axes / np.maximum(np.abs(summit.axes.T / reach).max(axis=1), 1))


def profile(tune: Tuner, summit: Summit, j: int, level: float) -> Profile:
    """Profile coordinate `j`, outwards until the likelihood is too low, and then more finely."""
    f, space = tune.evaluator, tune.evaluator.likelihood.space
    axes, limit = tamed(space, summit), float(scipy.special.ndtri((1 + level) / 2))
    tune(summit.centre, 1.5 * axes, 0.05, None)
    unit = axes[j] / np.linalg.norm(axes[j])
    step, across = axes @ unit, axes @ np.linalg.svd(unit[:, None])[0][:, 1:]
    starts = list(summit.centre + np.outer(np.linspace(-1.25, 1.25, 11) * limit, step))
    crests, ends = list[Crest](), [space.low[j], space.high[j]]
    for _ in range(_MOST_STAGES):
        crests += together(f, [crest(z, across) for z in starts])
        crests = _helped_by_neighbours(f, sorted(crests, key=lambda each: each.z[j]), j, across)
        z, heights, noises = map(np.array, zip(*crests, strict=True))
        if heights.max() == -np.inf:
            raise ValueError("no particle fits the data anywhere near this estimate")
        # A noisy crest may be far too high by chance.
        top = np.max(heights - np.minimum(noises**2 / 4, 3))
        roots = np.sqrt(2 * np.maximum(top - heights, 0))  # linear for a quadratic likelihood
        inside, starts = np.flatnonzero(roots < limit), []
        for side, (sign, edge) in enumerate(((-1, inside[0]), (1, inside[-1]))):
            farthest = (
                _FARTHEST + max(sign * summit.centre[j], 0) if space.is_bounded[j] else np.inf
            )
            if 0 <= (beyond := edge + sign) < len(z):
                share = (limit - roots[edge]) / (roots[beyond] - roots[edge])
                ends[side] = space.values(z[edge] + share * (z[beyond] - z[edge]))[j]
                is_fine = abs(z[beyond, j] - z[edge, j]) < step[j] / 50  # as at a wall
                if roots[beyond] - roots[edge] > 0.8 and not is_fine:
                    starts += list(np.linspace(z[edge], z[beyond], 5)[1:-1])
            elif sign * z[edge, j] < farthest:
                starts.append(z[edge] + 2 * (z[edge] - z[edge - sign]))
        if not starts:
            break
    else:
        tried = "from {:.4g} to {:.4g}".format(*space.values(z[[0, -1]])[:, j])
        warn_user(f"the profile was followed only {tried}, and had not settled", RuntimeWarning)
    for end, k in (("lower", inside[0]), ("upper", inside[-1] + 1)):
        if (noise := noises[max(k - 1, 0) : k + 1].max()) > _MOST_NOISE:
            warn_user(
                f"the log-likelihood has a noise of {noise:.2g} at the {end} end of the profile's "
                "interval, so the true end may lie farther out. Fit with more particles, or give "
                "the model a proposal.",
                RuntimeWarning,
            )
    values, interval = read_only(space.values(z)[:, j]), (float(ends[0]), float(ends[1]))
    return Profile(space.labels[j], values, read_only(heights), interval, level)


def _helped_by_neighbours(
    f: NoisyFunction, crests: list[Crest], j: int, across: Vector
) -> list[Crest]:
    """Climb a slice again wherever a neighbour's other parameters do plainly better in it.

    A climb can stall, or follow a lower branch of the likelihood. Either would end the interval
    too soon.
    """
    everyone = range(len(crests))
    helpers = list(everyone) if across.size else []
    for _ in everyone:  # enough for a better branch to reach them all
        if not (pairs := [(k, i) for k in helpers for i in (k - 1, k + 1) if i in everyone]):
            break
        points = np.array([crests[k].z for k, _ in pairs])
        points[:, j] = [crests[i].z[j] for _, i in pairs]
        # The lower of two estimates is seldom high by chance.
        heights = f(np.vstack([points, points])).reshape(2, -1).min(axis=0)
        starts = {
            i: z
            for (_, i), z, height in zip(pairs, points, heights, strict=True)
            if height > crests[i].height + _GAIN
        }
        found = zip(starts, together(f, [crest(z, across) for z in starts.values()]), strict=True)
        better = {i: new for i, new in found if new.height > crests[i].height + _GAIN / 2}
        crests, helpers = [better.get(i, old) for i, old in enumerate(crests)], list(better)
    return crests
