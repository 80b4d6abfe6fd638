"""What every method of drawing paths backwards works with."""

import math
from typing import NamedTuple

from sqmc_xp.backends import Array
from sqmc_xp.errors import ModelError
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.step import Generation
from sqmc_xp.smoothing.backward import BackwardKernel
from sqmc_xp.smoothing.sampling.points import PathPoints
from sqmc_xp.targets.calls import is_scrutinising


class Front(NamedTuple):
    """Where the paths stand at one step."""

    states: Cloud
    indices: Array
    """Into `filtered`, so after SQMC also ranks in Hilbert order."""
    filtered: Cloud

    @property
    def summaries(self) -> tuple[Array, ...]:
        return self.states.summaries


class StepBack(NamedTuple):
    """The task of taking the paths from `later` back into `cloud`, the filter's at step `t`.

    A method returns an index for each path, or -1 where it has failed.
    """

    filter: Filter
    points: PathPoints
    t: int
    cloud: Cloud
    later: Front

    def kernel(self) -> BackwardKernel:
        return BackwardKernel(self.filter.fk, self.cloud, self.t + 1)

    def parents(self) -> Array:
        """Return the ancestor of each path's later state, by repeating the filter's step."""
        backend = self.filter.backend
        again = self.filter.step(Generation(self.cloud), self.t + 1)
        is_same = again.cloud.log_total == self.later.filtered.log_total
        if is_scrutinising() and not is_same:
            raise ModelError(
                f"repeating t={self.t + 1} gave another likelihood, so the model's methods are "
                "not pure. Remove their random numbers and any outside state that changes."
            )
        parents = backend.kernels.gather(again.parents(backend), self.later.indices)
        return backend.xp.where(is_same, parents, -1)


def front_at(filter: Filter, cloud: Cloud, indices: Array) -> Front:
    """Place the paths on these particles."""
    backend, xp = filter.backend, filter.backend.xp
    # A failed draw poisons the summary, where the next check finds it.
    log_weights = xp.where(indices < 0, math.nan, backend.full(indices.shape[0], 0.0))
    indices = xp.where(indices < 0, 0, indices)
    states = backend.kernels.gather(cloud.particles, indices)
    return Front(Cloud.weighted(backend, states, log_weights), indices, cloud)
