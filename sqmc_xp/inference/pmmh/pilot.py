"""What PMMH finds out before its chains start: a mode, a first guess, and starts."""

import math

import numpy as np

from sqmc_xp._warnings import warn_user
from sqmc_xp.errors import DegenerateWeightsError
from sqmc_xp.inference import search
from sqmc_xp.inference.parameters import Space, Vector
from sqmc_xp.inference.pmmh.metropolis import Kernel, State
from sqmc_xp.inference.pmmh.proposal import Proposal
from sqmc_xp.inference.prior import Prior
from sqmc_xp.inference.surface import Summit
from sqmc_xp.inference.tuning import Tuner

_N_CLIMBS = 4
_VARIANCE = 0.2  # of the log-likelihood
_APART, _LEAST_SHARE = 5.0, 0.02  # of a second mode: in deviations, and of the first one's mass


def first_kernel(
    tune: Tuner, prior: Prior, start: Vector | None, rng: np.random.Generator
) -> Kernel:
    """Climb to a mode, make the likelihood precise enough there, and guess the posterior."""
    f, space = tune.evaluator, prior.space

    def log_posterior(points: Vector) -> Vector:
        return np.asarray(f(points) + prior(points))

    p = len(space.labels)
    with np.errstate(invalid="ignore"):
        widths = prior.quantile(np.full(p, 0.84)) - prior.quantile(np.full(p, 0.16))
    widths = np.where(np.isfinite(widths) & (widths > 0), widths / 2, 1.0)
    scales = np.where(space.is_bounded, np.minimum(widths, 1), widths) / 4

    def candidates(attempt: int) -> Vector:
        if start is not None:
            return np.tile(start, (4, 1))
        draws = prior.quantile(np.vstack([np.full(p, 0.5), rng.random((16 * (2 + p), p))]))
        # A vague prior's draws are all absurd, so values of ordinary size are tried too.
        points = np.vstack([draws, search.around(np.zeros(p), np.full(p, 0.5), rng)])
        return np.asarray(points[np.isfinite(prior(points))])

    points, values = search.living(log_posterior, tune, candidates)
    chosen = search.far_apart(points / scales, values, _N_CLIMBS if start is None else 1)
    summits = search.first_climbs(
        log_posterior, points[chosen], scales, tune.evaluator.likelihood.space
    )
    _warn_of_other_modes(summits, space)
    summit = search.highest(log_posterior, summits, tune)
    axes = summit.axes
    if not summit.is_maximum:
        axes = np.diag(np.clip(np.linalg.norm(axes, axis=1), 1e-3 * scales, 4 * scales))
    # Without a maximum the axes may reach where no number of particles is enough.
    tune(summit.centre, axes * (1 if summit.is_maximum else 0.1), _VARIANCE, None)
    if tune.most_particles and tune.variance > 1:
        warn_user(
            f"the log-likelihood has variance {tune.variance:.3g} even with "
            f"{f.likelihood.options.n_particles} particles, so the chains will mix badly. Give the "
            "model a proposal, or set n_particles.",
            RuntimeWarning,
        )
    jump_share = 0.95 if summit.is_maximum else 0.1
    return Kernel(f.likelihood, prior, Proposal(summit.centre, axes), jump_share)


def _warn_of_other_modes(summits: list[Summit], space: Space) -> None:
    def log_mass(summit: Summit) -> float:
        return float(summit.height + np.linalg.slogdet(summit.axes)[1])

    modes = sorted((each for each in summits if each.is_maximum), key=log_mass, reverse=True)
    for other in modes[1:]:
        gap = other.centre - modes[0].centre
        distance = min(np.linalg.norm(np.linalg.solve(m.axes, gap)) for m in (modes[0], other))
        if distance > _APART and log_mass(other) > log_mass(modes[0]) + math.log(_LEAST_SHARE):
            first, second = (space.named(space.values(m.centre)) for m in (modes[0], other))
            warn_user(
                f"the posterior has modes near {first} and near {second}, and the chains will stay "
                "in one. Use smc2, or a prior that rules the other out.",
                RuntimeWarning,
            )
            return


def starting_states(kernel: Kernel, n_chains: int, rng: np.random.Generator) -> list[State]:
    """Start wider than the posterior, so that chains which disagree show it."""
    guess, found = kernel.proposal, []
    for shrinkage in 0.7 ** np.arange(30):
        steps = np.array([guess.walk(rng) for _ in range(n_chains)])
        trials = kernel.tried(guess.centre + 2 * shrinkage * steps, rng)
        found += [trial for trial in trials if trial.log_posterior > -math.inf]
        if len(found) >= n_chains:
            scale = 2.38 / math.sqrt(len(guess.centre))
            return [State(trial, scale, rng.random()) for trial in found[:n_chains]]
    raise DegenerateWeightsError(
        "nearly every filter dies, even at the best parameters found. Raise n_particles.", 0
    )
