"""One step of SMC or SQMC: Algorithms 1 and 2 of Gerber & Chopin (2017).

Clouds are stored in Hilbert order, so the rank that an inverse CDF gives is an index.
"""

import math
from typing import Any, NamedTuple

from sqmc_xp.backends import Array, Backend
from sqmc_xp.filtering.cloud import Cloud, hilbert_sorted
from sqmc_xp.filtering.samplers import Sampler
from sqmc_xp.targets.target import Target


class Selection(NamedTuple):
    """The outcome of resampling."""

    ancestors: Array
    log_weights: Array | float
    """What the selected particles weigh before the new potential."""
    source: Cloud | None
    """The cloud that was resampled, with any look-ahead in its weights."""


class Generation(NamedTuple):
    """A filter's state after one step. Only the cloud is needed to carry on."""

    cloud: Cloud
    selection: Selection | None = None
    order: Array | None = None

    @property
    def summaries(self) -> tuple[Array, Array]:
        source = self.selection and self.selection.source
        return self.cloud.summary, (source or self.cloud).summary

    def parents(self, backend: Backend) -> Array:
        """Return each particle's index in the cloud before."""
        assert self.selection is not None
        ancestors = self.selection.ancestors
        return ancestors if self.order is None else backend.kernels.gather(ancestors, self.order)


def step(
    fk: Target[Any], sampler: Sampler, previous: Generation | None, t: int, pinned: Array = None
) -> Generation:
    """Move a cloud from ``t - 1`` to `t`, or make the first one."""
    if previous is None:
        selection = Selection(None, -math.log(sampler.n), None)
        x_prev, kernel = None, fk.initial()
    else:
        selection = select(fk, sampler, previous.cloud, t)
        x_prev = fk.backend.kernels.gather(previous.cloud.particles, selection.ancestors)
        kernel = fk.kernel(t, x_prev)
    x = kernel.ppf(sampler.moves(t))
    if pinned is not None:  # conditional SMC keeps a given state as particle 0
        x = fk.backend.xp.concat([pinned[None, :], x[1:, :]])
    log_weights = selection.log_weights + fk.log_potential(t, x_prev, x, kernel)
    if not sampler.sorts:
        return Generation(Cloud.weighted(fk.backend, x, log_weights), selection)
    cloud, order = hilbert_sorted(fk.backend, x, log_weights, fk.sort_coordinates(t, x))
    return Generation(cloud, selection, order)


def select(fk: Target[Any], sampler: Sampler, cloud: Cloud, t: int) -> Selection:
    """Choose the ancestors of step `t`, with weights that keep the likelihood unbiased."""
    backend, log_weights = fk.backend, -math.log(sampler.n)
    if fk.looks_ahead(t):
        # Pitt & Shephard (1999): favour the particles that suit y[t], then undo the favour.
        lookahead = fk.log_lookahead(t, cloud.live_particles(backend))
        source = Cloud.weighted(backend, cloud.particles, cloud.log_weights + lookahead)
        ancestors = sampler.ancestors(t, source.weights)
        log_weights = log_weights + source.log_total - backend.kernels.gather(lookahead, ancestors)
    else:
        source, ancestors = cloud, sampler.ancestors(t, cloud.weights)
    if sampler.ess_threshold < 1:
        # Both outcomes are computed, since an `if` would wait for the device.
        keep = source.ess >= sampler.ess_threshold * sampler.n
        ancestors = backend.xp.where(keep, cloud.live_indices(backend), ancestors)
        log_weights = backend.xp.where(keep, cloud.log_weights, log_weights)
    return Selection(ancestors, log_weights, None if source is cloud else source)
