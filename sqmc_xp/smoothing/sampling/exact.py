"""Exact backward sampling: Godsill, Doucet & West (2004); Algorithm 3 of Gerber & Chopin."""

from sqmc_xp.backends import Array
from sqmc_xp.qmc._hilbert import integer_order
from sqmc_xp.smoothing.sampling.front import StepBack


def draw_exactly(step: StepBack) -> Array:
    """Invert the backward kernel's CDF for each path."""
    backend, gather = step.filter.backend, step.filter.backend.kernels.gather
    # Ranked, the paths suit sequential points, and those that share a state are neighbours.
    order = integer_order(backend, step.later.indices, step.filter.sampler.n)
    targets = gather(step.later.cloud.particles, order)
    drawn = step.kernel().draws(targets, step.points.ranked(step.t, order), step.points.for_nodes)
    return backend.kernels.unsort(drawn, order)
