"""The multinomial law, as one binomial after another."""

import copy
import math
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, Backend, get_backend
from sqmc_xp.distributions.componentwise import clamp
from sqmc_xp.distributions.discrete import Binomial, TwoSidedBinomial, are_counts
from sqmc_xp.distributions.parameters import (
    COUNT,
    KEEP_THE_LAST_AXIS,
    Parametric,
    Probabilities,
    Range,
    observed_indices,
    vector,
)


class Multinomial(Parametric):
    """How many of `n` trials fall in each of K categories.

    For competing risks, make staying one of the categories.

    Parameters
    ----------
    n : array_like, shape (..., 1)
    probs : array_like, shape (..., K)
        Sums to one along its last axis.
    """

    is_discrete = _is_restricted = True
    _ranges: ClassVar[dict[str, Range]] = {"n": COUNT}
    n: Any

    def __init__(self, n: Any, probs: Any) -> None:
        self._probs = Probabilities("probs of Multinomial", probs)
        self._set_parameters(n)
        if self.dim != 1:
            raise ValueError(
                f"n of Multinomial must have a last axis of length 1, got {self.dim}. "
                + KEEP_THE_LAST_AXIS
            )
        self.dim = self._probs.count
        # A marginal law has the first `dim` categories in this order.
        self._order = np.arange(self.dim)

    def logpdf(self, x: Array) -> Array:
        x = self._points(get_backend(), x)
        return self._given_those_before(x).logpdf(x)

    def cdf(self, x: Array) -> Array:
        x = self._points(get_backend(), x)
        return self._given_those_before(x).cdf(x)

    def ppf(self, u: Array) -> Array:
        backend = get_backend()
        xp, u, (p, q) = backend.xp, self._points(backend, u), self._chances(backend)
        left, columns = vector(backend, self.n), []
        for own in (slice(j, j + 1) for j in range(self.dim)):
            columns.append(TwoSidedBinomial(left, p[..., own], q[..., own]).ppf(u[..., own]))
            left = left - columns[-1]
        return xp.concat(columns, axis=-1)

    def log_bound(self) -> Array:
        return get_backend().full((), 0.0)

    def marginal(self, observed: NDArray[np.bool_]) -> Self:
        kept, part = self._order[observed_indices(observed, self.dim)], copy.copy(self)
        part._order, part.dim = np.append(kept, np.setdiff1d(self._order, kept)), len(kept)
        return part

    def _covers(self, x: Array) -> Array:
        return are_counts(self._points(get_backend(), x))

    def _fault(self) -> str | None:
        return super()._fault() or self._probs.fault()

    def _chances(self, backend: Backend) -> tuple[Array, Array]:
        """Return each category's chance, and that of a later one, given none of those before."""
        xp = backend.xp
        probs = xp.take(self._probs.on(backend), backend.constant(self._order), axis=-1)
        rest = xp.cumulative_sum(xp.flip(probs, axis=-1), axis=-1, include_initial=True)
        own, later = probs[..., : self.dim], xp.flip(rest, axis=-1)[..., 1 : self.dim + 1]
        is_past = own + later == 0  # no trial gets this far
        total = xp.where(is_past, 1.0, own + later)
        return own / total, xp.where(is_past, 1.0, later / total)

    def _given_those_before(self, x: Array) -> Binomial:
        backend = get_backend()
        xp, n = backend.xp, vector(backend, self.n)
        # An impossible count has no mass by its own law, and must leave the later laws valid.
        whole = xp.floor(clamp(backend, xp.where(xp.isfinite(x), x, 0.0), 0.0, math.inf))
        left = n - (xp.cumulative_sum(whole, axis=-1) - whole)
        return TwoSidedBinomial(xp.where((left < 0) & (n >= 0), 0.0, left), *self._chances(backend))
