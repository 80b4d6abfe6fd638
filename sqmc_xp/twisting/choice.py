"""From the argument `twist` to a twisted filter, or to the plain one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sqmc_xp.backends import activated
from sqmc_xp.errors import SqmcError
from sqmc_xp.filtering.history import History
from sqmc_xp.filtering.options import Options
from sqmc_xp.filtering.passes import Table
from sqmc_xp.filtering.reporting import progress_bar, warn, warn_if_degenerate
from sqmc_xp.filtering.samplers import Sampler
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.qmc._streams import Seed, Stream
from sqmc_xp.targets.rows import RowsTarget
from sqmc_xp.targets.target import Target
from sqmc_xp.twisting.learning import GOOD_GAIN, MOST_SCORES, learn, pilot_size
from sqmc_xp.twisting.reach import warn_if_out_of_reach
from sqmc_xp.twisting.target import Twist, TwistedTarget
from sqmc_xp.twisting.verdict import compare

MOST_BYTES = 2**30
"""That the pilots of a filter, or of a batch, may hold on the host."""
_MOST_DIMENSIONS = 16  # under "auto". The cost of a fit grows as their sixth power.
_MOST_WIDENING = 1.5
_CHECK_SIZES = 2**9, 2**13  # the fewest and the most particles of the plain filter that checks it


def read_twist(twist: object) -> bool | str:
    """Check the argument."""
    if isinstance(twist, bool | np.bool_):
        return bool(twist)
    if isinstance(twist, str) and twist == "auto":
        return twist
    raise ValueError(f"twist must be 'auto', True or False, got {twist!r}")


def n_scores(fk: Target[Any]) -> int:
    """Return how many of a step's scores are twisted. Only a simulator's number varies."""
    x, most = fk.median(fk.prior()), fk.uniforms.last
    for t in range(1, fk.n_steps if "transition" in fk.simulates else min(fk.n_steps, 2)):
        x, most = fk.median(fk.transition(t, x)), max(most, fk.uniforms.last)
    return min(most, MOST_SCORES)


def pilot_bytes(fk: Target[Any]) -> int:
    numbers = 3 * fk.dim + min(fk.uniforms.last, MOST_SCORES) + 2  # of a point
    return 3 * 8 * fk.n_steps * pilot_size(fk.dim) * numbers


def twist_bytes(fk: Target[Any]) -> int:
    """Return what the copies of one row's twist take, while a batch runs."""
    return 3 * 8 * fk.n_steps * (fk.dim + min(fk.uniforms.last, MOST_SCORES) + 1) ** 2


def pilot_sampler(fk: Any, seeds: Sequence[Seed], n: int, ess_threshold: float | None) -> Sampler:
    """Return one for each row of `fk` if that is a batch."""
    options = Options(seeds[0], n, points="sobol", ess_threshold=ess_threshold)
    single = options.sampler(fk.backend, fk.dim)
    return single.for_rows(seeds) if isinstance(fk, RowsTarget) else single


def is_worth_trying(fk: Target[Any], options: Options, twist: bool | str) -> bool:
    if twist == "auto":
        is_affordable = fk.dim <= _MOST_DIMENSIONS and pilot_bytes(fk) <= 4 * MOST_BYTES
        is_prescribed = options.points == "unscrambled" or options.proposal in (
            "guided",
            "auxiliary",
        )
        return is_affordable and not is_prescribed
    return bool(twist)


def choose(
    plain: Any,
    blind: Any,
    k: int,
    seeds: Sequence[Seed],
    options: Options,
    twist: bool | str,
    tick: Callable[[int], Any],
) -> tuple[Twist, Any]:
    """Learn a twist of the `blind` target, and tell for each row whether it is to replace `plain`.

    The two may be batches. There is one of the `seeds` for each row.
    """
    is_batch = isinstance(plain, RowsTarget)
    streams = [Stream(plain.backend, seed, "twist") for seed in seeds]

    def sampler(number: int, n: int, ess_threshold: float | None = 1.0) -> Sampler:
        return pilot_sampler(plain, [own.child_seed(number) for own in streams], n, ess_threshold)

    best, to_beat = learn(plain, blind, (len(streams),) * is_batch, sampler, k, tick)
    if (is_used := best.roughness < to_beat).any():
        n = int(np.clip(options.n_particles, *_CHECK_SIZES))
        samplers = sampler(-1, n, None), sampler(-2, best.states.shape[-1], None)
        verdict = compare(plain, TwistedTarget(blind, best.twist), best.states, samplers, tick)
        if twist == "auto":
            is_far_flatter = (best.roughness < to_beat / GOOD_GAIN) & np.isfinite(to_beat)
            pays = is_far_flatter | verdict.plain_fails
            is_used = is_used & pays & ~verdict.twist_misses
        elif (is_used & verdict.twist_misses).any():
            warn(
                "the twist misses a part of the posterior that a plain filter finds, such as a "
                "second mode, so the answer is unreliable. Use twist='auto'."
            )
    per_score = best.roughness / (plain.lengths if is_batch else plain.n_steps) / k
    return best.twist.widened(_widening(per_score, options.n_particles, k)), is_used


def _widening(roughness: Any, n: int, k: int) -> Any:
    """Return by how much to widen a twist that has this `roughness` in each of its `k` scores.

    Where its tails are lighter than the posterior's, the weights are unbounded and QMC converges
    slowly. Widening adds only a smooth variation, which QMC averages out if it has many points in
    few dimensions. On a Poisson AR(1) with 1,024 particles this cuts the variance thirtyfold.
    """
    return np.minimum(1 + min(n**0.5 / 8, 4) / k * np.sqrt(roughness), _MOST_WIDENING)


def learnt(filter: Filter, twist: bool | str, progress: bool | None = None) -> Twist | None:
    """Return a twist for the filter, or None if it is better off without."""
    fk, options = filter.fk, filter.options
    with activated(filter.backend), progress_bar(None, progress, "learning a twist") as tick:
        if not is_worth_trying(fk, options, twist):
            return None
        try:
            found, is_used = choose(
                fk, fk.unguided(), n_scores(fk), [options.seed], options, twist, tick
            )
        except SqmcError:  # a pilot may go where a model is not defined. A true fault comes again.
            return None
    return found if is_used else None


def twisted(filter: Filter, twist: bool | str, progress: bool | None = None) -> Filter:
    """Return the filter with a learnt twist, or as it is."""
    warn_if_out_of_reach(filter.fk, found := learnt(filter, twist, progress))
    return with_twist(filter, found)


def with_twist(filter: Filter, twist: Twist | None) -> Filter:
    if twist is None:
        return filter
    with activated(filter.backend):
        return replace(filter, fk=TwistedTarget(filter.fk.unguided(), twist))  # type: ignore[arg-type]


def is_twisted(filter: Filter) -> bool:
    return isinstance(filter.fk, TwistedTarget)


def with_lookahead(tables: list[Table]) -> Table:
    """Return the summaries under the weights that a twisted filter rests on, from its pass's."""
    clouds, sources = tables
    return np.concatenate([sources[1:], clouds[-1:]])


def checked_pass(filter: Filter, progress: bool | None) -> History:
    """Run a plain or twisted filter without keeping its clouds, and warn if it degenerates."""
    history = History(filter, "none", progress)
    if is_twisted(filter):
        warn_if_degenerate([with_lookahead(history.tables)], filter.sampler.n)
    else:
        warn_if_degenerate(history.tables, filter.sampler.n, history.collapses)
    return history
