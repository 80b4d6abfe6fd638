"""Whether a twist can be trusted.

A twist can lock onto one mode of the posterior, and then its weights look perfect. So a plain
filter is run too, and notes which of its paths stray from where the twisted ones go. Its estimate
of those paths' likelihood is unbiased, so by Markov's inequality it is seldom large by chance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sqmc_xp.backends import Array, to_numpy
from sqmc_xp.backends.arrays import sum_last_axis
from sqmc_xp.filtering.passes import STEPS_PER_CHECK
from sqmc_xp.filtering.samplers import Sampler
from sqmc_xp.filtering.step import Generation, step
from sqmc_xp.twisting.pilot import Host

_DEVIATIONS = 6.0  # beyond the typical radius of the twisted cloud, from which a state has strayed
_MOST_MISSED = 0.02  # of the likelihood
_MOST_EXCESS = 8.0  # of the plain filter's log-likelihood, which chance gives once in 3,000 times
_FAR_TOO_LOW = 3.0


class Verdict(NamedTuple):
    """For each row."""

    twist_misses: Any
    plain_fails: Any
    """Whether the plain filter's estimate is far below the twisted one."""


def compare(
    plain: Any,
    twisted: Any,
    states: Host,
    samplers: tuple[Sampler, Sampler],
    tick: Callable[[int], Any],
) -> Verdict:
    """Judge the `twisted` target, whose pilot had these `states`."""
    backend, d = plain.backend, plain.dim
    xp, centre, whitener = (
        backend.xp,
        *(
            backend.upload(a.astype(backend.dtype_name))
            for a in _region(states, backend.dtype_name)
        ),
    )
    strayed = None

    def note_strays(t: int, generation: Generation) -> None:
        nonlocal strayed
        z = whitener[t, ...] @ (generation.cloud.particles.mT - centre[t, ...])
        is_far = xp.astype(sum_last_axis((z * z).mT) > (d**0.5 + _DEVIATIONS) ** 2, backend.dtype)
        strayed = (
            xp.maximum(is_far, backend.kernels.gather(strayed, generation.parents(backend)))
            if t
            else is_far
        )

    total, last = _log_likelihood(plain, samplers[0], note_strays, tick)
    share = to_numpy(xp.sum(last.cloud.weights * strayed, axis=-1))
    excess = total - _log_likelihood(twisted, samplers[1], lambda t, generation: None, tick)[0]
    misses = (excess > _MOST_EXCESS) | (excess + np.log(share) > np.log(_MOST_MISSED))
    return Verdict(misses, excess < -_FAR_TOO_LOW)


def _region(states: Host, dtype: str) -> tuple[Host, Host]:
    """Return the centre of each step's (d, n) states, and a matrix that whitens them."""
    states = np.where(np.abs(states) < 1e30, states, 0)
    centre, eps = states.mean(axis=-1, keepdims=True), np.finfo(dtype).eps
    # The floors keep rounding from making a known constant, or a known sum, stray.
    scale = states.std(axis=-1, keepdims=True) + eps**0.7 * np.abs(centre) + 1e-30
    unit = (states - centre) / scale
    correlation = unit @ unit.mT / states.shape[-1] + 1e-4 * np.eye(states.shape[-2])
    return centre, np.linalg.inv(np.linalg.cholesky(correlation)) / scale.mT


def _log_likelihood(
    fk: Any, sampler: Sampler, visit: Callable[[int, Generation], None], tick: Callable[[int], Any]
) -> tuple[Host, Any]:
    """Return a filter's estimate for each row, or -inf if it dies, and its last generation."""
    generation, total = None, 0.0
    for start in range(0, fk.n_steps, STEPS_PER_CHECK):
        queued: list[Array] = []
        for t in range(start, min(start + STEPS_PER_CHECK, fk.n_steps)):
            visit(t, generation := step(fk, sampler, generation, t))
            queued.append(generation.cloud.summary[..., 0])
        total = total + to_numpy(fk.backend.xp.stack(queued)).sum(axis=0, dtype=float)
        tick(len(queued))
    fk.require_agreement()
    return np.where(np.isnan(total), -np.inf, total), generation
