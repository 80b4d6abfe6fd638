"""What every method of drawing paths backwards works with."""

from typing import NamedTuple

from sqmc_xp.backends import Array
from sqmc_xp.errors import ModelError
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.step import Generation
from sqmc_xp.smoothing.backward import BackwardKernel
from sqmc_xp.smoothing.sampling.points import PathPoints
from sqmc_xp.targets.calls import is_scrutinising


class Origin(NamedTuple):
    """The filter's own cloud at one step, and the order that it was put in, if sorted again."""

    cloud: Cloud
    order: Array | None


class Front(NamedTuple):
    """Where the paths stand at one step."""

    cloud: Cloud
    """Their states."""
    indices: Array
    """Into the filter's cloud, so after SQMC also ranks in Hilbert order."""
    origin: Origin
    distinct: Array
    """(1,): the effective number of particles that the first paths, a fair sample, go through."""

    @property
    def summaries(self) -> tuple[Array, ...]:
        return self.cloud.summary, self.distinct


class StepBack(NamedTuple):
    """The task of taking the paths from `later` back into `cloud`, the filter's at step `t`.

    A method returns an index for each path, or -1 where it has failed.
    """

    filter: Filter
    points: PathPoints
    t: int
    cloud: Cloud
    later: Front
    origin: Origin

    def kernel(self) -> BackwardKernel:
        return BackwardKernel(self.filter.fk, self.cloud, self.t + 1)

    def parents(self) -> Array:
        """Return the ancestor of each path's later state, by repeating the filter's step."""
        backend, gather = self.filter.backend, self.filter.backend.kernels.gather
        again, later = self.filter.step(Generation(self.origin.cloud), self.t + 1), self.later
        is_same = again.cloud.log_total == later.origin.cloud.log_total
        if is_scrutinising() and not is_same:
            raise ModelError(
                f"repeating t={self.t + 1} gave another likelihood, so the model's methods are "
                "not pure. Remove their random numbers and any outside state that changes."
            )
        parents = again.parents(backend)
        if later.origin.order is not None:
            ranks = backend.kernels.unsort(backend.arange(parents.shape[0]), self.origin.order)
            parents = gather(ranks, parents)
            parents = gather(parents, later.origin.order)
        return backend.xp.where(is_same, gather(parents, later.indices), -1)


def front_at(filter: Filter, cloud: Cloud, indices: Array, origin: Origin | None = None) -> Front:
    """Place the paths on these particles."""
    # A failed draw poisons the summary, where the next check finds it.
    indices, x, log_weights, distinct = filter.backend.kernels.place_paths(cloud.particles, indices)
    states = Cloud.weighted(filter.backend, x, log_weights)
    return Front(states, indices, origin or Origin(cloud, None), distinct)
