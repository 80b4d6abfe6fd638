"""Backward sampling of whole paths: Algorithm 3 and section 5.3 of Gerber & Chopin (2017)."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc_xp import _arguments
from sqmc_xp.backends import Array, read_only
from sqmc_xp.filtering.batch import FilterRun, require_run
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.memory import fits_budget, require_room
from sqmc_xp.filtering.passes import run_pass
from sqmc_xp.filtering.results import Marginals, Visitor
from sqmc_xp.qmc._hilbert import integer_order, inverse_permutation
from sqmc_xp.qmc._streams import SeedLike, fixed_seed
from sqmc_xp.smoothing.backward import BackwardKernel
from sqmc_xp.smoothing.path_points import KINDS, PathPoints


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Paths(Marginals):
    """Weighted paths from the joint smoothing law ``p(x_0 .. x_{T-1} | y)``.

    Attributes
    ----------
    weights : array, shape (n_paths,)
        Normalised, on the backend.
    """

    weights: Array

    @cached_property
    def paths(self) -> Array:
        """The paths, shape (n_paths, T, d), on the backend.

        Paths that are too many for the memory budget are drawn again when first asked for.
        """
        copies = 2 if self._held is None else 1
        n_bytes = copies * self._size * self.mean.size * self.backend.itemsize
        require_room(self.backend, n_bytes, f"holding {self._size} paths", "Lower n_paths.")
        return read_only(self.backend.xp.stack(self._each(lambda cloud: cloud.particles), axis=1))


class _Front(NamedTuple):
    """Where the paths stand at one step."""

    cloud: Cloud
    indices: Array
    """Into the filter's cloud, so also ranks in Hilbert order."""

    @property
    def summaries(self) -> tuple[Array, ...]:
        return self.cloud.summaries


def sample_paths(
    run: FilterRun,
    n_paths: int | None = None,
    *,
    method: str = "exact",
    points: str | None = None,
    seed: SeedLike = None,
    progress: bool | None = None,
) -> Paths:
    """Draw whole paths from the smoothing law, backwards through a filter's particles.

    Parameters
    ----------
    run : FilterRun
        Of SQMC or SMC, with a history.
    n_paths : int, optional
        By default as many as there are particles.
    method : {"exact"}
        "exact" inverts the backward kernel's CDF, in O(T N n_paths). For large clouds
        with a Gaussian transition in up to three dimensions it goes through a grid instead,
        in O(T (N + n_paths)) and to within 1e-7 of each probability, unless points="sobol".
    points : {"sequential", "sobol", "iid"}, optional
        "sequential" ranks the paths at each step and gives them a fresh two-dimensional
        net. It is the most accurate, and the default after SQMC. "sobol" is the paper's
        Algorithm 3, with one point of dimension T for each path; steps beyond 21,201 from
        the end get independent uniforms. "iid" is the default after SMC.
    seed : int, SeedSequence, Generator or None
    progress : bool, optional
        As in `particle_filter`.

    Returns
    -------
    Paths

    References
    ----------
    Godsill, Doucet & West (2004); Gerber & Chopin (2017), sections 5.2 and 5.3.
    """
    run = require_run(run)
    backend = run.backend
    n_paths = run._size if n_paths is None else _arguments.integer("n_paths", n_paths)
    _arguments.choice("method", method, ("exact",))
    if points is None:
        points = "sequential" if run._filter.sampler.sorts else "iid"
    _arguments.choice("points", points, KINDS)
    n_steps, d = run.mean.shape
    column = n_paths * backend.itemsize
    require_room(backend, column * (4 * d + 16), f"n_paths={n_paths}", "Draw fewer paths.")
    uniforms = PathPoints(backend, points, fixed_seed(seed), n_paths, n_steps)
    clouds: list[Cloud] = []
    holds = fits_budget(backend, column * n_steps * (d + 1))
    keep = (lambda t, cloud: clouds.append(cloud)) if holds else None
    return Paths(
        backend=backend,
        seed=uniforms.seed,
        weights=read_only(backend.full(n_paths, 1 / n_paths)),
        _summaries=_backward_pass(run, uniforms, keep, progress),
        _size=n_paths,
        _labels=run._labels,
        _held=clouds[::-1] or None,
        _replay=partial(_backward_pass, run, uniforms),
    )


def _backward_pass(
    run: FilterRun, points: PathPoints, visit: Visitor | None, progress: bool | None = False
) -> NDArray[np.float64]:
    backend, fk, filtered = run.backend, run._filter.fk, run._history.reader()
    xp, kernels = backend.xp, backend.kernels

    def step_back(later: _Front | None, t: int) -> _Front:
        cloud = filtered(t)
        if later is None:
            indices = kernels.inverse_cdf(cloud.weights, points.final_ticks())
        else:
            order = integer_order(backend, later.indices, run._size)
            targets = kernels.gather(later.cloud.particles, order)
            drawn = BackwardKernel(fk, cloud, t + 1).draws(
                targets, points.ranked(t, order), points.for_nodes
            )
            indices = kernels.gather(drawn, inverse_permutation(backend, order))
        # A failed draw poisons the summary, where the next check finds it.
        log_weights = xp.where(indices < 0, math.nan, backend.full(points.n, 0.0))
        indices = xp.where(indices < 0, 0, indices)
        x = kernels.gather(cloud.particles, indices)
        return _Front(Cloud.weighted(backend, x, log_weights), indices)

    _, table = run_pass(
        backend,
        step_back,
        None,
        range(fk.n_steps)[::-1],
        visit=None if visit is None else lambda t, front: visit(t, front.cloud),
        progress=progress,
        label="sampling paths",
    )
    return table[::-1, 0]
