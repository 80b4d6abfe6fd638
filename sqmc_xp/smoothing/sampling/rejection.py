"""Backward draws by rejection: Douc, Garivier, Moulines & Olsson (2011).

A path in the tails can take any number of trials, so after a cap it gets an exact draw, as
Dau & Chopin (2023) advise. Either way the draw has the law of the backward kernel.
"""

import itertools

from sqmc_xp.backends import Array, Backend
from sqmc_xp.errors import ModelError
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.smoothing.backward import BackwardKernel
from sqmc_xp.smoothing.sampling.front import StepBack

_SLACK = 1e-3  # by which rounding may take a log-density above its bound


def most_trials(kernel: BackwardKernel) -> int:
    """Return how many trials cost about as much as one exact draw."""
    return max(kernel.sources.shape[0] // (256 if kernel.is_fused else 8), 4)


def draw_by_rejection(step: StepBack) -> Array:
    """Try the paths in rounds. This waits for the device, to learn how many are left."""
    backend, kernel = step.filter.backend, step.kernel()
    xp, gather, targets = backend.xp, backend.kernels.gather, step.later.cloud.particles
    if step.filter.fk.couples_states:
        raise ModelError(
            "method='rejection' has no bound for a potential that may depend on x_prev. "
            "Use method='mcmc', which costs as little, or method='exact'."
        )
    log_bounds = kernel.transition.log_bound(kernel.sources.shape[:1])
    proposal = Cloud.weighted(backend, kernel.sources, step.cloud.log_weights + log_bounds).weights
    n_paths, trials_left = targets.shape[0], most_trials(kernel)
    drawn = xp.full(n_paths, -1, dtype=xp.int64, device=backend.device)
    for round in itertools.count():
        if (n_pending := int(xp.count_nonzero(drawn < 0))) == 0:
            break
        pending = gather(targets, _positions(backend, drawn < 0, n_pending))
        stream = step.points.stream(f"rejection {round}")
        if trials_left <= 0:
            exact = kernel.draws(pending, stream.uniforms(step.t, n_pending)[:, 0])
            return _filled(backend, drawn, exact)
        # As paths drop out the others get more trials, so each round is about as much work.
        trials = min(n_paths // n_pending, trials_left)
        trials_left -= trials
        candidates, log_u = kernel.propose(proposal, stream, trials * n_pending)
        log_ratios = kernel.log_densities(candidates, xp.tile(pending, (trials, 1)))
        log_ratios = log_ratios - gather(log_bounds, candidates)
        if xp.any(log_ratios > _SLACK):
            raise kernel.transition.error("returned a law whose logpdf is above its log_bound")
        accepted = xp.reshape(xp.where(log_u < log_ratios, candidates, -1), (trials, n_pending))
        first = xp.argmax(xp.astype(accepted >= 0, xp.int8), axis=0, keepdims=True)
        drawn = _filled(backend, drawn, xp.take_along_axis(accepted, first, axis=0)[0, :])
    return drawn


def _positions(backend: Backend, mask: Array, count: int) -> Array:
    xp = backend.xp
    return xp.searchsorted(xp.cumulative_sum(xp.astype(mask, xp.int64)), backend.arange(count) + 1)


def _filled(backend: Backend, drawn: Array, values: Array) -> Array:
    """Put `values`, in order, in the places of `drawn` that are still -1."""
    xp = backend.xp
    ranks = xp.cumulative_sum(xp.astype(drawn < 0, xp.int64))
    return xp.where(drawn < 0, xp.take(values, xp.where(ranks > 0, ranks - 1, 0)), drawn)
