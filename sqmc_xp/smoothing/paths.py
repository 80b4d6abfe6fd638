"""Whole paths, as a result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from sqmc_xp.backends import Array, activated, read_only
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.memory import require_room
from sqmc_xp.filtering.results import Marginals
from sqmc_xp.filtering.sequence import CloudSequence
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.qmc._streams import Seed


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
    def of(
        cls, filter: Filter, paths: Array, log_weights: Array | None = None, **fields: Any
    ) -> Self:
        """Summarise (n, T, d) paths, whose log-weights are normalised, and by default equal."""
        backend, (n, n_steps, _) = filter.backend, paths.shape
        if log_weights is None:
            log_weights = backend.full(n, -math.log(n))

        def cloud_at(t: int) -> Cloud:
            return Cloud.weighted(backend, paths[:, t, :], log_weights)

        clouds = CloudSequence.of(backend, filter.labels, n_steps, cloud_at)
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


def pooled_paths(filter: Filter, parts: Sequence[Array], n: int, seed: Seed) -> Paths:
    """Take `n` paths from the (m, T, d) `parts` in turn, so that the first are a fair sample."""
    with activated(backend := filter.backend):
        every = backend.xp.reshape(backend.xp.stack(parts, axis=1), (-1, *parts[0].shape[1:]))
        return replace(Paths.of(filter, every[:n, ...]), seed=seed)
