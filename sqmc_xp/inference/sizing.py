"""How many particles PMMH takes, from the measured variance of the log-likelihood."""

import math
import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from sqmc_xp.filtering.uneven import Reinforcement
from sqmc_xp.inference.likelihood import Likelihood, Survey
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
        even, enough = _with_particles(likelihood, n), 0.06 if n < 1024 else 1
        runs = _repeated(even, z, survey, enough)
        if (variance := _variance(runs)) < enough:
            break
        if n >= _MOST_PARTICLES:
            warnings.warn(
                f"the log-likelihood has variance {variance:.3g} even with {n} particles, so the "
                "chains will mix badly. Give the model a proposal, or set n_particles.",
                RuntimeWarning,
                stacklevel=3,
            )
            return even, n
        n *= 2
    # Adaptive resampling, as SMC does it, cannot change the size of a cloud.
    if even.options.method == "sqmc" and n >= _FACTOR * _FEWEST_PARTICLES:
        steps = _noisy_steps(np.array(runs))
        if 0 < len(steps) <= len(runs[0]) / (2 * _FACTOR):  # so it takes fewer particles in all
            more = Reinforcement(steps, n * _FACTOR)
            uneven = replace(_with_particles(even, n // _FACTOR), reinforcement=more)
            if _variance(_repeated(uneven, z, survey, variance)) < variance:
                return uneven, n
    return even, n


def _with_particles(likelihood: Likelihood, n: int) -> Likelihood:
    return replace(likelihood, options=replace(likelihood.options, n_particles=n))


def _repeated(likelihood: Likelihood, z: Vector, survey: Survey, limit: float) -> list[Vector]:
    """Return the terms of many runs, unless the first few show a variance far above `limit`."""
    runs: list[Vector] = []
    for count in (6, 18):
        runs += survey.run([partial(likelihood.terms, z)] * count)
        if _variance(runs) > 2 * limit:
            break
    return runs


def _variance(runs: list[Vector]) -> float:
    totals = np.array([terms.sum() for terms in runs])
    return float(totals.var(ddof=1)) if np.isfinite(totals).all() else math.inf


def _noisy_steps(runs: Vector) -> frozenset[int]:
    """Return the fewest steps whose terms hold nine tenths of the variance, with their run-ups."""
    variances = runs.var(axis=0)
    order = np.argsort(-variances)
    before = np.cumsum(variances[order]) - variances[order]
    noisy = order[before < 0.9 * variances.sum()].tolist()
    return frozenset(s for t in noisy for s in range(max(t - _RUN_UP, 0), t + 1))
