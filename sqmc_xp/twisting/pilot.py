"""Small runs that bring their points to the host, where a twist is fitted and judged.

Their size follows from the state's dimension, whatever the number of particles that is asked for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array
from sqmc_xp.filtering.rows import stretches
from sqmc_xp.filtering.samplers import Sampler
from sqmc_xp.twisting.target import Twist, TwistedKernel, TwistedTarget

Host = NDArray[np.float64]


class Points(NamedTuple):
    """The n particles of each step, as columns. The leading axes are time and a batch's rows."""

    inputs: Host
    """(T, ..., d + k, n): the states before, which are zero at the first step, and the scores."""
    states: Host
    log_potentials: Host
    log_ratios: Host
    """(T, ..., n), of the scores' own law to their twisted one."""


class _Recorder(TwistedTarget):
    """Keeps the last step's points. Unless it `filters`, it only replaces impossible particles."""

    def __init__(self, fk: Any, twist: Twist, filters: bool) -> None:
        super().__init__(fk, twist)
        self._filters = filters

    def log_potential(self, t: int, x_prev: Array | None, x: Array, source: TwistedKernel) -> Array:
        xp, own = self.backend.xp, self.fk.log_potential(t, x_prev, x, source.law)
        parts = [(xp.zeros_like(x) if x_prev is None else x_prev).mT, source.scores]
        if spare := self.twist.root.shape[-1] - source.scores.shape[-2]:
            parts.append(self.backend.full((*x.shape[:-2], spare, x.shape[-2]), 0.0))
        parts += x.mT, own[..., None, :], source.log_ratio[..., None, :]
        self.points = xp.concat(parts, axis=-2)
        return own + source.log_ratio if self._filters else xp.where(own > -np.inf, 0.0, own)

    def looks_ahead(self, t: int) -> bool:
        return self._filters


def collect(
    fk: Any, twist: Twist, sampler: Sampler, *, filters: bool, tick: Callable[[int], Any]
) -> Points:
    """Run the twisted chain, or with `filters` the twisted filter. A run that dies gives NaN."""
    target, d = _Recorder(fk, twist, filters), fk.dim
    table = np.concatenate([*stretches(target, sampler, lambda *_: [target.points], tick)])[:, 0]
    return Points(
        table[..., : -d - 2, :], table[..., -d - 2 : -2, :], table[..., -2, :], table[..., -1, :]
    )


def roughness(points: Points, twist: Twist) -> Host:
    """Return the sum over the steps of ``log(n / ESS)``, for the weights that each step adds.

    It is about the variance of the log-likelihood, times the particles, under plain Monte Carlo.
    """
    x_prev = points.inputs[1:, ..., : points.states.shape[-2], :]
    logs = points.log_potentials + points.log_ratios
    logs[:-1] += lookahead(twist, slice(1, None), points.states[:-1])
    logs[1:] -= lookahead(twist, slice(1, None), x_prev)
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
    total = np.log1p(weights.var(axis=-1) / weights.mean(axis=-1) ** 2).sum(axis=0)
    return np.where(np.isfinite(total), total, np.inf)


def lower_bound(points: Points) -> Host:
    """Return the mean log-weight of a path, which by Jensen's inequality is below the likelihood's.

    Unlike the `roughness`, it tells a bad twist from a far worse one.
    """
    logs = points.log_potentials + points.log_ratios
    is_live = logs != -np.inf
    total = (np.where(is_live, logs, 0).sum(axis=-1) / is_live.sum(axis=-1)).sum(axis=0)
    return np.where(np.isfinite(total), total, -np.inf)


def lookahead(twist: Twist, times: int | slice, x: Host) -> Host:
    s = x - twist.centre[times]
    return np.asarray((s * (twist.slope[times] - twist.curvature[times] @ s / 2)).sum(axis=-2))
