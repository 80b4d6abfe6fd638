"""SMC squared (Chopin, Jacob & Papaspiliopoulos 2013) on batches of SQMC filters."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import numpy as np

from sqmc_xp import _arguments
from sqmc_xp._warnings import warn_user
from sqmc_xp.backends import get_backend, read_only
from sqmc_xp.errors import DegenerateWeightsError
from sqmc_xp.filtering.options import MethodOptions, Options
from sqmc_xp.filtering.reporting import collected_warnings, progress_bar
from sqmc_xp.filtering.rows import FAULTS
from sqmc_xp.inference.kept import Kept
from sqmc_xp.inference.likelihood import Likelihood
from sqmc_xp.inference.parameters import Vector
from sqmc_xp.inference.posterior import Posterior, warn_of_refusals
from sqmc_xp.inference.prior import Prior
from sqmc_xp.inference.smc2.population import Population
from sqmc_xp.inference.surface import log_mean
from sqmc_xp.inference.tuning import FEWEST_PARTICLES
from sqmc_xp.qmc._streams import SeedLike, Stream

_MOST_PARTICLES = 2**13
_MOST_VARIANCE = 0.8  # of a log-likelihood


def smc2(
    build: Callable[..., Any],
    y: Any,
    prior: Mapping[str, Any],
    *,
    n_draws: int = 1000,
    n_particles: int | str = "auto",
    n_jobs: int | None = None,
    seed: SeedLike = None,
    progress: bool | None = None,
    **options: Unpack[MethodOptions],
) -> Posterior:
    """Sample a posterior that may have several modes, and estimate the evidence.

    Draws from the prior are weighted by one observation after another, and are resampled and moved
    whenever their weights grow uneven. Ctrl-C returns the posterior given the data so far.

    Parameters
    ----------
    build, y, prior, n_jobs, seed, progress, **options
        As in `pmmh`.
    n_draws : int
        Each has a filter, and they all run as batches.
    n_particles : int or "auto"
        "auto" begins with 32. Whenever the variance of the log-likelihood is found to be above 0.8,
        it starts again with more, up to 8,192.

    Returns
    -------
    Posterior
        Of one chain, with `log_evidence` and `log_evidence_steps`.
    """
    n_draws, log_prior = _arguments.integer("n_draws", n_draws, least=20), Prior(prior)
    is_auto = isinstance(n_particles, str) and n_particles == "auto"
    size = FEWEST_PARTICLES if is_auto else n_particles
    settings = Options.for_one_pass({**options, "n_particles": size, "seed": seed})
    likelihood, backend = Likelihood.of(build, y, log_prior.space, settings, n_jobs), get_backend()
    rng = np.random.default_rng(Stream(backend, settings.seed, "smc2").key(0))
    n_steps = _length(likelihood, log_prior, rng)
    run = _Run(n_steps, _MOST_PARTICLES if is_auto else 0)
    try:
        while True:
            n = likelihood.options.n_particles
            with progress_bar(n_steps, progress, f"smc2 with {n} particles") as tick:
                more = run(Population(likelihood, log_prior, n_draws, n_steps, rng), tick)
            if more is None:
                break
            likelihood = likelihood.with_particles(min(more * n, _MOST_PARTICLES))
    except KeyboardInterrupt:
        if run.latest is None:
            raise
    population, evidences = run.result()
    with collected_warnings():  # as in pmmh
        population.likelihood.check(population.draws.z[0])
    draws = log_prior.space.named(log_prior.space.values(population.draws.z[None]))
    return Posterior(
        draws={name: read_only(values) for name, values in draws.items()},
        log_likelihood=read_only(population.draws.at(population.position)[None].copy()),
        accepted=read_only(population.accepted[None]),
        n_particles=population.likelihood.options.n_particles,
        interrupted=len(evidences) < n_steps,
        backend=backend,
        seed=settings.seed,
        log_evidence=evidences[-1],
        log_evidence_steps=read_only(np.diff(evidences, prepend=0)),
        _likelihood=Kept(population.likelihood, population.draws.z[0]),
    )


def _length(likelihood: Likelihood, prior: Prior, rng: np.random.Generator) -> int:
    """Return the number of steps, from the first model that can be built."""
    p, errors = len(prior.space.labels), []
    points: Vector = prior.quantile(np.vstack([np.full(p, 0.5), rng.random((50, p))]))
    for z in [*points[np.isfinite(prior(points))], np.zeros(p)]:
        try:
            with likelihood.noting_parameters(z), np.errstate(all="ignore"):
                return max(likelihood.filter(row).fk.n_steps for row in likelihood.rows(z, 0))
        except FAULTS as error:
            errors.append(error)
    raise errors[0]


class _Run:
    """Takes populations through the data, and keeps the one that has come farthest."""

    def __init__(self, n_steps: int, most_particles: int) -> None:
        self._n_steps, self._most_particles, self._variance = n_steps, most_particles, 0.0
        self.latest: tuple[Population, list[float]] | None = None

    def __call__(self, population: Population, tick: Callable[[int], Any]) -> int | None:
        """Go to the end, or return by what factor to raise the particles and start again.

        The paper exchanges the filters instead. That is biased where a small one can die.
        """
        evidences, likelihood = list[float](), population.likelihood
        n = likelihood.options.n_particles
        while len(evidences) < self._n_steps:
            best = population.draws.z[population.log_weights.argmax()]
            is_due = population.advance() or population.position == self._n_steps
            if log_mean(population.log_weights) == -math.inf:
                if n < min(self._most_particles, 1024):
                    return 4
                with collected_warnings():
                    likelihood.check(best, may_die=False)
                t = len(evidences)
                message = (
                    f"the filters of all the draws die at t={t}. Raise n_particles or n_draws."
                )
                raise DegenerateWeightsError(message, t)
            if is_due:
                population.resample()
                self._variance = population.variance()
                if self._variance > _MOST_VARIANCE and n < self._most_particles:
                    at_the_end = self._variance * self._n_steps / max(population.position, 1)
                    return 4 if at_the_end > 3 else 2
                population.move()
            if population.position == len(evidences) + 1:
                evidences = [*evidences, log_mean(population.log_weights)]
                if self.latest is None or len(evidences) >= len(self.latest[1]):
                    self.latest = copy.copy(population), evidences
                tick(1)
        return None

    def result(self) -> tuple[Population, list[float]]:
        """Return the equally weighted population, and warn of any trouble."""
        assert self.latest is not None
        population, evidences = self.latest
        warn_of_refusals(population.refusals)
        if len(evidences) < self._n_steps:
            population.resample()
            message = f"interrupted: the posterior is given the first {len(evidences)} steps alone"
            warn_user(message, RuntimeWarning)
        elif population.fewest_distinct <= 3 * population.draws.z.shape[1]:
            warn_user(
                f"at one step only {population.fewest_distinct} draw(s) survived, so the posterior "
                "and the evidence are unreliable. Raise n_draws, or narrow the prior.",
                RuntimeWarning,
            )
        elif self._variance > 2 or population.least_moved < 0.3:
            warn_user(
                f"the draws have not mixed, so they and the evidence are unreliable: one renewal "
                f"moved {population.least_moved:.0%} of them, and the log-likelihood has a "
                f"variance of {self._variance:.2g} or more. Raise n_particles or n_draws.",
                RuntimeWarning,
            )
        return population, evidences
