"""A tail of the posterior where the likelihood is far noisier than in its bulk.

The chains seldom enter such a region, and all avoid it alike, so R-hat does not show the loss.
It is common: a filter does ever worse as the variance of the observations' noise goes to zero.
"""

from typing import NamedTuple

import numpy as np

from sqmc_xp._warnings import warn_user
from sqmc_xp.inference.likelihood import Evaluator
from sqmc_xp.inference.parameters import Vector
from sqmc_xp.inference.tuning import Tuner

_LEVELS = np.linspace(0.002, 0.02, 8)  # of the draws that stand for a tail
_N_TYPICAL, _N_REPEATS = 24, 4
# Variances of the log-likelihood. They are low, since the draws end where the noise begins.
_GOAL, _NOISY, _HARMFUL = 0.25, 0.4, 1.5
_MOST_COUNTED = 4.0  # of one draw's variance, which should not decide for all
_OVER_THE_BULK = 4  # times the variance there. Even noise slows the chains, but hides nothing.


class _Tail(NamedTuple):
    name: str
    points: Vector
    variance: float


def quieten_tails(tuner: Tuner, z: Vector, at_most: int) -> bool:
    """Spend more on the likelihood if a tail of the (n, p) draws needs it, and tell if so."""
    before = tuner.evaluator.likelihood
    if len(z) and (tail := _noisy_tail(tuner.evaluator, z, _NOISY)):
        tuner.variance = tail.variance
        tuner.spend_more(tail.points, _GOAL, at_most)
    return tuner.evaluator.likelihood is not before


def warn_of_lost_tail(f: Evaluator, z: Vector) -> None:
    if tail := _noisy_tail(f, z, _HARMFUL):
        warn_user(
            f"the log-likelihood has a variance of {tail.variance:.2g} or more at the {tail.name}, "
            "so the chains may miss some of that tail. Raise n_particles, give the model a "
            "proposal, or use a prior that rules such values out.",
            RuntimeWarning,
        )


def _noisy_tail(f: Evaluator, z: Vector, limit: float) -> _Tail | None:
    """Return the noisiest end of any coordinate, if its variance is above the `limit`."""
    (n, p), ranks, places = z.shape, np.argsort(z, axis=0), (_LEVELS * len(z)).astype(int)
    ends = z[np.hstack([ranks[places], ranks[-1 - places]]).T]  # (2p, levels, p)
    typical = z[np.arange(_N_TYPICAL) * n // _N_TYPICAL]
    bulk, rest = np.split(_variances(f, np.vstack([typical, *ends])), [_N_TYPICAL])
    variances = np.minimum(rest, _MOST_COUNTED).reshape(2 * p, -1).mean(axis=1)
    if variances[k := int(variances.argmax())] < max(limit, _OVER_THE_BULK * np.median(bulk)):
        return None
    name = f"{'lowest' if k < p else 'highest'} draws of {f.likelihood.space.labels[k % p]}"
    return _Tail(name, ends[k], float(variances[k]))


def _variances(f: Evaluator, points: Vector) -> Vector:
    living = np.ma.masked_invalid(f(np.tile(points, (_N_REPEATS, 1))).reshape(_N_REPEATS, -1))
    # A filter that lives with the chance a is as noisy as one whose log has the variance -log(a).
    by_dying = -np.log(np.maximum(living.count(axis=0) / _N_REPEATS, 1e-9))
    return np.asarray(living.var(axis=0, ddof=1).filled(0) + by_dying)
