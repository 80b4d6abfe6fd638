"""Particle Gibbs (Andrieu, Doucet & Holenstein 2010), with backward sampling (Whiteley 2010)."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sqmc_xp import _arguments
from sqmc_xp._warnings import warn_user
from sqmc_xp.backends import Array, activated, read_only, to_numpy
from sqmc_xp.filtering.memory import require_room
from sqmc_xp.filtering.options import Options
from sqmc_xp.filtering.passes import run_pass
from sqmc_xp.filtering.reporting import progress_bar, warn
from sqmc_xp.filtering.samplers import MonteCarlo
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.step import Generation, step
from sqmc_xp.filtering.watch import Watch
from sqmc_xp.models.base import FeynmanKac, StateSpaceModel
from sqmc_xp.observations.reading import read_observations
from sqmc_xp.qmc._streams import SeedLike, Stream
from sqmc_xp.smoothing.ancestry import across_ties
from sqmc_xp.smoothing.backward import BackwardKernel
from sqmc_xp.smoothing.paths import Paths
from sqmc_xp.smoothing.sampling.front import Front, front_at


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GibbsChain(Paths):
    """Successive paths of a Markov chain, which are not independent.

    Attributes
    ----------
    models : tuple
        The model that each path was drawn under.
    """

    models: tuple[Any, ...]


class _Draw(NamedTuple):
    model: Any
    path: Array
    is_new: Array
    """(T,): whether the state was taken from another particle than the held one."""


class _Conditional(MonteCarlo):
    """Multinomial resampling, but particle 0 descends from particle 0."""

    def _multinomial(self, t: int, weights: Array) -> Array:
        return self.backend.xp.where(
            self.backend.arange(self.n) == 0, 0, super()._multinomial(t, weights)
        )


def particle_gibbs(
    model: StateSpaceModel | FeynmanKac,
    y: Any = None,
    *,
    n_draws: int,
    n_particles: int = 64,
    update: Callable[[Any, Any, np.random.Generator], Any] | None = None,
    n_warmup: int | None = None,
    proposal: str = Options.proposal,
    seed: SeedLike = None,
    progress: bool | None = None,
) -> GibbsChain:
    """Sample paths, and optionally parameters, by conditional SMC, in O(T N) for each draw.

    The chain has the exact smoothing law for any N. It uses independent random numbers: no
    quasi-Monte Carlo form of it is known to be valid. Ctrl-C returns the draws made so far.

    Parameters
    ----------
    model, y, proposal, seed, progress
        As in `particle_filter`. The transition must have a density.
    n_draws : int
    n_particles : int
        At least 2.
    update : callable, optional
        ``update(model, path, rng)`` returns a new model, whose parameters it has drawn with the
        NumPy generator `rng` given the (T, d) NumPy array `path`. It is called between paths.
    n_warmup : int, optional
        Draws to discard first; by default a tenth of `n_draws`.

    Returns
    -------
    GibbsChain
        With `paths` of shape (n_draws, T, d), and `models`.
    """
    n_draws = _arguments.integer("n_draws", n_draws)
    n_warmup = (
        n_draws // 10 if n_warmup is None else _arguments.integer("n_warmup", n_warmup, least=0)
    )
    if update is not None and not callable(update):
        raise TypeError(f"update must be a function update(model, path, rng), got {update!r}")
    n_particles = _arguments.integer("n_particles", n_particles, least=2)
    options = Options.read(n_particles=n_particles, method="smc", proposal=proposal, seed=seed)
    y = None if y is None else read_observations(y)
    first = filter = Filter.prepare(model, y, options)
    backend, fk = filter.backend, filter.fk
    n_bytes = (3 * n_draws + 2 * n_particles) * fk.n_steps * fk.dim * backend.itemsize
    require_room(backend, n_bytes, f"n_draws={n_draws}", "Make fewer draws.")
    sweeps, updates = (Stream(backend, options.seed, purpose) for purpose in ("sweeps", "updates"))
    (path, _), draws = _sweep(filter, None, sweeps.child_seed(0)), list[_Draw]()
    try:
        with progress_bar(n_warmup + n_draws, progress, "sampling") as tick:
            for k in range(1, n_warmup + n_draws + 1):
                if update is not None:
                    model = update(
                        _copied(model),
                        read_only(to_numpy(path)),
                        np.random.default_rng(updates.key(k)),
                    )
                    filter = _updated(first, model, y)
                path, is_new = _sweep(filter, path, sweeps.child_seed(k))
                if k > n_warmup:
                    draws.append(_Draw(model, path, is_new))
                tick(1)
    except KeyboardInterrupt:
        if not draws:
            raise
        warn_user(f"interrupted: keeping {len(draws)} draws", RuntimeWarning)
    with activated(backend):
        return _result(first, draws)


def _copied(model: Any) -> Any:
    """Let `update` change its argument without changing the draws before."""
    try:
        return copy.deepcopy(model)
    except TypeError:  # it holds a module, say
        return copy.copy(model)


def _updated(first: Filter, model: object, y: Any) -> Filter:
    if not isinstance(model, StateSpaceModel | FeynmanKac):
        raise TypeError(f"update must return a model, got {model!r}")
    filter = Filter.prepare(model, y, first.options)
    if (filter.fk.n_steps, filter.fk.dim) != (first.fk.n_steps, first.fk.dim):
        raise ValueError("update must return a model with the same T and d")
    return filter


def _sweep(filter: Filter, path: Array | None, seed: int) -> tuple[Array, Array]:
    """Filter with `path`, if any, held as particle 0. Then draw a new (T, d) path backwards."""
    backend, fk, n, xp = filter.backend, filter.fk, filter.sampler.n, filter.backend.xp
    sampler = (MonteCarlo if path is None else _Conditional)(
        backend, seed, n, fk.dim, 1.0, "multinomial"
    )
    generations: list[Generation] = []
    fronts: dict[int, Front] = {}
    uniforms, times = Stream(backend, seed, "backward"), range(fk.n_steps)
    # The chain is exact however few its families are, but not if its noise is lost to rounding.
    watch = Watch(filter) if path is None else None

    def forwards(previous: Generation | None, t: int) -> Generation:
        labels = watch and watch.labels(previous)
        return step(fk, sampler, previous, t, labels, None if path is None else path[t, :])

    def backwards(later: Front | None, t: int) -> Front:
        cloud = generations[t].cloud
        if later is None:
            index = backend.kernels.inverse_cdf(cloud.weights, uniforms.ticks(t, 1))
        elif t + 1 in fk.ties:
            index = backend.kernels.gather(generations[t + 1].parents(backend), later.indices)
        else:
            kernel = BackwardKernel(fk, cloud, t + 1, fuse=False)  # one row does not repay it
            index = kernel.draws(later.cloud.particles, uniforms.uniforms(t, 1)[:, 0])
        return front_at(filter, cloud, index)

    run_pass(
        backend, forwards, None, times, visit=lambda t, new: generations.append(new), watch=watch
    )
    across_ties(lambda: run_pass(backend, backwards, None, times[::-1], visit=fronts.__setitem__))
    with activated(backend):
        new_path = xp.concat([fronts[t].cloud.particles for t in times])
        return new_path, xp.concat([fronts[t].indices for t in times]) != 0


def _result(filter: Filter, draws: list[_Draw]) -> GibbsChain:
    backend = filter.backend
    moves = to_numpy(backend.xp.stack([draw.is_new for draw in draws])).sum(axis=0)
    if moves.min() + 3 * math.sqrt(moves.min() + 1) < len(draws) / 10:
        warn(
            f"the chain is stuck at t={moves.argmin()}, where it moved in {moves.min()} of "
            f"{len(draws)} draws. Look for an outlier, or use a proposal or more particles."
        )
    paths = backend.xp.stack([draw.path for draw in draws])
    return GibbsChain.of(filter, paths, models=tuple(draw.model for draw in draws))
