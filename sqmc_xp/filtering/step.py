"""One step of SMC or SQMC: Algorithms 1 and 2 of Gerber & Chopin (2017).

Clouds are stored in Hilbert order, so the rank that an inverse CDF gives is an index.
The same step moves a batch of filters, whose arrays have a leading axis of rows.
"""

import math
from typing import Any, NamedTuple

from sqmc_xp.backends import Array, Backend
from sqmc_xp.backends.stages import Favour
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.samplers import Sampler
from sqmc_xp.filtering.threshold import is_measured_at, measured_threshold
from sqmc_xp.qmc._hilbert import bits_per_axis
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
    families: Array | None = None
    """The labels that the particles have inherited, in a filter that is watched."""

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
    fk: Target[Any],
    sampler: Sampler,
    previous: Generation | None,
    t: int,
    families: Array | None = None,
    pinned: Array | None = None,
) -> Generation:
    """Move a cloud from ``t - 1`` to `t`, or make the first one, and hand down its `families`."""
    if previous is None:
        x_prev, selection, kernel = None, Selection(None, -math.log(sampler.n), None), fk.initial()
    else:
        x_prev, selection = select(fk, sampler, previous.cloud, t)
        kernel = fk.kernel(t, x_prev)
    x = fk.uniforms.sample(kernel, lambda k: sampler.moves(t, k))
    if pinned is not None:  # conditional SMC keeps a given state as particle 0
        x = fk.backend.xp.concat([pinned[None, :], x[1:, :]])
    log_potentials = fk.log_potential(t, x_prev, x, kernel)
    threshold = previous and previous.cloud.ess_threshold
    if sampler.ess_threshold is None and previous and (threshold is None or is_measured_at(t)):
        moved = fk.sort_coordinates(t - 1, x_prev), fk.sort_coordinates(t, x)
        threshold = measured_threshold(fk.backend, *moved)
    coordinates = fk.sort_coordinates(t, x) if sampler.sorts else None
    bits = 0 if coordinates is None else bits_per_axis(*coordinates.shape[-2:])
    x, log_weights, summary, order, families = fk.backend.kernels.weigh(
        x, log_potentials, selection.log_weights, coordinates, bits, families, selection.ancestors
    )
    return Generation(Cloud(x, log_weights, summary, threshold), selection, order, families)


def select(fk: Target[Any], sampler: Sampler, cloud: Cloud, t: int) -> tuple[Array, Selection]:
    """Choose the ancestors of step `t`, and return their states."""
    kernels, (x, log_weights, summary, _), source = fk.backend.kernels, cloud, None
    favour: Favour = log_weights, summary, None
    if fk.looks_ahead(t):
        # Pitt & Shephard (1999): favour the particles that suit y[t], then undo the favour.
        lookahead = fk.log_lookahead(t, cloud.live_particles(fk.backend))
        source = Cloud(*kernels.weigh(x, lookahead, log_weights, None, 0, None, None)[:3])
        favour = source.log_weights, source.summary, lookahead
    ancestors, x_prev, log_weights = kernels.select(
        x, log_weights, favour, sampler.threshold(cloud), sampler.n, sampler.scheme(t)
    )
    return x_prev, Selection(ancestors, log_weights, source)
