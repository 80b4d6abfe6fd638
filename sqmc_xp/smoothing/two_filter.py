"""Two-filter smoothing: Briers, Doucet & Maskell (2010); Fearnhead, Wyncoll & Tawn (2010).

A second filter runs backwards in time. Its cloud at step t has the law proportional to
``gamma_t(x) p(y_t, y_{t+1}, ... | x)``, where ``gamma_t`` is the model's artificial `marginal`.
If ``y_t`` depends on ``x_{t-1}``, it is left out of that law until the next step back.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from sqmc_xp import _arguments
from sqmc_xp.backends import Array
from sqmc_xp.filtering.batch import FilterRun, history_of
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.history import History
from sqmc_xp.filtering.memory import fits_budget
from sqmc_xp.filtering.passes import Table
from sqmc_xp.filtering.reporting import warn_if_degenerate
from sqmc_xp.filtering.sequence import CloudSequence, Visitor
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.step import Generation
from sqmc_xp.filtering.watch import Watch
from sqmc_xp.qmc._sobol import SobolSet
from sqmc_xp.qmc._streams import SeedLike, Stream, fixed_seed, to_ticks
from sqmc_xp.smoothing.backward import BackwardKernel, run_backwards
from sqmc_xp.smoothing.marginal import SmoothedMarginals
from sqmc_xp.targets.reversed import NEEDS_A_DENSITY, ReversedTarget
from sqmc_xp.targets.target import log_product


class _Meeting(NamedTuple):
    cloud: Cloud
    """The smoothed one."""
    generation: Generation
    """The backward filter's."""

    @property
    def summaries(self) -> tuple[Array, ...]:
        return self.cloud.summary, *self.generation.summaries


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
    history = history_of(run)
    _arguments.choice("method", method, ("dense", "linear"))
    backend, filter = run.backend, history.filter
    options = replace(filter.options, seed=fixed_seed(seed))
    sampler = options.sampler(backend, filter.fk.dim)
    reverse = Filter(ReversedTarget(filter.fk), sampler, options, filter.labels)
    n_bytes = filter.fk.n_steps * sampler.n * (filter.fk.dim + 1) * backend.itemsize
    clouds, _ = CloudSequence.record(
        filter,
        partial(_pass, history, reverse, method),
        holds=history.is_whole and fits_budget(backend, n_bytes),
        progress=progress,
    )
    return SmoothedMarginals(backend=backend, seed=options.seed, _clouds=clouds)


def _pass(
    history: History, reverse: Filter, method: str, visit: Visitor, progress: bool | None
) -> list[Table]:
    filtered, target = history.reader(), reverse.fk
    assert isinstance(target, ReversedTarget)
    watch = Watch(reverse)

    def step_back(later: _Meeting | None, t: int) -> _Meeting:
        earlier = filtered(t - 1) if t > 0 else None
        # A first state that is known has no density to weigh backward particles by.
        if method == "dense" and (t > 0 or target.forward.prior().result._has_plain_density()):
            backward = watch.step(later and later.generation, target.step_of(t))
            return _Meeting(_reweigh(target, t, earlier, backward.cloud), backward)
        if later is None:
            smoothed = history.last
        else:
            smoothed = _draw_between(reverse, target, t, earlier, later.generation.cloud)
        if t == 0:
            return _Meeting(smoothed, Generation(smoothed))
        return _Meeting(smoothed, watch.step(later and later.generation, target.step_of(t)))

    tables = run_backwards(
        target, step_back, visit, watch=watch, progress=progress, label="smoothing"
    )
    warn_if_degenerate(tables, reverse.sampler.n, watch.collapses | history.collapses)
    return tables


def _reweigh(target: ReversedTarget, t: int, earlier: Cloud | None, backward: Cloud) -> Cloud:
    """Swap the artificial prior of the backward cloud for the forward filter's prediction."""
    fk, x = target.forward, backward.live_particles(target.backend)
    if earlier is None:
        predicted = fk.prior().logpdf(x, x.shape[:1])
        if fk.couples_states:
            predicted = log_product(predicted, fk.log_coupling(0, None, x))
    else:
        fk.transition(t, earlier.live_particles(target.backend)).require_density(NEEDS_A_DENSITY)
        predicted = BackwardKernel(fk, earlier, t).log_totals(x)
    log_weights = backward.log_weights + predicted - target.log_marginal(t, x)
    return Cloud.weighted(target.backend, backward.particles, log_weights)


def _draw_between(
    reverse: Filter, target: ReversedTarget, t: int, earlier: Cloud | None, later: Cloud
) -> Cloud:
    """Draw a particle from each side, and a new one at step `t` that links the two."""
    backend, fk, n = reverse.backend, target.forward, reverse.sampler.n
    first, rest, simulated = (
        Stream(backend, reverse.options.seed, f"two filters {k}") for k in "123"
    )
    # Its first coordinate selects from the backward cloud, and the others make the move.
    u = (
        SobolSet(backend, n, fk.dim + 1).by_rank(rest.key(t))
        if reverse.sampler.sorts
        else rest.uniforms(t, n, fk.dim + 1)
    )

    def drawn(cloud: Cloud, ticks: Array) -> Array:
        indices = backend.kernels.inverse_cdf(cloud.weights, ticks)
        return backend.kernels.gather(cloud.particles, indices)

    x_prev = None if earlier is None else drawn(earlier, first.strata(t, n))
    x_next = drawn(later, to_ticks(backend, u[:, 0]))
    source = fk.initial() if x_prev is None else fk.kernel(t, x_prev)
    x = fk.uniforms.sample(
        source, lambda k: u[:, 1:] if k == fk.dim else simulated.uniforms(t, n, k)
    )
    from_the_past = Cloud.weighted(backend, x, fk.log_potential(t, x_prev, x, source))
    link = target.log_link(t, from_the_past.live_particles(backend), x_next)
    return Cloud.weighted(backend, x, log_product(from_the_past.log_weights, link))
