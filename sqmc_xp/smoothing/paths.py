"""Whole paths, as a result."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from sqmc_xp.backends import Array, Backend, read_only
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.memory import require_room
from sqmc_xp.filtering.passes import Table, is_a_handful, run_pass, warn
from sqmc_xp.filtering.results import Marginals
from sqmc_xp.filtering.sequence import CloudSequence, Visitor
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.qmc._hilbert import integer_order


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Paths(Marginals):
    """Weighted paths from the joint smoothing law ``p(x_0 .. x_{T-1} | y)``.

    Attributes
    ----------
    weights : array, shape (n_paths,)
        Normalised, on the backend.
    """

    weights: Array

    @classmethod
    def of(cls, filter: Filter, paths: Array, log_weights: Array, **fields: Any) -> Self:
        """Summarise (n, T, d) paths that have normalised log-weights."""
        backend = filter.backend

        def cloud_at(_: object, t: int) -> Cloud:
            return Cloud.weighted(backend, paths[:, t, :], log_weights)

        def run(visit: Visitor, progress: bool | None) -> list[Table]:
            return run_pass(backend, cloud_at, None, range(paths.shape[1]), visit=visit)[1]

        clouds, _ = CloudSequence.record(filter, run, holds=True, size=paths.shape[0])
        weights = read_only(backend.xp.exp(log_weights))
        return cls(
            backend=backend, seed=filter.options.seed, weights=weights, _clouds=clouds, **fields
        )

    @cached_property
    def paths(self) -> Array:
        """The paths, shape (n_paths, T, d), on the backend.

        Paths that are too many for the memory budget are drawn again when first asked for.
        """
        clouds = self._clouds
        copies = 1 if clouds.is_held else 2
        n_bytes = copies * clouds.size * self.mean.size * self.backend.itemsize
        require_room(self.backend, n_bytes, f"holding {clouds.size} paths", "Lower n_paths.")
        return read_only(self.backend.xp.stack(clouds.each(lambda cloud: cloud.particles), axis=1))


def distinct_ess(backend: Backend, indices: Array, weights: Array, bound: int) -> Array:
    """Return the effective sample size, where paths through one particle count as one."""
    xp, order = backend.xp, integer_order(backend, indices, bound)
    indices, weights = xp.take(indices, order), xp.take(weights, order)
    cdf = xp.cumulative_sum(weights, include_initial=True)
    start, end = (
        xp.take(cdf, xp.searchsorted(indices, indices, side=s)) for s in ("left", "right")
    )
    return 1 / xp.sum(weights * (end - start))


def warn_if_coalesced(backend: Backend, origins: Array, weights: Array, n_particles: int) -> None:
    """Warn if the paths come down to a handful of the particles at t = 0."""
    ess = float(distinct_ess(backend, origins, weights, n_particles))
    if is_a_handful(ess, min(n_particles, origins.shape[0])):
        warn(
            f"the paths coalesce: at t=0 they amount to {ess:.1f} distinct states, so the early "
            "steps are unreliable. Use more particles or, if the transition has noise enough, "
            "sample_paths with method='exact' or 'mcmc'."
        )
