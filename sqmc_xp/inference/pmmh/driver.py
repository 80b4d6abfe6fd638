"""Particle marginal Metropolis-Hastings (Andrieu, Doucet & Holenstein 2010) on SQMC."""

import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from sqmc_xp import _arguments
from sqmc_xp.backends import get_backend, read_only
from sqmc_xp.errors import DegenerateWeightsError
from sqmc_xp.filtering.options import FilterOptions, Options
from sqmc_xp.filtering.reporting import collected_warnings, progress_bar
from sqmc_xp.inference.likelihood import Likelihood, Survey
from sqmc_xp.inference.parallel import count_workers, run_all
from sqmc_xp.inference.parameters import Vector
from sqmc_xp.inference.pmmh.metropolis import Kernel, State
from sqmc_xp.inference.pmmh.pilot import first_proposal, starting_state
from sqmc_xp.inference.pmmh.sizing import with_enough_particles
from sqmc_xp.inference.posterior import Posterior
from sqmc_xp.inference.prior import Prior
from sqmc_xp.qmc._streams import SeedLike, Stream

_PILOT_PARTICLES = 512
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
    """Sample the posterior of the parameters, with about one filter for each draw.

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
        below 0.06, or from 1,024 particles on below 1. If a few steps of a long series cause that
        variance, SQMC tries four times as many there and a quarter elsewhere, and keeps the
        more precise plan.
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
    size = (
        _PILOT_PARTICLES
        if n_particles == "auto"
        else _arguments.integer("n_particles", n_particles)
    )
    given: FilterOptions = {**options, "n_particles": size, "seed": seed}  # type: ignore[typeddict-item]
    likelihood = Likelihood.of(build, y, log_prior.space, Options.for_one_pass(given))
    streams = partial(Stream, backend, likelihood.options.seed)
    survey, rng = Survey(streams("pilot"), n_jobs), np.random.default_rng(streams("starts").key(0))

    proposal, jump_share = first_proposal(likelihood, log_prior, survey, rng)
    if n_particles == "auto":
        likelihood, size = with_enough_particles(likelihood, proposal.centre, survey)
    # A collapse cannot bias the chains, but noise that is lost to rounding would.
    with collected_warnings(), suppress(DegenerateWeightsError):
        likelihood.strictly(proposal.centre, 0)
    starts = [starting_state(likelihood, log_prior, proposal, survey, rng) for _ in range(n_chains)]
    chains = _Chains(starts, [streams(f"chain {k}") for k in range(n_chains)], n_jobs)
    interrupted = False
    with progress_bar(n_warmup + n_draws, progress, "sampling") as tick:
        kernel = chains.warm_up(Kernel(likelihood, log_prior, proposal, jump_share), n_warmup, tick)
        try:
            chains.extend(kernel, n_warmup + n_draws, tick)
        except KeyboardInterrupt:
            if chains.length == n_warmup:
                raise
            interrupted = True
    kept = list(zip(*chains.rows[n_warmup:], strict=True))

    def table(field: str) -> Any:
        return read_only(np.array([list(map(attrgetter(field), chain)) for chain in kept]))

    _warn_of_trouble(chains.states_from(0), table("point.z"), log_prior.space.labels, interrupted)
    draws = log_prior.space.named(log_prior.space.values(table("point.z")))
    return Posterior(
        draws={name: read_only(values) for name, values in draws.items()},
        log_likelihood=table("point.log_likelihood"),
        accepted=table("accepted"),
        n_particles=size,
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

    def warm_up(self, kernel: Kernel, n_warmup: int, tick: Callable[[int], Any]) -> Kernel:
        """Make the first iterations in stages, and return the kernel for the rest."""
        log_mean_weight = None
        for stop in (n_warmup // 4, n_warmup // 2, n_warmup):
            if stop > (start := self.length):
                self.extend(kernel, stop, tick)
                log_mean_weight = kernel.log_mean_weight(self.states_from(start))
                kernel = kernel.adapted(self.states_from(0))
        return kernel.frozen(log_mean_weight, self.states_from(n_warmup * 3 // 4))

    def states_from(self, iteration: int) -> list[State]:
        return [state for row in self.rows[iteration:] for state in row]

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


def _warn_of_trouble(states: list[State], z: Vector, labels: list[str], interrupted: bool) -> None:
    messages = []
    if interrupted:
        messages.append(f"interrupted: each chain keeps its {z.shape[1]} draws so far")
    # Warm-up counts too, since the guess learns to avoid where the model fails.
    tried = [trial for state in states for trial in state.tried]
    if refusals := [trial.refusal for trial in tried if trial.refusal]:
        messages.append(
            f"{len(refusals)} proposal(s) were rejected because the model failed there, which cuts "
            f"the prior off. The first: {refusals[0]}"
        )
    if (half := z.shape[1] // 2) >= 50:
        halves = np.concatenate([z[:, :half], z[:, -half:]])
        within = halves.var(axis=1, ddof=1).mean(axis=0)
        r_hat = np.sqrt(1 + halves.mean(axis=1).var(axis=0, ddof=1) / np.maximum(within, 1e-300))
        if not np.ptp(z, axis=1).all():
            messages.append("a chain has never moved. Raise n_warmup or n_particles.")
        elif r_hat.max() > 1.1:
            messages.append(
                f"the chains have not mixed: split R-hat is {r_hat.max():.3g} for "
                f"{labels[r_hat.argmax()]}. Raise n_warmup, n_draws or n_particles."
            )
    for message in messages:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
