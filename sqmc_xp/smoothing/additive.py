"""Smoothed additive functionals in one forward pass.

Each particle carries the expected sum so far, given that the path ends in it: Del Moral,
Doucet & Singh (2010). PaRIS (Olsson & Westerborn 2017) replaces the average over all earlier
particles by one over a few draws, here those of Dau & Chopin's (2023) Metropolis chain.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias, Unpack

import numpy as np
from numpy.typing import NDArray

from sqmc_xp import _arguments
from sqmc_xp.backends import Array, Backend, read_only
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.options import FilterOptions, Options
from sqmc_xp.filtering.passes import Table, moments, run_pass
from sqmc_xp.filtering.reporting import AFTER_SMOOTHING, warn_if_degenerate
from sqmc_xp.filtering.results import is_complex
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.step import Generation
from sqmc_xp.filtering.watch import Watch
from sqmc_xp.models.base import FeynmanKac, StateSpaceModel
from sqmc_xp.qmc._streams import Stream
from sqmc_xp.smoothing.ancestry import across_ties
from sqmc_xp.smoothing.backward import BackwardKernel
from sqmc_xp.smoothing.sampling.mcmc import chain
from sqmc_xp.targets.calls import is_scrutinising

_N_SIGNS, _WINDOW = 8, 32

Term: TypeAlias = Callable[[int, Array | None, Array], Any]


class _Sums(NamedTuple):
    generation: Generation
    sums: Cloud
    """Each particle's flat sum and sums of random signs, less the means of the steps before."""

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
        O(T N^2), or O(T N) with more variance. Both need a transition with real noise, or
        the early terms rest on a handful of particles, which gives a warning if it is so on
        average over 32 steps.

    Returns
    -------
    float, complex or ndarray
        With the shape of one value of `f`.
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(t, x_prev, x), got {f!r}")
    _arguments.choice("backward", backward, ("dense", "paris"))
    filter = Filter.prepare(model, y, Options.for_one_pass(options))
    return across_ties(_pass, filter, _CheckedTerm(filter.backend, f), backward, progress)


def _pass(filter: Filter, term: "_CheckedTerm", backward: str, progress: bool | None) -> Any:
    backend, xp, fk, n = filter.backend, filter.backend.xp, filter.fk, filter.sampler.n
    streams = partial(Stream, backend, filter.options.seed)
    signs, watch = streams("signs"), Watch(filter)

    def carried(before: _Sums, generation: Generation, t: int, x: Array) -> tuple[Array, Array]:
        """Return, given each particle, the expected sums so far and the expected new term."""
        sums, cloud = before.centred, before.generation.cloud
        if backward == "dense" and t not in fk.ties:
            return _average_over_all(BackwardKernel(fk, cloud, t), term, sums, x)
        live = backend.kernels.live_indices(generation.cloud.log_weights)
        draws = [backend.kernels.gather(generation.parents(backend), live)]
        if t not in fk.ties:
            draws = list(chain(BackwardKernel(fk, cloud, t), x, draws[0], streams))
        return _average_over(
            backend, draws, partial(term, t), sums, cloud.live_particles(backend), x
        )

    def advance(before: _Sums | None, t: int) -> _Sums:
        generation = watch.step(before and before.generation, t)
        x = generation.cloud.live_particles(backend)
        if before is None:
            term.learn_shape(x, fk.n_steps)
        sums, terms = (
            (0.0, term(0, None, x)) if before is None else carried(before, generation, t, x)
        )
        noise = 2 * xp.round(signs.uniforms(t, n, _N_SIGNS)) - 1  # on CuPy, sign would wait
        sums = sums + xp.concat([terms.T, noise.T]).T
        return _Sums(generation, Cloud.weighted(backend, sums, generation.cloud.log_weights))

    _, (table, *watched) = run_pass(
        backend, advance, None, range(fk.n_steps), watch=watch, progress=progress
    )
    means, _ = moments(table)
    table[:, 1] = _backward_ess(means[:, -_N_SIGNS:])
    warn_if_degenerate([table, *watched], n, watch.collapses, advice=AFTER_SMOOTHING)
    return term.unflattened(means[:, :-_N_SIGNS].sum(axis=0))


def _backward_ess(increments: Table) -> NDArray[np.float64]:
    """Estimate how many particles the smoothing laws up to each step rest on.

    This pass never holds those laws. But under weights ``w``, the mean of a random sign for each
    particle has the variance ``sum(w**2)``, and the pass can smooth sums of such signs.
    """
    length = min(len(increments), _WINDOW)
    changes = np.lib.stride_tricks.sliding_window_view(increments, length, axis=0).sum(axis=-1)
    with np.errstate(divide="ignore"):
        return np.concatenate([np.full(length - 1, np.inf), length / np.mean(changes**2, axis=1)])


def _average_over_all(
    kernel: BackwardKernel, term: "_CheckedTerm", sums: Array, x: Array
) -> tuple[Array, Array]:
    xp, so_far, new = kernel.fk.backend.xp, [], []
    for k, weights in kernel.rows(x):
        x_prev, x_next = xp.broadcast_arrays(kernel.sources, x[k, None, :])
        terms = term(kernel.t, x_prev, x_next, needed=weights != 0)
        so_far.append(weights @ sums)
        new.append((weights[:, None, :] @ terms)[:, 0, :])
    return xp.concat(so_far), xp.concat(new)


def _average_over(
    backend: Backend, draws: list[Array], term: Any, sums: Array, sources: Array, x: Array
) -> tuple[Array, Array]:
    xp, gather = backend.xp, backend.kernels.gather
    so_far = new = 0.0
    for drawn in draws:
        indices = xp.where(drawn < 0, 0, drawn)
        so_far = so_far + gather(sums, indices)
        new = new + xp.where(drawn[:, None] < 0, math.nan, term(gather(sources, indices), x))
    return so_far / len(draws), new / len(draws)


class _CheckedTerm:
    """The user's `f`, with its values flattened to (..., k)."""

    def __init__(self, backend: Backend, f: Term) -> None:
        self._backend, self._f = backend, f
        self.shape: tuple[int, ...] = ()
        self._is_complex = False

    def learn_shape(self, x: Array, n_steps: int) -> None:
        """Take the shape of a value from the first step at which `f` is not a plain number."""
        x = read_only(x)
        values = (self._f(t, x if t else None, x) for t in range(n_steps))
        example = next((v for v in values if hasattr(v, "shape")), x[:, 0])
        self.shape, self._is_complex = example.shape[1:], is_complex(example)

    def unflattened(self, total: NDArray[np.float64]) -> Any:
        """Return one flat value in the form that `f` gave."""
        value = (total.view(complex) if self._is_complex else total).reshape(self.shape)
        return value if self.shape else value.item()

    def __call__(self, t: int, x_prev: Array | None, x: Array, needed: Array = None) -> Array:
        backend, xp, batch = self._backend, self._backend.xp, x.shape[:-1]
        values = self._f(t, read_only(x_prev), read_only(x))
        if type(values) is complex and values == 0:
            values = 0
        if type(values) in (int, float):
            values = backend.full(batch + self.shape, values)
        shape = getattr(values, "shape", None)
        if shape != batch + self.shape:
            raise ValueError(
                f"f must give a value of one shape for each pair of states: at t={t} it gave "
                f"{shape or type(values).__name__}, not {batch + self.shape}. Write x[..., 0] "
                "for a component, and reduce with axis=-1."
            )
        if self._is_complex:
            parts = (
                (xp.real(values), xp.imag(values)) if is_complex(values) else (values, 0 * values)
            )
            values = xp.stack(parts, axis=-1)
        elif is_complex(values):
            raise ValueError(f"f is complex at t={t}, but real at first. Add 0j to its values.")
        values = xp.reshape(backend.real(values), (*batch, -1))
        if needed is not None:
            values = xp.where(needed[..., None], values, 0.0)
        if is_scrutinising() and not xp.all(xp.isfinite(values)):
            raise ValueError(f"f gave NaN or infinity at t={t}")
        return values
