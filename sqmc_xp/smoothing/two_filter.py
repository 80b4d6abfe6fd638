"""Two-filter smoothing: Briers, Doucet & Maskell (2010); Fearnhead, Wyncoll & Tawn (2010).

A second filter runs backwards in time. Its cloud at step t has the law proportional to
``gamma_t(x) p(y_t, y_{t+1}, ... | x)``, where ``gamma_t`` is the model's artificial `marginal`.
If ``y_t`` depends on ``x_{t-1}``, it is left out of that law until the next step back.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc_xp import _arguments
from sqmc_xp.backends import Array
from sqmc_xp.filtering.batch import FilterRun, require_run
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.memory import fits_budget
from sqmc_xp.filtering.passes import run_pass, warn_if_degenerate
from sqmc_xp.filtering.results import Keeper, Visitor
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.step import Generation
from sqmc_xp.qmc._sobol import SobolSet
from sqmc_xp.qmc._streams import SeedLike, Stream, fixed_seed, to_ticks
from sqmc_xp.smoothing.backward import BackwardKernel
from sqmc_xp.smoothing.marginal import SmoothedMarginals
from sqmc_xp.targets.reversed import ReversedTarget
from sqmc_xp.targets.target import log_product


class _Meeting(NamedTuple):
    smoothed: Cloud
    backward: Generation

    @property
    def summaries(self) -> tuple[Array, ...]:
        return self.smoothed.summary, self.backward.cloud.summary


def smooth_two_filter(
    run: FilterRun, *, method: str = "dense", seed: SeedLike = None, progress: bool | None = None
) -> SmoothedMarginals:
    """Smooth by joining a run to a filter of the same kind that goes backwards in time.

    The model must define `marginal` and `reverse_transition`, as the built-in ones with a
    Gaussian state do. The particles of the result are new ones.

    Parameters
    ----------
    run : FilterRun
        Of a `StateSpaceModel`, with a history.
    method : {"dense", "linear"}
        "dense" weighs each backward particle against all forward ones, in O(T N^2). "linear"
        draws a new particle between one of each, in O(T N); it suffers if the state's noise
        is small beside the width of the clouds.
    seed : int, SeedSequence, Generator or None
    progress : bool, optional
        As in `particle_filter`.

    Returns
    -------
    SmoothedMarginals
    """
    run = require_run(run)
    _arguments.choice("method", method, ("dense", "linear"))
    backend, options = run.backend, replace(run._filter.options, seed=fixed_seed(seed))
    reverse = Filter(
        ReversedTarget(run._filter.fk),
        options.sampler(backend, run._filter.fk.dim),
        options,
        run._labels,
    )
    n_steps, d = run.mean.shape
    n_bytes = n_steps * run._size * (d + 1) * backend.itemsize
    keeper = Keeper(run._held is not None and fits_budget(backend, n_bytes))
    tables = _pass(run, reverse, method, keeper, progress)
    warn_if_degenerate(tables, run._size)
    return SmoothedMarginals(
        backend=backend,
        seed=options.seed,
        _summaries=tables[0],
        _size=run._size,
        _labels=run._labels,
        _held=keeper.held,
        _replay=partial(_pass, run, reverse, method),
    )


def _pass(
    run: FilterRun,
    reverse: Filter,
    method: str,
    visit: Visitor,
    progress: bool | None = False,
) -> list[NDArray[np.float64]]:
    filtered, target = run._history.reader(), reverse.fk
    assert isinstance(target, ReversedTarget)

    def step_back(later: _Meeting | None, t: int) -> _Meeting:
        earlier = filtered(t - 1) if t > 0 else None
        # A first state that is known has no density to weigh backward particles by.
        if method == "dense" and (t > 0 or target.forward.prior().result.has_density):
            backward = reverse.step(later and later.backward, target.step_of(t))
            return _Meeting(_reweigh(target, t, earlier, backward.cloud), backward)
        if later is None:
            smoothed = run._last
        else:
            u = _linear_points(reverse, t)
            smoothed = _draw_between(target, t, earlier, later.backward.cloud, u)
        if t == 0:
            return _Meeting(smoothed, Generation(smoothed))
        return _Meeting(smoothed, reverse.step(later and later.backward, target.step_of(t)))

    _, tables = run_pass(
        run.backend,
        step_back,
        None,
        range(target.n_steps)[::-1],
        visit=lambda t, meeting: visit(t, meeting.smoothed),
        progress=progress,
        label="smoothing",
    )
    return [table[::-1] for table in tables]


def _reweigh(target: ReversedTarget, t: int, earlier: Cloud | None, backward: Cloud) -> Cloud:
    """Swap the artificial prior of the backward cloud for the forward filter's prediction."""
    fk, x = target.forward, backward.live_particles(target.backend)
    if earlier is None:
        predicted = fk.prior().logpdf(x, x.shape[:1])
        if fk.couples_states:
            predicted = log_product(predicted, fk.log_coupling(0, None, x))
    else:
        predicted = BackwardKernel(fk, earlier, t).log_totals(x)
    log_weights = backward.log_weights + predicted - target.log_marginal(t, x)
    return Cloud.weighted(target.backend, backward.particles, log_weights)


def _linear_points(reverse: Filter, t: int) -> tuple[Array, Array, Array]:
    """Return ticks for the forward cloud, ticks for the backward one, and (N, d) uniforms."""
    backend, n, dim = reverse.backend, reverse.sampler.n, reverse.fk.dim + 1
    first, rest = (Stream(backend, reverse.options.seed, f"two filters {k}") for k in "12")
    u = (
        SobolSet(backend, n, dim).by_rank(rest.key(t))
        if reverse.sampler.sorts
        else rest.uniforms(t, n, dim)
    )
    return first.strata(t, n), to_ticks(backend, u[:, 0]), u[:, 1:]


def _draw_between(
    target: ReversedTarget, t: int, earlier: Cloud | None, later: Cloud, u: tuple[Any, Any, Any]
) -> Cloud:
    """Draw a particle from each side, and a new one at step `t` that links the two."""
    fk, kernels = target.forward, target.backend.kernels

    def drawn(cloud: Cloud, ticks: Array) -> Array:
        return kernels.gather(cloud.particles, kernels.inverse_cdf(cloud.weights, ticks))

    x_prev, x_next = None if earlier is None else drawn(earlier, u[0]), drawn(later, u[1])
    source = fk.initial() if x_prev is None else fk.kernel(t, x_prev)
    x = source.ppf(u[2])
    from_the_past = Cloud.weighted(target.backend, x, fk.log_potential(t, x_prev, x, source))
    link = target.log_link(t, from_the_past.live_particles(target.backend), x_next)
    return Cloud.weighted(target.backend, x, log_product(from_the_past.log_weights, link))
