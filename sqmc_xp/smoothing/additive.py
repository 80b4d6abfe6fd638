"""Smoothed additive functionals in one forward pass.

Each particle carries the expected sum so far, given that the path ends in it: Del Moral,
Doucet & Singh (2010). PaRIS (Olsson & Westerborn 2017) replaces the average over all earlier
particles by one over a few draws, here those of Dau & Chopin's (2023) Metropolis chain.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias, Unpack

from sqmc_xp import _arguments
from sqmc_xp.backends import Array, Backend, read_only
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.options import FilterOptions, Options
from sqmc_xp.filtering.passes import run_pass, warn_if_degenerate
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.step import Generation
from sqmc_xp.models.base import FeynmanKac, StateSpaceModel
from sqmc_xp.qmc._streams import Stream
from sqmc_xp.smoothing.backward import BackwardKernel
from sqmc_xp.smoothing.sampling.mcmc import chain
from sqmc_xp.targets.calls import is_scrutinising

Term: TypeAlias = Callable[[int, Array | None, Array], Any]


class _Sums(NamedTuple):
    generation: Generation
    sums: Cloud
    """Each particle's sum, flattened, less the means of the steps before."""

    @property
    def summaries(self) -> tuple[Array, ...]:
        return self.sums.summary, *self.generation.summaries

    @property
    def centred(self) -> Array:
        """Kept near zero, they lose no digits in a long series. The host adds up the means."""
        return self.sums.particles - self.sums.summary[2 : 2 + self.sums.particles.shape[1]]


def smooth_additive(
    model: StateSpaceModel | FeynmanKac,
    y: Any,
    f: Term,
    *,
    backward: str = "dense",
    progress: bool | None = None,
    **options: Unpack[FilterOptions],
) -> Any:
    """Estimate ``E[sum over t of f(t, x_{t-1}, x_t) | y]``, with memory flat in T.

    Parameters
    ----------
    model, y, progress, **options
        As in `particle_filter`; `y` is None for a `FeynmanKac`.
    f : callable
        ``f(t, x_prev, x)`` maps states (..., d) to values (...) or (..., k), and must broadcast
        over the leading axes. At t = 0, `x_prev` is None. It may return the number 0.
    backward : {"dense", "paris"}
        O(T N^2), or O(T N) with more variance. Both need a transition with real noise: for a
        state that hardly moves the early terms rest on one particle, and no warning says so.

    Returns
    -------
    float or ndarray
        With the shape of one value of `f`.
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(t, x_prev, x), got {f!r}")
    _arguments.choice("backward", backward, ("dense", "paris"))
    filter = Filter.prepare(model, y, Options.for_one_pass(options))
    backend, term = filter.backend, _CheckedTerm(filter.backend, f)
    streams = partial(Stream, backend, filter.options.seed)

    def advance(before: _Sums | None, t: int) -> _Sums:
        generation = filter.step(before and before.generation, t)
        cloud = generation.cloud
        x = cloud.live_particles(backend)
        if before is None:
            term.learn_shape(x, filter.fk.n_steps)
            sums = term(0, None, x)
        else:
            kernel = BackwardKernel(filter.fk, before.generation.cloud, t)
            if backward == "dense":
                sums = _average_over_all(kernel, term, before.centred, x)
            else:
                parents = backend.kernels.gather(
                    generation.parents(backend), cloud.live_indices(backend)
                )
                draws = list(chain(kernel, x, parents, streams))
                sums = sum(_extend(kernel, term, before.centred, x, k) for k in draws) / len(draws)
        return _Sums(generation, Cloud.weighted(backend, sums, cloud.log_weights))

    _, tables = run_pass(backend, advance, None, range(filter.fk.n_steps), progress=progress)
    warn_if_degenerate(tables, filter.sampler.n)
    total = tables[0][:, 2 : 2 + math.prod(term.shape)].sum(axis=0).reshape(term.shape)
    return total if term.shape else float(total)


def _average_over_all(kernel: BackwardKernel, term: "_CheckedTerm", sums: Array, x: Array) -> Array:
    xp, pieces = kernel.fk.backend.xp, []
    for k, weights in kernel.rows(x):
        x_prev, x_next = xp.broadcast_arrays(kernel.sources, x[k, None, :])
        terms = term(kernel.t, x_prev, x_next, needed=weights != 0)
        pieces.append(weights @ sums + (weights[:, None, :] @ terms)[:, 0, :])
    return xp.concat(pieces)


def _extend(
    kernel: BackwardKernel, term: "_CheckedTerm", sums: Array, x: Array, drawn: Array
) -> Array:
    xp, gather = kernel.fk.backend.xp, kernel.fk.backend.kernels.gather
    indices = xp.where(drawn < 0, 0, drawn)
    extended = gather(sums, indices) + term(kernel.t, gather(kernel.sources, indices), x)
    return xp.where(drawn[:, None] < 0, math.nan, extended)


class _CheckedTerm:
    """The user's `f`, with its values flattened to (..., k)."""

    def __init__(self, backend: Backend, f: Term) -> None:
        self._backend, self._f = backend, f
        self.shape: tuple[int, ...] = ()

    def learn_shape(self, x: Array, n_steps: int) -> None:
        """Take the shape of a value from the first step at which `f` is not a plain number."""
        x = read_only(x)
        values = (self._f(t, x if t else None, x) for t in range(n_steps))
        self.shape = next((v.shape[1:] for v in values if hasattr(v, "shape")), ())

    def __call__(self, t: int, x_prev: Array | None, x: Array, needed: Array = None) -> Array:
        backend, xp, batch = self._backend, self._backend.xp, x.shape[:-1]
        values = self._f(t, read_only(x_prev), read_only(x))
        if type(values) in (int, float):
            values = backend.full(batch + self.shape, values)
        shape = getattr(values, "shape", None)
        if shape != batch + self.shape:
            raise ValueError(
                f"f must give a value of one shape for each pair of states: at t={t} it gave "
                f"{shape or type(values).__name__}, not {batch + self.shape}. Write x[..., 0] "
                "for a component, and reduce with axis=-1."
            )
        values = xp.reshape(backend.real(values), (*batch, -1))
        if needed is not None:
            values = xp.where(needed[..., None], values, 0.0)
        if is_scrutinising() and not xp.all(xp.isfinite(values)):
            raise ValueError(f"f gave NaN or infinity at t={t}")
        return values
