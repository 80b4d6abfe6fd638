"""Why the end of a search may be no maximum with sound standard errors."""

import itertools

import numpy as np

from sqmc_xp.inference.likelihood import Evaluator
from sqmc_xp.inference.parameters import Space, Vector
from sqmc_xp.inference.profiles import Crest, crest, tamed
from sqmc_xp.inference.surface import Search, Summit, together

_MOST_NOISE = 1.0  # in the log-likelihood; beyond it, its bias can move the maximum
_NEAR_A_BOUND = 2.0  # a standard error, on the log scale of the distance to the bound
_AGAINST_A_BOUND = 7.0  # on that scale, nearer than at the start: about a thousand times
# So many standard errors away a quadratic has dropped by 4.5, and a 95% interval ends at that drop.
_FAR, _LEAST_DROP = 3, 1.92


def diagnosed(
    f: Evaluator, summit: Summit, start: Vector, scales: Vector
) -> tuple[Summit, str | None]:
    """Return the summit, which is no longer a maximum if it lies on a ridge, and any trouble."""
    space, deviations = f.likelihood.space, np.linalg.norm(summit.axes, axis=1)
    if summit.noise > _MOST_NOISE:
        advice = "Raise n_particles, or start nearer."
        return summit, f"The log-likelihood has a noise of {summit.noise:.2g}. {advice}"
    is_loose = space.is_bounded & (deviations > _NEAR_A_BOUND)
    if not summit.is_maximum:
        # A search can end against a bound, where rounding leaves it no deviation to measure.
        is_loose |= space.log_slopes(start) - space.log_slopes(summit.centre) > _AGAINST_A_BOUND
    flattest = int((deviations / scales).argmax())
    if (is_adrift := not summit.is_maximum or is_loose.any()) or summit.may_be_a_ridge:
        (middle,), *ways = _along_longest_axis(f, summit, start if is_adrift else None, scales)
        ends = [way[-1] for way in ways]
        rises = [_level(end) - middle.height for end in ends]
        if max(rises) > -_LEAST_DROP or not summit.is_maximum:
            best = max(itertools.chain([middle], *ways), key=lambda each: each.height)
            summit = Summit(best.z, summit.axes, best.height, summit.noise)
        for end in itertools.compress(ends, np.abs(rises) < _LEAST_DROP):
            flattest = int((moves := np.abs(end.z - middle.z) / scales).argmax())
            if (is_moved := moves > min(moves.max() / 8, 1)).sum() > 1:
                return summit, _ridge(space, middle, end, is_moved)
            is_loose[flattest] = space.is_bounded[flattest]
    if is_loose.any():
        return summit, (
            f"The likelihood hardly falls from {', '.join(np.array(space.labels)[is_loose])} to a "
            "bound, so a standard error has no meaning there. Use the estimate's profile, or fix "
            "such a parameter."
        )
    if not summit.is_maximum:
        return summit, (
            f"No maximum was found; the likelihood is flattest in {space.labels[flattest]}. "
            "Check that the data determine each parameter, and give bounds or another start."
        )
    return summit, None


def _level(crest: Crest) -> float:
    """A noisy estimate of the logarithm is too low by half its variance."""
    return crest.height + min(crest.noise**2 / 2, 1)


def _along_longest_axis(
    f: Evaluator, summit: Summit, start: Vector | None, scales: Vector
) -> list[list[Crest]]:
    """Return the crest at the summit, and those on the way out to either side, and to a `start`."""
    left, lengths, _ = np.linalg.svd(summit.axes / scales[:, None])
    axes = tamed(f.likelihood.space, summit._replace(axes=scales[:, None] * left * lengths))

    def follow(step: Vector, n_steps: int) -> Search[list[Crest]]:
        z, found = summit.centre, []
        for _ in range(n_steps):  # short ones, since a ridge may turn
            found.append((yield from crest(z + step, axes[:, 1:])))
            z, step = found[-1].z, found[-1].z - z
            if summit.is_maximum and _level(found[-1]) < summit.height - _LEAST_DROP - 0.5:
                break
        return found

    ways = [follow(sign * axes[:, 0], _FAR if sign else 1) for sign in (0, -1, 1)]
    # A search may have drifted along a ridge to its far end, where just one parameter still moves.
    back = 0 if start is None else np.linalg.solve(axes, start - summit.centre)[0]
    if abs(back) > _FAR:
        ways.append(follow(back * axes[:, 0], 1))
    return together(f, ways)


def _ridge(space: Space, here: Crest, there: Crest, is_moved: Vector) -> str:
    moves = zip(space.labels, space.values(here.z), space.values(there.z), is_moved, strict=True)
    changes = [f"{label} goes from {a:.4g} to {b:.4g}" for label, a, b, moved in moves if moved]
    return (
        f"The likelihood has a ridge: its logarithm changes by only "
        f"{there.height - here.height:.2f} when {' and '.join(changes)}. The data do not "
        "determine that combination. Fix one of them, use the estimate's profile, or give them a "
        "prior in smc2."
    )
