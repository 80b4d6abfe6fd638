"""Smoothing in one call: a learnt twist, independent replicates, and their errors."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc_xp import _arguments
from sqmc_xp.backends import Array, activated, read_only
from sqmc_xp.filtering.batch import FilterRun, run_of
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.history import History
from sqmc_xp.filtering.memory import fits_budget
from sqmc_xp.filtering.options import Options
from sqmc_xp.filtering.passes import Table, moments
from sqmc_xp.filtering.reporting import collected_warnings, warn, warn_if_degenerate
from sqmc_xp.filtering.results import Marginals
from sqmc_xp.filtering.sequence import CloudSequence, Visitor
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.models.base import FeynmanKac, StateSpaceModel
from sqmc_xp.qmc._streams import SeedLike, Stream, fixed_seed
from sqmc_xp.smoothing.ancestry import across_ties
from sqmc_xp.smoothing.backward import run_backwards
from sqmc_xp.smoothing.marginal import steps_back
from sqmc_xp.smoothing.paths import Paths, pooled_paths
from sqmc_xp.smoothing.sampling.driver import sample_paths
from sqmc_xp.twisting.choice import is_twisted, read_twist, twisted

_LARGE_ERROR = 0.25  # of a posterior deviation
_ADVICE = "Use more particles, or look for an outlier or a part of the state that has no noise."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Smoothed(Marginals):
    """The smoothing laws ``p(x_t | y)``, pooled over independent replicates.

    The errors are standard errors, from the spread of the replicates. With the default four, each
    is itself uncertain by about 40%.

    Attributes
    ----------
    mc_error : ndarray, shape (T, d)
        The Monte Carlo error of `mean`.
    log_likelihood, log_likelihood_error : float
        The log of an unbiased estimate of ``p(y)``, and its Monte Carlo error.
    twisted : bool
        Whether the filters used a twist.
    """

    mc_error: NDArray[np.float64]
    log_likelihood: float
    log_likelihood_error: float
    twisted: bool
    _runs: tuple[FilterRun, ...]

    def sample_paths(self, n_paths: int | None = None, *, seed: SeedLike = None) -> Paths:
        """Draw whole paths, by default as many as a replicate has particles, from all in turn."""
        runs, backend, seed = self._runs, self.backend, fixed_seed(seed)
        filter = runs[0]._history.filter
        n = filter.sampler.n if n_paths is None else _arguments.integer("n_paths", n_paths)
        with activated(backend), collected_warnings():  # the marginals have given theirs
            seeds, m = Stream(backend, seed, "paths of replicates").child_seed, -(-n // len(runs))
            parts = [sample_paths(run, m, seed=seeds(k)).paths for k, run in enumerate(runs)]
        return pooled_paths(filter, parts, n, seed)

    def _details(self) -> list[str]:
        estimate = f"{self.log_likelihood:.8g} +- {self.log_likelihood_error:.2g}"
        return [f"twisted={self.twisted}", f"log_likelihood={estimate}"]


def smooth(
    model: StateSpaceModel | FeynmanKac,
    y: Any = None,
    *,
    n_particles: int = Options.n_particles,
    n_replicates: int = 4,
    twist: bool | str = "auto",
    seed: SeedLike = None,
    progress: bool | None = None,
) -> Smoothed:
    """Estimate each state given all the data, and say how accurate that is.

    It learns a twist, which steers the particles by the whole series, and runs independent SQMC
    filters with it. Then it reweighs their particles backwards, or follows their ancestors where
    the transition has no density.

    Parameters
    ----------
    model, y, seed, progress
        As in `particle_filter`.
    n_particles : int
        In each replicate.
    n_replicates : int
        At least 2. More give steadier errors, but more particles give smaller ones.
    twist : {"auto", True, False}
        "auto" uses one if pilot runs show that it helps, and that it misses no mode. True uses
        any that makes the weights flatter, and warns if it misses one.

    Returns
    -------
    Smoothed
    """
    n_replicates = _arguments.integer("n_replicates", n_replicates, least=2)
    options, twist = Options.read(n_particles=n_particles, seed=seed), read_twist(twist)
    filter = twisted(Filter.prepare(model, y, options), twist, progress)
    backend, fk = filter.backend, filter.fk
    fk.may_follow_ancestors = True
    n_bytes = 2 * n_replicates * fk.n_steps * n_particles * (fk.dim + 1) * backend.itemsize
    holds = fits_budget(backend, n_bytes)
    histories = [
        History(each, "all" if holds else "checkpoints", progress)
        for each in _replicates(filter, n_replicates)
    ]
    clouds, (_, *tables) = CloudSequence.record(
        filter,
        partial(across_ties, _pooled_pass, histories),
        holds=holds,
        progress=progress,
        size=n_replicates * n_particles,
    )
    runs = tuple(map(run_of, histories))
    estimates = np.array([run.log_likelihood for run in runs])
    means, _ = moments(np.array(tables))
    result = Smoothed(
        backend=backend,
        seed=filter.options.seed,
        mc_error=read_only(means.std(axis=0, ddof=1) / n_replicates**0.5),
        log_likelihood=float(np.logaddexp.reduce(estimates) - math.log(n_replicates)),
        log_likelihood_error=float(estimates.std(ddof=1) / n_replicates**0.5),
        twisted=is_twisted(filter),
        _clouds=clouds,
        _runs=runs,
    )
    _warn_if_rough(result, tables, histories)
    return result


def _replicates(filter: Filter, count: int) -> list[Filter]:
    with activated(backend := filter.backend):
        seeds = map(Stream(backend, filter.options.seed, "replicates").child_seed, range(count))
        return [filter.with_options(replace(filter.options, seed=seed)) for seed in seeds]


class _Pooled(NamedTuple):
    cloud: Cloud
    replicates: list[Any]

    @property
    def summaries(self) -> tuple[Array, ...]:
        return self.cloud.summary, *(each.cloud.summary for each in self.replicates)


def _pooled_pass(histories: list[History], visit: Visitor, progress: bool | None) -> list[Table]:
    filter, steps = histories[0].filter, [steps_back(history, "auto") for history in histories]
    backend, xp = filter.backend, filter.backend.xp

    def step_back(later: _Pooled | None, t: int) -> _Pooled:
        each = [step(later and later.replicates[k], t) for k, step in enumerate(steps)]
        x = xp.concat([own.cloud.particles.T for own in each], axis=1).T
        return _Pooled(
            Cloud.weighted(backend, x, xp.concat([own.cloud.log_weights for own in each])), each
        )

    return run_backwards(filter.fk, step_back, visit, progress=progress, label="smoothing")


def _warn_if_rough(result: Smoothed, tables: list[Table], histories: list[History]) -> None:
    """Warn of large errors, and of a collapse, which can spoil all the replicates alike."""
    rounding = np.finfo(result.backend.dtype_name).eps ** 0.7 * np.abs(result.mean)
    # The pooled variance would hold the replicates' disagreement too, and so hide it.
    own = moments(np.array(tables))[1].mean(axis=0)
    shares = result.mc_error / (np.sqrt(own) + rounding + 1e-300)
    if (share := min(shares.max(), 9.99)) > _LARGE_ERROR:
        t, j = np.unravel_index(shares.argmax(), shares.shape)
        warn(
            f"the Monte Carlo error of coordinate {j} at t={t} is {share:.0%} of its "
            f"posterior deviation, so the answer there is unreliable. {_ADVICE}"
        )
    else:
        # A twisted filter's own weights undo its look-ahead, and so tell of no collapse.
        watched = [] if result.twisted else histories
        collapses = {j: t for each in watched for j, t in each.collapses.items()}
        median = np.median(tables, axis=0)
        warn_if_degenerate([median], histories[0].filter.sampler.n, collapses, advice=_ADVICE)
