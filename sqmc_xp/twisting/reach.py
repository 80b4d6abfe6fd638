"""Whether a twist can take the noise as far as the data need.

A law that is not Gaussian takes a score through a uniform, which rounding stops short of 0 and 1.
Beyond that all scores give one state, and the weights look flat although the answer is wrong.
"""

from contextlib import suppress
from statistics import NormalDist
from typing import Any

import numpy as np

from sqmc_xp.backends import activated, to_numpy
from sqmc_xp.distributions.base import extreme_uniforms
from sqmc_xp.errors import SqmcError
from sqmc_xp.filtering.reporting import warn
from sqmc_xp.twisting.target import Twist

_DEVIATIONS = 2.0  # of a twisted score, that must be within reach


def warn_if_out_of_reach(fk: Any, twist: Twist | None) -> None:
    """Warn if a twisted score passes the limit, in a law that stops there."""
    if twist is None:
        return
    dtype = fk.backend.dtype_name
    limits = map(NormalDist().inv_cdf, extreme_uniforms(float(np.finfo(dtype).eps)))
    spread = _DEVIATIONS * np.linalg.norm(twist.root, axis=-1)
    for limit in limits:
        for t, j in np.argwhere(np.sign(limit) * twist.shift[..., 0] + spread > abs(limit)):
            if _stops(fk.unguided(), int(t), j, limit):
                advice = "Use float64, or give" if dtype == "float32" else "Give"
                warn(
                    f"at t={t} the data need a shock so far in the tail of its law that {dtype} "
                    "cannot draw it, so the answer there is unreliable and the likelihood too "
                    f"low. {advice} the state's noise a larger scale or heavier tails."
                )
                return


def _stops(fk: Any, t: int, j: int, limit: float) -> bool:
    """Tell whether two values of score `j` beyond the `limit` give the same state."""
    with activated(fk.backend), suppress(SqmcError):  # the first state may not suit step t
        x = fk.median(law := fk.initial())
        if t:
            fk.median(law := fk.kernel(t, x))  # which counts its scores
        scores = np.outer([1.1 * limit, 1.2 * limit], np.arange(fk.uniforms.last) == j)
        near, far = (to_numpy(law.from_scores(fk.backend.real(z))) for z in scores[:, None])
        return bool(scores.any() and (near == far).all())
    return False
