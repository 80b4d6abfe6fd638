"""Drawing whole paths backwards: the driver that all the methods share."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from sqmc_xp import _arguments
from sqmc_xp.backends import Array, activated, read_only
from sqmc_xp.filtering.batch import FilterRun, history_of
from sqmc_xp.filtering.cloud import hilbert_sorted
from sqmc_xp.filtering.history import History
from sqmc_xp.filtering.memory import fits_budget, require_room
from sqmc_xp.filtering.passes import Table
from sqmc_xp.filtering.reporting import AFTER_SMOOTHING, warn_if_degenerate
from sqmc_xp.filtering.sequence import CloudSequence, Visitor
from sqmc_xp.qmc._streams import SeedLike, fixed_seed
from sqmc_xp.smoothing.ancestry import across_ties
from sqmc_xp.smoothing.backward import run_backwards
from sqmc_xp.smoothing.paths import Paths
from sqmc_xp.smoothing.sampling.continuous import between_particles, key_bits, require_continuous
from sqmc_xp.smoothing.sampling.exact import draw_exactly
from sqmc_xp.smoothing.sampling.front import Front, Origin, StepBack, front_at
from sqmc_xp.smoothing.sampling.mcmc import draw_by_mcmc
from sqmc_xp.smoothing.sampling.points import KINDS, PathPoints
from sqmc_xp.smoothing.sampling.rejection import draw_by_rejection


class _Method(NamedTuple):
    draw: Callable[[StepBack], Array]
    points: tuple[str, ...]


_METHODS = {
    "exact": _Method(draw_exactly, KINDS),
    "continuous": _Method(draw_exactly, KINDS),
    "rejection": _Method(draw_by_rejection, ("iid",)),
    "mcmc": _Method(draw_by_mcmc, ("iid",)),
    "genealogy": _Method(StepBack.parents, ("sequential", "iid")),
}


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
    method : {"exact", "continuous", "rejection", "mcmc", "genealogy"}
        "exact" inverts the backward kernel's CDF, in O(T N n_paths). Large clouds that suit
        the grid of `smooth_marginals` go through it, in O(T (N + n_paths)) and to within 1e-7
        of each probability, unless the points are "sobol" or "mixed".
        "continuous" also places the states between the particles; it is for continuous
        states of full support, with d <= 10. "rejection" has the law of "exact" at about linear
        cost; the transition must have a `log_bound`, and the potential ignore ``x_prev``.
        "mcmc" is linear, and needs no bound. "genealogy" follows the ancestors, and needs no
        transition density, but its paths coalesce.
    points : {"sequential", "sobol", "mixed", "iid"}, optional
        "sequential" ranks the paths at each step and gives them a fresh two-dimensional
        net. It is the most accurate, and the default after SQMC. "sobol" is the paper's
        Algorithm 3, with one point of dimension T for each path; steps beyond 21,201 from
        the end get independent uniforms, as those beyond 32 do under "mixed". "rejection"
        and "mcmc" take only "iid", which is also the default after SMC.
    seed : int, SeedSequence, Generator or None
    progress : bool, optional
        As in `particle_filter`.

    Returns
    -------
    Paths

    References
    ----------
    Gerber & Chopin (2017), sections 5.2 and 5.3; Douc et al. (2011); Dau & Chopin (2023).
    """
    history = history_of(run)
    backend, filter = run.backend, history.filter
    n_paths = filter.sampler.n if n_paths is None else _arguments.integer("n_paths", n_paths)
    allowed = _METHODS[_arguments.choice("method", method, _METHODS)].points
    if points is None:
        points = allowed[0] if filter.sampler.sorts else "iid"
    _arguments.choice(f"with method={method!r}, points", points, allowed)
    if method == "continuous":
        require_continuous(filter)
    n_steps, d = run.mean.shape
    column = n_paths * backend.itemsize
    require_room(backend, column * (4 * d + 16), f"n_paths={n_paths}", "Draw fewer paths.")
    uniforms = PathPoints(backend, points, fixed_seed(seed), n_paths, n_steps)
    clouds, tables = CloudSequence.record(
        filter,
        partial(across_ties, _backward_pass, history, method, uniforms),
        holds=fits_budget(backend, column * n_steps * (d + 1)),
        progress=progress,
        size=n_paths,
    )
    warn_if_degenerate(
        tables, min(n_paths, filter.sampler.n), history.collapses, advice=AFTER_SMOOTHING
    )
    with activated(backend):
        weights = read_only(backend.full(n_paths, 1 / n_paths))
    return Paths(backend=backend, seed=uniforms.seed, weights=weights, _clouds=clouds)


def _backward_pass(
    history: History, method: str, points: PathPoints, visit: Visitor, progress: bool | None
) -> list[Table]:
    filter, backend, filtered = history.filter, history.filter.backend, history.reader()
    is_continuous, is_sorted = method == "continuous", filter.sampler.sorts
    must_sort = is_continuous or (method == "exact" and points.kind != "iid" and not is_sorted)
    bits = key_bits(filter.sampler.n, filter.fk.dim) if is_continuous else None

    def step_back(later: Front | None, t: int) -> Front:
        own = cloud = filtered(t)
        order = None
        if must_sort:
            coordinates = filter.fk.sort_coordinates(t, own.particles)
            cloud, order = hilbert_sorted(
                backend, own.particles, own.log_weights, coordinates, bits
            )
        if later is None:
            indices = backend.kernels.inverse_cdf(cloud.weights, points.final_ticks())
        else:
            draw = StepBack.parents if t + 1 in filter.fk.ties else _METHODS[method].draw
            indices = draw(StepBack(filter, points, t, cloud, later, Origin(own, order)))
        front = front_at(filter, cloud, indices, Origin(own, order))
        if is_continuous:
            u = points.stream("between").uniforms(t, points.n)[:, 0]
            front = between_particles(filter, cloud.particles, front, t, u)
        return front

    table, distinct = run_backwards(
        filter.fk, step_back, visit, progress=progress, label="sampling paths"
    )
    table[:, 1] = distinct[:, 0]
    return [table]
