"""Backward draws by Metropolis steps: Bunch & Godsill (2013); Dau & Chopin (2023).

A particle's own ancestor already has the law of the backward kernel. A few steps that
propose from the filter keep that law, and undo the coalescence of the ancestral lines.
"""

import math
from collections.abc import Callable, Iterator

from sqmc_xp.backends import Array
from sqmc_xp.qmc._streams import Stream
from sqmc_xp.smoothing.backward import BackwardKernel
from sqmc_xp.smoothing.sampling.front import StepBack

N_MOVES = 2


def draw_by_mcmc(step: StepBack) -> Array:
    """Return where each path's chain ends."""
    *_, last = chain(step.kernel(), step.later.cloud.particles, step.parents(), step.points.stream)
    return last


def chain(
    kernel: BackwardKernel, targets: Array, start: Array, streams: Callable[[str], Stream]
) -> Iterator[Array]:
    """Yield `start` and then the indices after each move. A chain that meets NaN gives -1."""
    xp, proposal = kernel.fk.backend.xp, kernel.cloud.weights
    yield start
    failed, indices = start < 0, xp.where(start < 0, 0, start)
    current = kernel.log_densities(indices, targets)
    for move in range(N_MOVES):
        candidates, log_u = kernel.propose(proposal, streams(f"move {move}"), targets.shape[0])
        proposed = kernel.log_densities(candidates, targets)
        failed = failed | ~((proposed < math.inf) & (current < math.inf))
        accept = log_u < proposed - current
        indices = xp.where(accept, candidates, indices)
        current = xp.where(accept, proposed, current)
        yield xp.where(failed, -1, indices)
