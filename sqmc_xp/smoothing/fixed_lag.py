"""Fixed-lag smoothing along the ancestral lines: Kitagawa & Sato (2001)."""

from functools import partial
from typing import Any, NamedTuple, Unpack

from sqmc_xp import _arguments
from sqmc_xp.backends import Array
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.history import KINDS
from sqmc_xp.filtering.memory import require_room
from sqmc_xp.filtering.options import FilterOptions, Options
from sqmc_xp.filtering.passes import Table, run_pass
from sqmc_xp.filtering.reporting import warn_if_degenerate
from sqmc_xp.filtering.sequence import CloudSequence, Visitor
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.step import Generation
from sqmc_xp.filtering.watch import Watch
from sqmc_xp.models.base import FeynmanKac, StateSpaceModel
from sqmc_xp.smoothing.ancestry import distinct_ess
from sqmc_xp.smoothing.marginal import SmoothedMarginals


class _Window(NamedTuple):
    generation: Generation
    past: tuple[Array, ...]
    """The particles of the steps in the window, oldest first."""
    lines: Array
    """(N, steps): each current particle's ancestors among them."""
    oldest: Cloud

    @property
    def summaries(self) -> tuple[Array, ...]:
        return self.oldest.summary, *self.generation.summaries


def smooth_fixed_lag(
    model: StateSpaceModel | FeynmanKac,
    y: Any,
    lag: int,
    *,
    progress: bool | None = None,
    **options: Unpack[FilterOptions],
) -> SmoothedMarginals:
    """Estimate ``p(x_t | y_0 .. y_{t + lag})`` in one pass, in O(T N lag) and memory flat in T.

    It needs no transition density. The result's `ess` counts a shared ancestor once.

    Parameters
    ----------
    model, y, progress, **options
        As in `particle_filter`; `y` is None for a `FeynmanKac`. The clouds are held only under
        ``history="all"``. Otherwise `quantile` and `expect` repeat the pass.
    lag : int
        Long enough that later data no longer matter, but short of where the lines coalesce.

    Returns
    -------
    SmoothedMarginals
    """
    lag = _arguments.integer("lag", lag, least=0)
    holds = _arguments.choice("history", options.pop("history", "auto"), KINDS) == "all"
    filter = Filter.prepare(model, y, Options.for_one_pass(options))
    backend, n, n_steps = filter.backend, filter.sampler.n, filter.fk.n_steps
    lag = min(lag, n_steps - 1)
    n_clouds = 3 * (lag + 1) + holds * n_steps
    n_bytes = n_clouds * n * (filter.fk.dim + 1) * backend.itemsize
    require_room(backend, n_bytes, f"lag={lag}", "Use a shorter lag, or fewer particles.")
    clouds, _ = CloudSequence.record(
        filter, partial(_pass, filter, lag), holds=holds, progress=progress
    )
    return SmoothedMarginals(backend=backend, seed=filter.options.seed, _clouds=clouds)


def _pass(filter: Filter, lag: int, visit: Visitor, progress: bool | None) -> list[Table]:
    backend, xp, gather = filter.backend, filter.backend.xp, filter.backend.kernels.gather
    n, n_steps = filter.sampler.n, filter.fk.n_steps
    watch = Watch(filter)

    def advance(window: _Window | None, t: int) -> _Window:
        past: tuple[Array, ...]
        if window is None:
            generation = watch.step(None, t)
            past, lines = (generation.cloud.particles,), backend.arange(n)[:, None]
        elif t < n_steps:
            generation = watch.step(window.generation, t)
            past = (*window.past, generation.cloud.particles)
            inherited = gather(window.lines, generation.parents(backend))
            lines = xp.concat([inherited.T, backend.arange(n)[None, :]]).T
        else:  # the data have ended, and the window empties
            generation, past, lines, _ = window
        if t > lag:
            past, lines = past[1:], lines[:, 1:]
        oldest = Cloud.weighted(backend, gather(past[0], lines[:, 0]), generation.cloud.log_weights)
        ess = distinct_ess(backend, lines[:, 0], oldest.weights, n)
        return _Window(generation, past, lines, oldest.with_ess(backend, ess))

    def emit(t: int, window: _Window) -> None:
        if t >= lag:
            visit(t - lag, window.oldest)

    times = range(n_steps + lag)
    _, tables = run_pass(backend, advance, None, times, visit=emit, watch=watch, progress=progress)
    tables = [tables[0][lag:], *(table[:n_steps] for table in tables[1:])]
    advice = "Look for an outlier, or use a shorter lag or more particles."
    warn_if_degenerate(tables, n, watch.collapses, advice=advice)
    return tables
