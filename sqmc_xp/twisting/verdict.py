"""Whether a twist can be trusted.

A twist can lock onto one mode of the posterior, and then its weights look perfect. So a plain
filter is run too, and notes which of its paths stray from where the twisted ones go. Its estimate
of those paths' likelihood is unbiased, so by Markov's inequality it is seldom large by chance.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from sqmc_xp.backends import Array, to_numpy
from sqmc_xp.filtering.rows import stretches
from sqmc_xp.filtering.samplers import Sampler
from sqmc_xp.filtering.step import Generation
from sqmc_xp.twisting.pilot import Host

_DEVIATIONS = 6.0  # of the twisted cloud, in any whitened coordinate, at which a state has strayed
_MOST_MISSED = 0.02  # of the likelihood
_MOST_EXCESS = 8.0  # of the plain filter's log-likelihood, which chance gives once in 3,000 times
_FAR_TOO_LOW = 3.0
_LONG = 10  # steps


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
    backend = plain.backend
    xp, dtype = backend.xp, backend.dtype_name
    centre, whitener = (backend.upload(a.astype(dtype)) for a in _region(states, dtype))
    n_strays: Any = None
    last: Any = None

    def note_strays(t: int, generation: Generation) -> list[Array]:
        nonlocal n_strays, last
        z = whitener[t, ...] @ (generation.cloud.particles.mT - centre[t, ...])
        is_far = xp.any(xp.abs(z) > _DEVIATIONS, axis=-2)
        before = backend.kernels.gather(n_strays, generation.parents(backend)) if t else 0
        n_strays, last = before + xp.astype(is_far, backend.dtype), generation
        return _term(t, generation)

    total = _total(stretches(plain, samplers[0], note_strays, tick))
    weights, n_strays = to_numpy(xp.stack([last.cloud.weights, n_strays]))
    share = np.sum(weights * (n_strays > 0), axis=-1)
    # A filter that an outlier has defeated gives no evidence by its level. But its paths all stray
    # alike, so if some stray far longer than others, they are in another mode.
    longest = np.where(weights > 0, n_strays, 0).max(axis=-1, keepdims=True)
    sides = (n_strays > _LONG) & (n_strays > longest * 0.75), n_strays < longest / 4
    is_split = np.all([np.sum(weights * side, axis=-1) > 1e-3 for side in sides], axis=0)
    excess = total - _total(stretches(twisted, samplers[1], _term, tick))
    misses = (excess > _MOST_EXCESS) | (excess + np.log(share) > np.log(_MOST_MISSED))
    fails = excess < -_FAR_TOO_LOW
    return Verdict(misses | (fails & is_split), fails)


def _region(states: Host, dtype: str) -> tuple[Host, Host]:
    """Return the centre of each step's (d, n) states, and a matrix that whitens them."""
    states = np.where(np.abs(states) < 1e30, states, 0)
    centre, eps = states.mean(axis=-1, keepdims=True), np.finfo(dtype).eps
    # The floors keep rounding from making a known constant, or a known sum, stray.
    scale = states.std(axis=-1, keepdims=True) + eps**0.7 * np.abs(centre) + 1e-30
    unit = (states - centre) / scale
    correlation = unit @ unit.mT / states.shape[-1] + 1e-4 * np.eye(states.shape[-2])
    return centre, np.linalg.inv(np.linalg.cholesky(correlation)) / scale.mT


def _term(t: int, generation: Generation) -> list[Array]:
    return [generation.cloud.summary[..., 0]]


def _total(terms: Iterable[Host]) -> Host:
    """Return a filter's log-likelihood for each row, or -inf if it dies."""
    total = sum(table.sum(axis=(0, 1)) for table in terms)
    return np.where(np.isnan(total), -np.inf, total)
