"""Whole paths, as a result."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from sqmc_xp.backends import Array, read_only
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.memory import require_room
from sqmc_xp.filtering.passes import Table, run_pass
from sqmc_xp.filtering.results import Marginals
from sqmc_xp.filtering.sequence import CloudSequence, Visitor
from sqmc_xp.filtering.setup import Filter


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
        return read_only(clouds.stacked(lambda cloud: cloud.particles, axis=1))
