"""Forward smoothing: section 4 of Gerber & Chopin (2017)."""

import copy
from typing import Any, NamedTuple, Unpack

from sqmc_xp.backends import Array, activated
from sqmc_xp.filtering.cloud import hilbert_sorted
from sqmc_xp.filtering.memory import require_room
from sqmc_xp.filtering.options import FilterOptions, Options
from sqmc_xp.filtering.passes import run_pass
from sqmc_xp.filtering.reporting import AFTER_SMOOTHING, warn_if_degenerate
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.step import Generation, step
from sqmc_xp.filtering.watch import Watch
from sqmc_xp.models.base import FeynmanKac, StateSpaceModel
from sqmc_xp.smoothing.ancestry import distinct_ess
from sqmc_xp.smoothing.paths import Paths

MOST_COORDINATES = 4096
"""The limit on d * T. The work grows as its square, and the paths have long coalesced."""


class _Trajectories(NamedTuple):
    generation: Generation
    z: Array
    """(N, (t + 1) d)"""
    origins: Array

    @property
    def summaries(self) -> tuple[Array, ...]:
        return self.generation.summaries


def smooth_forward(
    model: StateSpaceModel | FeynmanKac,
    y: Any = None,
    *,
    progress: bool | None = None,
    **options: Unpack[FilterOptions],
) -> Paths:
    """Carry whole trajectories through the filter, and sort on them, in O(T^2 N d).

    It needs no transition density, but the trajectories coalesce. ``d * T`` may be at most
    4,096.

    Parameters
    ----------
    model, y, progress, **options
        As in `particle_filter`.

    Returns
    -------
    Paths
        One for each particle, with unequal weights.

    References
    ----------
    Gerber & Chopin (2017), section 4.
    """
    filter = Filter.prepare(model, y, Options.for_one_pass(options))
    backend, fk, n = filter.backend, filter.fk, filter.sampler.n
    gather = backend.kernels.gather
    if (length := fk.dim * fk.n_steps) > MOST_COORDINATES:
        raise ValueError(
            f"smooth_forward takes d * T up to {MOST_COORDINATES}, got {fk.dim} * {fk.n_steps}. "
            "Use particle_filter and sample_paths."
        )
    require_room(backend, 5 * n * length * backend.itemsize, "smooth_forward", "Lower n_particles.")
    unsorted = copy.copy(filter.sampler)
    unsorted.sorts = False
    watch = Watch(filter)

    def advance(before: _Trajectories | None, t: int) -> _Trajectories:
        previous = before and before.generation
        generation = step(fk, unsorted, previous, t, watch.labels(previous))
        cloud = generation.cloud
        z, origins = cloud.particles, backend.arange(n)
        if before is not None:
            parents = generation.parents(backend)
            z = backend.xp.concat([gather(before.z, parents).T, z.T]).T
            origins = gather(before.origins, parents)
        if not filter.sampler.sorts:
            return _Trajectories(generation, z, origins)
        ordered, order = hilbert_sorted(backend, cloud.particles, cloud.log_weights, z)
        generation = generation._replace(
            cloud=ordered._replace(ess_threshold=cloud.ess_threshold),
            order=order,
            families=None if before is None else gather(generation.families, order),
        )
        return _Trajectories(generation, gather(z, order), gather(origins, order))

    last, tables = run_pass(
        backend, advance, None, range(fk.n_steps), watch=watch, progress=progress
    )
    with activated(backend):
        paths = backend.xp.reshape(last.z, (n, fk.n_steps, fk.dim))
        result = Paths.of(filter, paths, last.generation.cloud.log_weights)
        # Lines only merge on their way back, so they are fewest at the first step.
        tables[0][0, 1] = float(distinct_ess(backend, last.origins, result.weights, n))
    warn_if_degenerate(tables, n, watch.collapses, advice=AFTER_SMOOTHING)
    return result
