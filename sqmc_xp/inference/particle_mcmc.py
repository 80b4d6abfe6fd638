"""Particle marginal Metropolis-Hastings (Andrieu, Doucet & Holenstein 2010) on SQMC."""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sqmc_xp import _arguments
from sqmc_xp.backends import get_backend, read_only
from sqmc_xp.filtering.passes import collected_warnings, progress_bar
from sqmc_xp.filtering.setup import FilterOptions, Options
from sqmc_xp.inference.likelihood import Likelihood, Survey
from sqmc_xp.inference.metropolis import Kernel, Proposal, State
from sqmc_xp.inference.parallel import count_workers, run_all
from sqmc_xp.inference.parameters import Vector
from sqmc_xp.inference.posterior import Posterior
from sqmc_xp.inference.prior import Prior
from sqmc_xp.inference.surface import climb
from sqmc_xp.qmc._streams import SeedLike, Stream

_PILOT_PARTICLES = 512
_MOST_PARTICLES = 2**17
_SECONDS_PER_ROUND = 2.0  # on workers; Ctrl-C, or a worker's death, costs at most one round


def pmmh(
    build: Callable[..., Any],
    y: Any,
    prior: Mapping[str, Any],
    *,
    n_draws: int,
    n_chains: int = 4,
    n_particles: int | str = "auto",
    n_warmup: int | None = None,
    n_jobs: int | None = None,
    seed: SeedLike = None,
    progress: bool | None = None,
    **options: Any,
) -> Posterior:
    """Sample the posterior of the parameters, with one filter for each draw.

    The chains start around a mode that a pilot search finds, and adapt their proposal during
    warm-up only. Ctrl-C after warm-up returns the draws made so far.

    Parameters
    ----------
    build : callable
        ``build(**params)`` returns a model.
    y : array_like
        As in `particle_filter`; None for a `FeynmanKac`.
    prior : dict
        A frozen continuous `scipy.stats` law for each name. One with array arguments makes an
        array parameter.
    n_draws, n_chains : int
        The draws that each chain keeps, and how many chains there are.
    n_particles : int or "auto"
        "auto" doubles it until the measured variance of the log-likelihood at the mode is
        below 0.06, or from 1,024 particles on below 1.
    n_warmup : int, optional
        For each chain; by default 100 + 25 p, for p numbers to sample.
    n_jobs : int, optional
        As in `replicate`. The draws do not depend on it.
    seed, progress, **options
        As in `particle_filter`. Unscrambled points are refused, since they are biased.

    Returns
    -------
    Posterior
    """
    n_draws, n_chains = (
        _arguments.integer("n_draws", n_draws),
        _arguments.integer("n_chains", n_chains),
    )
    log_prior, backend = Prior(prior), get_backend()
    p = len(log_prior.space.labels)
    n_warmup = (
        100 + 25 * p if n_warmup is None else _arguments.integer("n_warmup", n_warmup, least=0)
    )
    pilot_size = (
        _PILOT_PARTICLES
        if n_particles == "auto"
        else _arguments.integer("n_particles", n_particles)
    )
    given: FilterOptions = {**options, "n_particles": pilot_size, "seed": seed}  # type: ignore[typeddict-item]
    likelihood = Likelihood.of(build, y, log_prior.space, Options.for_one_pass(given))
    streams = partial(Stream, backend, likelihood.options.seed)
    survey, rng = Survey(streams("pilot"), n_jobs), np.random.default_rng(streams("starts").key(0))

    proposal, best = _first_proposal(likelihood, log_prior, survey, rng)
    if n_particles == "auto":
        likelihood = _with_enough_particles(likelihood, best, survey)
    starts = [_start(likelihood, log_prior, proposal, best, survey, rng) for _ in range(n_chains)]
    chains = _Chains(starts, [streams(f"chain {k}") for k in range(n_chains)], n_jobs)
    interrupted = False
    with progress_bar(n_warmup + n_draws, progress, "sampling") as tick:
        for stop in (n_warmup // 4, n_warmup // 2, n_warmup):
            if stop > chains.length:
                chains.extend(Kernel(likelihood, log_prior, proposal, True), stop, tick)
                states = [state for row in chains.rows for state in row]
                tried = [state.tried for state in states if state.tried]
                proposal = proposal.adapted(states[len(states) // 3 :], tried)
        try:
            chains.extend(Kernel(likelihood, log_prior, proposal, False), n_warmup + n_draws, tick)
        except KeyboardInterrupt:
            if chains.length == n_warmup:
                raise
            interrupted = True
    kept = list(zip(*chains.rows[n_warmup:], strict=True))

    def table(field: str) -> Any:
        return read_only(np.array([[getattr(state, field) for state in chain] for chain in kept]))

    _warn_of_trouble(kept, table("z"), log_prior.space.labels, interrupted)
    draws = log_prior.space.named(log_prior.space.values(table("z")))
    return Posterior(
        draws={name: read_only(values) for name, values in draws.items()},
        log_likelihood=table("log_likelihood"),
        accepted=table("accepted"),
        n_particles=likelihood.options.n_particles,
        interrupted=interrupted,
        backend=backend,
        seed=likelihood.options.seed,
    )


class _Chains:
    """Chains that advance side by side, so that they are equally long at any moment."""

    def __init__(self, starts: list[State], streams: list[Stream], n_jobs: int | None) -> None:
        self._starts, self._streams, self._n_jobs = tuple(starts), streams, n_jobs
        self.rows: list[tuple[State, ...]] = []

    @property
    def length(self) -> int:
        return len(self.rows)

    def extend(self, kernel: Kernel, stop: int, tick: Callable[[int], Any]) -> None:
        """Advance to iteration `stop`. Each has its own seed, so the rounds can be any length."""
        size, is_shared = 1, count_workers(self._n_jobs) > 1
        while self.length < stop:
            iterations, began = range(self.length, min(self.length + size, stop)), time.monotonic()
            jobs = [
                partial(kernel.run, state, list(map(stream.child_seed, iterations)))
                for state, stream in zip(
                    self.rows[-1] if self.rows else self._starts, self._streams, strict=True
                )
            ]
            self.rows += list(zip(*run_all(jobs, self._n_jobs), strict=True))
            tick(len(iterations))
            if is_shared and time.monotonic() - began < _SECONDS_PER_ROUND / 2:
                size *= 2


def _first_proposal(
    likelihood: Likelihood, prior: Prior, survey: Survey, rng: np.random.Generator
) -> tuple[Proposal, Vector]:
    """Climb from the best of some prior draws. Return a proposal, and a point of high density."""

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
        return Proposal(summit.centre, summit.axes, 0.8), summit.centre
    cautious = np.minimum(np.linalg.norm(summit.axes, axis=1), widths)
    return Proposal(summit.centre, np.diag(np.maximum(cautious, 1e-3 * widths)), 0.1), summit.centre


def _with_enough_particles(likelihood: Likelihood, z: Vector, survey: Survey) -> Likelihood:
    n = 32
    while True:
        likelihood = replace(likelihood, options=replace(likelihood.options, n_particles=n))
        values = survey(likelihood, np.tile(z, (12, 1)))
        variance = values.var(ddof=1) if np.isfinite(values).all() else math.inf
        # A small filter's time is mostly overhead, so there precision is nearly free.
        if variance < (0.06 if n < 1024 else 1):
            return likelihood
        if n >= _MOST_PARTICLES:
            warnings.warn(
                f"the log-likelihood has variance {variance:.3g} even with {n} particles, so the "
                "chains will mix badly. Give the model a proposal, or set n_particles.",
                RuntimeWarning,
                stacklevel=3,
            )
            return likelihood
        n *= 2


def _start(
    likelihood: Likelihood,
    prior: Prior,
    proposal: Proposal,
    best: Vector,
    survey: Survey,
    rng: np.random.Generator,
) -> State:
    """Start wider than the posterior, so that chains which disagree show it."""
    for shrinkage in 0.7 ** np.arange(30):
        z = best + 2 * shrinkage * proposal.walk(rng)
        if (log_likelihood := survey(likelihood, z[None])[0]) + prior(z) > -math.inf:
            return State(z, log_likelihood, prior(z), 2.38 / math.sqrt(len(z)))
    return State(best, likelihood.strictly(best, 0), prior(best), 1.0)


def _warn_of_trouble(kept: list[Any], z: Vector, labels: list[str], interrupted: bool) -> None:
    messages = []
    if interrupted:
        messages.append(f"interrupted: each chain keeps its {z.shape[1]} draws so far")
    if refusals := [state.refusal for chain in kept for state in chain if state.refusal]:
        messages.append(
            f"{len(refusals)} proposal(s) were rejected because the model failed there, which cuts "
            f"the prior off. The first: {refusals[0]}"
        )
    if (half := z.shape[1] // 2) >= 50:
        halves = np.concatenate([z[:, :half], z[:, -half:]])
        within = halves.var(axis=1, ddof=1).mean(axis=0)
        r_hat = np.sqrt(1 + halves.mean(axis=1).var(axis=0, ddof=1) / np.maximum(within, 1e-300))
        if r_hat.max() > 1.1 or within.min() == 0:
            messages.append(
                f"the chains have not mixed: split R-hat is {r_hat.max():.3g} for "
                f"{labels[r_hat.argmax()]}. Raise n_warmup, n_draws or n_particles."
            )
    for message in messages:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
