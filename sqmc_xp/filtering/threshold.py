"""SQMC's default threshold for resampling, which follows how fast the state moves.

Each resampling adds a little noise, and a state that moves slowly piles that up. The Hilbert
sort keeps the noise small only in few dimensions. So a state that moves fast is resampled at
every step, as in the paper, and a slow one no more often than under SMC. The constants are
checked by ``python -m benchmarks.resampling``.
"""

import math

from sqmc_xp.backends import Array, Backend

_STEPS_PER_MEASUREMENT = 32
_MOST_MEASURED = 2**11  # particles, or up to twice as many
_FAST = 0.05  # for each coordinate: a step's variance over the cloud's
_LEAST, _LEAST_ON_A_LINE = 0.5, 0.99


def is_measured_at(t: int) -> bool:
    """Measure seldom, but more often at the start, while the cloud is still shrinking."""
    return t % _STEPS_PER_MEASUREMENT == 0 or t in (4, 16)


def measured_threshold(backend: Backend, before: Array, after: Array) -> Array:
    """Return the threshold for particles whose (N, k) sorted coordinates have just moved so."""
    xp, k = backend.xp, after.shape[-1]
    some = slice(None, None, max(after.shape[-2] // _MOST_MEASURED, 1))
    before, after = before[..., some, :], after[..., some, :]
    both = xp.concat([(after - before).mT, after.mT], axis=-2)
    # Measured from one of the particles, a known constant has a variance of exactly zero.
    gaps = both - both[..., :1]
    sums = xp.sum(gaps, axis=-1)
    variances = xp.vecdot(gaps, gaps) - sums * sums / gaps.shape[-1]  # times the particles
    step, spread = variances[..., :k], variances[..., k:]
    ratios = xp.where(spread > 0, step / spread, math.inf)
    slowest = xp.min(ratios, axis=-1, keepdims=after.ndim > 2)
    least = _LEAST_ON_A_LINE if k == 1 else _LEAST
    return least + (1 - least) / (k * _FAST) * slowest
