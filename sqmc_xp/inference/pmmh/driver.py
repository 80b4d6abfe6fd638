"""Particle marginal Metropolis-Hastings (Andrieu, Doucet & Holenstein 2010) on SQMC."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from sqmc_xp import _arguments
from sqmc_xp._warnings import warn_user
from sqmc_xp.backends import get_backend, read_only
from sqmc_xp.filtering.options import Options
from sqmc_xp.filtering.reporting import collected_warnings, progress_bar
from sqmc_xp.inference.kept import Kept
from sqmc_xp.inference.likelihood import Evaluator, Likelihood
from sqmc_xp.inference.parameters import Vector, read_point
from sqmc_xp.inference.pmmh.metropolis import Kernel, State
from sqmc_xp.inference.pmmh.pilot import first_kernel, starting_states
from sqmc_xp.inference.pmmh.tails import quieten_tails, warn_of_lost_tail
from sqmc_xp.inference.posterior import Posterior, warn_of_refusals
from sqmc_xp.inference.prior import Prior
from sqmc_xp.inference.tuning import FEWEST_PARTICLES, MANY_PARTICLES, MOST_PARTICLES, Tuner
from sqmc_xp.qmc._streams import SeedLike, Stream
from sqmc_xp.twisting.choice import read_twist


def pmmh(
    build: Callable[..., Any],
    y: Any,
    prior: Mapping[str, Any],
    *,
    n_draws: int,
    n_chains: int = 4,
    n_particles: int | str = "auto",
    n_warmup: int | None = None,
    start: Mapping[str, Any] | None = None,
    twist: bool | str = "auto",
    n_jobs: int | None = None,
    seed: SeedLike = None,
    progress: bool | None = None,
    **options: Any,
) -> Posterior:
    """Sample the posterior of the parameters, with about one small filter for each draw.

    The chains start around a mode that a pilot search finds, and adapt their proposal during
    warm-up only. Ctrl-C after warm-up returns the draws made so far.

    Parameters
    ----------
    build : callable
        ``build(**params)`` returns a model.
    y : array_like or Panel
        As in `particle_filter`; None for a `FeynmanKac`.
    prior : dict
        A frozen continuous `scipy.stats` law for each name. One with array arguments makes an
        array parameter.
    n_draws, n_chains : int
        The draws that each chain keeps, and how many chains there are.
    n_particles : int or "auto"
        "auto" raises it from 32, or from 16 under a twist, until the measured variance of the
        log-likelihood around the mode is below 0.2, or from 1,024 particles on below 0.5. It
        raises it again if warm-up finds a tail of the posterior where that is far higher.
    n_warmup : int, optional
        For each chain; by default 100 + 25 p, for p numbers to sample.
    start : dict, optional
        A value for each parameter, such as a fit's `params`. The search climbs from there, in
        place of the best of some draws from the prior.
    twist : {"auto", True, False}
        As in `fit`. The chains are exact with or without one.
    n_jobs : int, optional
        As in `replicate`. The draws do not depend on it.
    seed, progress, **options
        As in `particle_filter`. Unscrambled points are refused, since they are biased.

    Returns
    -------
    Posterior
    """
    n_draws = _arguments.integer("n_draws", n_draws)
    n_chains = _arguments.integer("n_chains", n_chains)
    log_prior, backend = Prior(prior), get_backend()
    p = len(log_prior.space.labels)
    n_warmup = (
        100 + 25 * p if n_warmup is None else _arguments.integer("n_warmup", n_warmup, least=0)
    )
    is_auto = isinstance(n_particles, str) and n_particles == "auto"
    size = FEWEST_PARTICLES if is_auto else n_particles
    settings = Options.for_one_pass({**options, "n_particles": size, "seed": seed})
    likelihood = Likelihood.of(build, y, log_prior.space, settings, n_jobs)
    streams = partial(Stream, backend, settings.seed)
    evaluator = Evaluator(likelihood, streams("pilot"))
    most = MOST_PARTICLES if is_auto else None
    tuner = Tuner(evaluator, read_twist(twist), most, FEWEST_PARTICLES // 2)
    rng = np.random.default_rng(streams("chains").key(0))
    z = None if start is None else read_point(log_prior.space, start, "the prior's support")

    with progress_bar(None, progress, "finding a mode") as evaluator.tick:
        first = first_kernel(tuner, log_prior, z, rng)
        # A collapse cannot bias the chains, but noise that is lost to rounding would.
        with collected_warnings():
            evaluator.likelihood.check(first.proposal.centre)
        evaluator.likelihood.check_twists(first.proposal.centre)
    evaluator.tick = lambda n_points: None  # its bar has closed
    most_for_tails = max(4 * evaluator.likelihood.options.n_particles, MANY_PARTICLES)
    while True:
        with progress_bar(n_warmup, progress, "warming up") as tick:
            chains = _Chains(starting_states(first, n_chains, rng), rng)
            kernel = chains.warm_up(first, n_warmup, tick)
        settled = chains.points_from(n_warmup // 4)
        if not (is_auto and quieten_tails(tuner, settled, most_for_tails)):
            break
        first = replace(first, likelihood=evaluator.likelihood)
    interrupted = False
    with progress_bar(n_draws, progress, "sampling") as tick:
        try:
            chains.extend(kernel, n_warmup + n_draws, tick)
            warn_of_lost_tail(evaluator, chains.points_from(n_warmup))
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
        n_particles=evaluator.likelihood.options.n_particles,
        interrupted=interrupted,
        backend=backend,
        seed=settings.seed,
        _likelihood=Kept(evaluator.likelihood, kept[0][-1].point.z),
    )


class _Chains:
    """Chains that advance side by side, so that they are equally long at any moment."""

    def __init__(self, starts: list[State], rng: np.random.Generator) -> None:
        self._starts, self._rng = starts, rng
        self.rows: list[list[State]] = []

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

    def points_from(self, iteration: int) -> Vector:
        return np.array([state.point.z for state in self.states_from(iteration)])

    def extend(self, kernel: Kernel, stop: int, tick: Callable[[int], Any]) -> None:
        now = self.rows[-1] if self.rows else self._starts
        for states in kernel.run(now, stop - self.length, self._rng):
            self.rows.append(states)
            tick(1)


def _warn_of_trouble(states: list[State], z: Vector, labels: list[str], interrupted: bool) -> None:
    messages = []
    if interrupted:
        messages.append(f"interrupted: each chain keeps its {z.shape[1]} draws so far")
    # Warm-up counts too, since the guess learns to avoid where the model fails.
    warn_of_refusals([trial.refusal for state in states for trial in state.tried])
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
        warn_user(message, RuntimeWarning)
