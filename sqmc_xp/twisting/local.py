"""A twist that follows the parameters.

Any twist is unbiased at all parameters, but its weights grow rough away from where it was learnt.
With its first derivatives it stays nearly as good as a point's own over most of a posterior.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sqmc_xp.twisting.pilot import Host
from sqmc_xp.twisting.target import Twist

_NEAR = 1.5  # standard errors
_MOST_GROWTH = 3.0  # of those errors, since the slopes were taken
_MARGIN = 1.3  # over the root of p, for the radius that holds 97% or so of a Gaussian posterior


def errors_apart(point: Host, centre: Host, axes: Host) -> float:
    """Return the distance of `point` from `centre`, whose `axes` span a standard error."""
    return float(np.linalg.norm(np.linalg.pinv(axes) @ (centre - point)))


class LocalTwist(NamedTuple):
    """The twist of one series, as a linear function of a vector of parameters."""

    base: Twist
    centre: Host
    slopes: Sequence[Host] = ()
    """For each array of the twist, its (p, size) changes along the axes."""
    whitener: Host = np.zeros(0)
    """The inverse of those axes."""

    def moved(self, centre: Host, axes: Host, refitted: Sequence[Any]) -> "LocalTwist":
        """Take the twists that were `refitted` from this one, at `centre` and the `axes`' ends."""
        if any(twist is None for twist in refitted):
            return self
        tables = [np.reshape(arrays, (len(refitted), -1)) for arrays in zip(*refitted, strict=True)]
        base = self.base
        if not np.array_equal(centre, self.centre):  # a fit is not widened, as this twist was
            k, narrower = base.root.shape[-1], refitted[0].log_det - self.at(centre).log_det
            base = refitted[0].widened(np.exp(max(-narrower[:, -1].mean() / k, 0)))
        whitener: Any = np.linalg.pinv(axes)
        return LocalTwist(base, centre, [a[1:] - a[0] for a in tables], whitener)

    def suits(self, centre: Host, axes: Host) -> bool:
        """Tell whether the slopes hold around `centre`."""
        growth = float(np.linalg.norm(self.whitener @ axes, 2))
        return errors_apart(self.centre, centre, axes) < _NEAR and growth < _MOST_GROWTH

    def at(self, z: Host) -> Twist:
        """Far out a straight line is off centre, and a narrow twist then misses the states.

        PMMH would lose that tail of the posterior. So the line ends, and by its end the noise is
        no narrower than at the centre.
        """
        if not self.slopes:
            return self.base
        offset = self.whitener @ (z - self.centre)
        distance, end = np.linalg.norm(offset), len(z) ** 0.5 + _MARGIN
        offset /= max(distance / end, 1)
        # Not by BLAS, whose rounding depends on a worker's number of threads.
        changes = (np.einsum("p,pi->i", offset, slope) for slope in self.slopes)
        twist = Twist._make(a + b.reshape(a.shape) for a, b in zip(self.base, changes, strict=True))
        # The root's diagonal moves on the log scale, to stay positive and to match `log_det`.
        logs = twist.log_det.copy()
        logs[:, 1:] -= twist.log_det[:, :-1]
        np.einsum("tii->ti", twist.root)[...] = np.exp(logs)
        narrowing = (self.base.log_det - twist.log_det)[:, -1] / logs.shape[1]
        undone = np.interp(distance, [_NEAR, end], [0, 1]) * np.maximum(narrowing, 0)
        return twist.widened(np.exp(undone))
