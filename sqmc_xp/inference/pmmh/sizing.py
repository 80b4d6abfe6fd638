"""How many particles PMMH takes, from the measured variance of the log-likelihood."""

import math
import warnings
from dataclasses import replace

import numpy as np

from sqmc_xp.filtering.uneven import Reinforcement
from sqmc_xp.inference.likelihood import Evaluation, Likelihood, Survey
from sqmc_xp.inference.parameters import Vector

_FEWEST_PARTICLES, _MOST_PARTICLES = 32, 2**17
_FACTOR = 4  # times as many particles at the noisy steps, and as few at the others
_RUN_UP = 10  # steps before a noisy one, which must already have filled the cloud's tails


def with_enough_particles(
    likelihood: Likelihood, z: Vector, survey: Survey
) -> tuple[Likelihood, int]:
    """Return a likelihood that is precise enough at `z`, and the number that it is based on."""
    n = _FEWEST_PARTICLES
    while True:
        # A small filter's time is mostly overhead, so there precision is nearly free.
        chosen, enough = _with_particles(likelihood, n), 0.06 if n < 1024 else 1
        runs = _repeated(chosen, z, survey, enough)
        if (variance := _variance(runs)) < enough or n >= _MOST_PARTICLES:
            break
        n *= 2
    if (uneven := _uneven(chosen, runs)) is not None:
        uneven_variance = _variance(_repeated(uneven, z, survey, variance))
        if uneven_variance < variance:
            chosen, variance = uneven, uneven_variance
    if variance >= enough:
        warnings.warn(
            f"the log-likelihood has variance {variance:.3g} even with {n} particles, so the "
            "chains will mix badly. Give the model a proposal, or set n_particles.",
            RuntimeWarning,
            stacklevel=3,
        )
    return chosen, n


def _uneven(even: Likelihood, runs: list[Evaluation]) -> Likelihood | None:
    """Move particles to the noisy steps, if that takes fewer of them in all."""
    n = even.options.n_particles
    # Adaptive resampling, as SMC does it, cannot change the size of a cloud.
    if even.options.method == "smc" or n < _FACTOR * _FEWEST_PARTICLES:
        return None
    if _variance(runs) == math.inf:
        return None
    terms = np.array([run.terms for run in runs])
    if not 0 < len(steps := _noisy_steps(terms)) <= terms.shape[1] / (2 * _FACTOR):
        return None
    more = Reinforcement(steps, n * _FACTOR)
    return replace(_with_particles(even, n // _FACTOR), reinforcement=more)


def _with_particles(likelihood: Likelihood, n: int) -> Likelihood:
    return replace(likelihood, options=replace(likelihood.options, n_particles=n))


def _repeated(likelihood: Likelihood, z: Vector, survey: Survey, limit: float) -> list[Evaluation]:
    """Return many estimates, unless the first few show a variance far above `limit`."""
    runs: list[Evaluation] = []
    for count in (6, 18):
        runs += survey.evaluations(likelihood, np.tile(z, (count, 1)))
        if _variance(runs) > 2 * limit:
            break
    return runs


def _variance(runs: list[Evaluation]) -> float:
    totals = np.array([run.log_likelihood for run in runs])
    return float(totals.var(ddof=1)) if np.isfinite(totals).all() else math.inf


def _noisy_steps(terms: Vector) -> frozenset[int]:
    """Return the fewest steps whose terms hold nine tenths of the variance, with their run-ups."""
    variances = terms.var(axis=0)
    order = np.argsort(-variances)
    before = np.cumsum(variances[order]) - variances[order]
    noisy = order[before < 0.9 * variances.sum()].tolist()
    return frozenset(s for t in noisy for s in range(max(t - _RUN_UP, 0), t + 1))
