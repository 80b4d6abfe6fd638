"""Marginal backward smoothing: section 5.1 of Gerber & Chopin (2017)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from sqmc_xp import _arguments
from sqmc_xp.backends import Array
from sqmc_xp.filtering.batch import FilterRun, history_of
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.history import History
from sqmc_xp.filtering.passes import Table
from sqmc_xp.filtering.reporting import AFTER_SMOOTHING, warn_if_degenerate
from sqmc_xp.filtering.results import WeightedClouds
from sqmc_xp.filtering.sequence import CloudSequence, Visitor
from sqmc_xp.filtering.step import Generation
from sqmc_xp.smoothing.ancestry import across_ties, totals_by_index
from sqmc_xp.smoothing.backward import BackwardKernel, run_backwards


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SmoothedMarginals(WeightedClouds):
    """The smoothing laws ``p(x_t | y)``, one step at a time."""


class _Smoothed(NamedTuple):
    cloud: Cloud
    states: Array
    """Its particles, but for those that the filter found impossible."""
    weights: Array
    """A step back keeps their sum, which is one to rounding."""

    @property
    def summaries(self) -> tuple[Array, ...]:
        return self.cloud.summaries


def smooth_marginals(
    run: FilterRun, *, method: str = "auto", progress: bool | None = None
) -> SmoothedMarginals:
    """Reweigh a filter's particles by the data that came after them.

    Parameters
    ----------
    run : FilterRun
        Of SQMC or SMC, with a history.
    method : {"auto", "dense", "grid"}
        "dense" sums over all pairs, in O(T N^2). "grid" gets the same weights, to a relative
        1e-7 in float64, in O(T N). It needs d <= 3, a Gaussian transition with one covariance
        for all particles, and no `observation_given_previous`; a step whose clouds are too
        wide for a grid is done densely. "auto" takes the cheaper at each step.
    progress : bool, optional
        As in `particle_filter`.

    Returns
    -------
    SmoothedMarginals

    References
    ----------
    Doucet, Godsill & Andrieu (2000); Gerber & Chopin (2017), section 5.1.
    """
    history = history_of(run)
    _arguments.choice("method", method, ("auto", "dense", "grid"))
    # Its clouds share the filter's particles, so they are held just where those are.
    clouds, tables = CloudSequence.record(
        history.filter,
        partial(across_ties, _backward_pass, history, method),
        holds=history.is_whole,
        progress=progress,
    )
    warn_if_degenerate(tables, clouds.size, history.collapses, advice=AFTER_SMOOTHING)
    return SmoothedMarginals(backend=run.backend, seed=run.seed, _clouds=clouds)


def steps_back(history: History, method: str) -> Callable[[Any, int], _Smoothed]:
    """Return the function from the smoothed state of step ``t + 1``, or None, to that of `t`."""
    backend, fk, filtered = history.filter.backend, history.filter.fk, history.reader()

    def step_back(later: _Smoothed | None, t: int) -> _Smoothed:
        cloud = filtered(t)
        if later is None:
            return _Smoothed(cloud, cloud.live_particles(backend), cloud.weights)
        if t + 1 in fk.ties:
            parents = history.filter.step(Generation(cloud), t + 1).parents(backend)
            weights = totals_by_index(backend, parents, later.weights, parents.shape[0])
            states = cloud.live_particles(backend)
        else:
            kernel = BackwardKernel(fk, cloud, t + 1)
            states, weights = kernel.sources, kernel.sums(later.states, later.weights, method)
        smoothed = Cloud(cloud.particles, *backend.kernels.reweigh(cloud.particles, weights))
        return _Smoothed(smoothed, states, weights)

    return step_back


def _backward_pass(
    history: History, method: str, visit: Visitor, progress: bool | None
) -> list[Table]:
    step_back = steps_back(history, method)
    return run_backwards(history.filter.fk, step_back, visit, progress=progress, label="smoothing")
