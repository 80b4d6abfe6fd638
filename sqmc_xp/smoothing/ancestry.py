"""Following the particles' ancestors, which a backward pass does where a step has no density.

Two readings at one time make such a step. Going to the ancestor is a valid way back from any
step, but the lines coalesce. So a model that has a density at no step is refused.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from sqmc_xp.backends import Array, Backend
from sqmc_xp.backends.portable.weights import FIXED_POINT_ONE
from sqmc_xp.errors import ModelError
from sqmc_xp.qmc._hilbert import integer_order
from sqmc_xp.targets.calls import Law
from sqmc_xp.targets.target import Target

Result = TypeVar("Result")

_NEEDS_A_DENSITY = (
    "A backward pass needs the transition's density. Use sx.smooth, smooth_fixed_lag or "
    "sample_paths(run, method='genealogy'). A trace of added noise does not help: the paths "
    "then coalesce just as those do. For parameters, use fit or pmmh."
)


class _FoundTies(Exception):
    """A pass must start again, now that the target knows its steps without a density."""


def require_density(fk: Target[Any], transition: Law, sources: Array) -> None:
    """Refuse a transition that has no density, unless other steps have one."""
    try:
        transition.require_density(_NEEDS_A_DENSITY)
    except ModelError:
        # Asking can wait for the device, so no step is asked until one has failed.
        ties = {transition.t, *fk.ties}
        for t in range(1, fk.n_steps):
            with suppress(ModelError):  # these sources belong to another step
                if not fk.transition(t, sources).result.has_density:
                    ties.add(t)
        if transition.t in fk.ties or (len(ties) == fk.n_steps - 1 and not fk.may_follow_ancestors):
            raise
        fk.ties = frozenset(ties)
        raise _FoundTies from None


def across_ties(backward_pass: Callable[..., Result], *arguments: Any) -> Result:
    """Make a pass that follows the ancestors at its target's `ties`, which it may find first."""
    while True:
        with suppress(_FoundTies):
            return backward_pass(*arguments)


def totals_by_index(backend: Backend, indices: Array, weights: Array, bound: int) -> Array:
    """Return the (bound,) sums of the normalised weights that share an index."""
    xp, order = backend.xp, integer_order(backend, indices, bound)
    # In fixed point the differences of a cumulative sum are exact.
    counts = xp.astype(xp.take(weights, order) * FIXED_POINT_ONE, xp.int64)
    cdf = xp.cumulative_sum(counts, include_initial=True)
    edges = xp.take(cdf, xp.searchsorted(xp.take(indices, order), backend.arange(bound + 1)))
    return backend.real(edges[1:] - edges[:-1]) / FIXED_POINT_ONE


def distinct_ess(backend: Backend, indices: Array, weights: Array, bound: int) -> Array:
    """Return the effective sample size, where lines through one particle count as one."""
    return 1 / backend.xp.sum(totals_by_index(backend, indices, weights, bound) ** 2)
