"""What PMMH finds out before its chains start: a mode, a first guess, and starts."""

import math

import numpy as np

from sqmc_xp.filtering.reporting import collected_warnings
from sqmc_xp.inference.likelihood import Likelihood, Survey
from sqmc_xp.inference.parameters import Vector
from sqmc_xp.inference.pmmh.metropolis import State, Trial
from sqmc_xp.inference.pmmh.proposal import Proposal
from sqmc_xp.inference.prior import Prior
from sqmc_xp.inference.surface import climb


def first_proposal(
    likelihood: Likelihood, prior: Prior, survey: Survey, rng: np.random.Generator
) -> tuple[Proposal, float]:
    """Climb from the best of some prior draws. Return a guess there, and how often to jump."""

    def log_posterior(points: Vector) -> Vector:
        return np.asarray(survey(likelihood, points) + [prior(z) for z in points])

    p = len(prior.space.labels)
    candidates = np.array(
        [prior.quantile(u) for u in [np.full(p, 0.5), *rng.random((8 + 4 * p, p))]]
    )
    values = log_posterior(candidates)
    best = candidates[values.argmax()]
    if values.max() == -math.inf:
        with collected_warnings():
            likelihood.strictly(best, 0)  # raises the reason
    widths = prior.quantile(np.full(p, 0.84)) - prior.quantile(np.full(p, 0.16))
    widths = np.where(np.isfinite(widths) & (widths > 0), widths / 2, 1.0)
    summit = climb(
        log_posterior,
        best,
        np.where(prior.space.is_bounded, np.minimum(widths, 1), widths) / 4,
        None,
    )
    if summit.is_maximum:
        return Proposal(summit.centre, summit.axes), 0.8
    cautious = np.minimum(np.linalg.norm(summit.axes, axis=1), widths)
    return Proposal(summit.centre, np.diag(np.maximum(cautious, 1e-3 * widths))), 0.1


def starting_state(
    likelihood: Likelihood,
    prior: Prior,
    proposal: Proposal,
    survey: Survey,
    rng: np.random.Generator,
) -> State:
    """Start wider than the posterior, so that chains which disagree show it."""
    best, spent = proposal.centre, rng.random()
    for shrinkage in 0.7 ** np.arange(30):
        z = best + 2 * shrinkage * proposal.walk(rng)
        if (log_likelihood := survey(likelihood, z[None])[0]) + prior(z) > -math.inf:
            return State(Trial(z, log_likelihood, prior(z)), 2.38 / math.sqrt(len(z)), spent)
    return State(Trial(best, likelihood.strictly(best, 0), prior(best)), 1.0, spent)
