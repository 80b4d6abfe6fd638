"""The continuous backward pass: section 5.2.3 of Gerber & Chopin (2017).

The backward CDF along the Hilbert curve is made continuous and strictly increasing: each
particle's weight is spread between the midpoints to its neighbours. An exact draw picks the
piece, a further uniform picks a key in it, and the path goes to the centre of that key's cell.

In one dimension the CDF is linear on each half of a piece. In more, neighbours on the curve
are far apart, and an even spread would inflate the variances by a fifth. So there the weight
is concentrated near its particle, which the paper's conditions allow.
"""

import math

from sqmc_xp.backends import Array
from sqmc_xp.backends.portable.hilbert import cells_of_keys
from sqmc_xp.errors import ModelError
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.qmc._hilbert import bits_per_axis
from sqmc_xp.smoothing.sampling.front import Front
from sqmc_xp.targets.calls import is_scrutinising

_MOST_DIMENSIONS = 10  # beyond this, the cells that a one-word key can name are too coarse


def require_continuous(filter: Filter) -> None:
    """Refuse a model for which the points between particles may have no meaning."""
    if not filter.fk.sorts_by_state or filter.fk.dim > _MOST_DIMENSIONS:
        raise ValueError(
            f"method='continuous' needs the default sort, without sort_coordinates, and at most "
            f"{_MOST_DIMENSIONS} dimensions. Use method='exact'."
        )


def key_bits(n: int, d: int) -> int:
    """Return the length of the keys. They are finer than the filter's, as states go to cells."""
    return min(n.bit_length() + 8 + 4 * d, 62 // d * d)


def between_particles(filter: Filter, particles: Array, front: Front, t: int, u: Array) -> Front:
    """Move each path from its particle to a point nearby on the curve."""
    backend, xp, kernels = filter.backend, filter.backend.xp, filter.backend.kernels
    n, d = particles.shape
    bits, standardiser = bits_per_axis(n, d, key_bits(n, d)), kernels.standardiser(particles)
    keys = kernels.hilbert_keys(particles, standardiser, bits)[0, :]
    own = xp.take(keys, front.indices)
    before = xp.take(keys, xp.where(front.indices > 0, front.indices - 1, 0))
    after = xp.take(keys, xp.where(front.indices < n - 1, front.indices + 1, n - 1))
    reach = backend.real(xp.where(u < 0.5, before, after) - own) / 2
    offset = reach * xp.abs(2 * u - 1) ** (n ** (1 - 1 / d))
    cells = cells_of_keys(own + xp.astype(xp.round(offset), xp.int64), d, bits)
    centres = backend.real(cells) + 0.5
    x = standardiser[0, :] + standardiser[1, :] * xp.log(centres / (2.0**bits - centres))
    log_weights = xp.where(_is_possible(filter, t, x), front.cloud.log_weights, math.nan)
    return front._replace(cloud=Cloud.weighted(backend, x, log_weights))


def _is_possible(filter: Filter, t: int, x: Array) -> Array:
    fk = filter.fk
    law = fk.prior() if t == 0 else fk.transition(t, x)
    # A potential that depends on x_prev is checked by the next draw.
    log_potential = 0.0 * x[:, 0] if fk.couples_states and t > 0 else fk.log_coupling(t, None, x)
    possible = log_potential > -math.inf
    if not law.result._may_have_full_support() or (
        is_scrutinising() and not fk.backend.xp.all(possible)
    ):
        raise ModelError(
            f"method='continuous' needs continuous states that may take any value, but at t={t} "
            f"{type(fk.model).__name__} rules some out. Use method='exact'."
        )
    return possible
