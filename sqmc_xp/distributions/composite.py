"""What the laws that are made of others share, and the one whose parts are independent."""

import itertools
import operator
from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, array_namespace, get_backend, to_numpy
from sqmc_xp.distributions.base import Distribution, log_bound_of
from sqmc_xp.distributions.parameters import (
    observed_indices,
)


class Composite(Distribution):
    def __init__(self, parts: Sequence[Distribution]) -> None:
        if not parts or not all(isinstance(part, Distribution) for part in parts):
            got = ", ".join(type(part).__name__ for part in parts) or "none"
            raise TypeError(f"{type(self).__name__} needs one or more distributions, got {got}")
        self._parts = tuple(parts)

    @property
    def has_density(self) -> bool:  # type: ignore[override]
        return all(part.has_density for part in self._parts)

    def _may_have_density(self) -> bool:
        return all(part._may_have_density() for part in self._parts)

    @property
    def is_discrete(self) -> bool | None:  # type: ignore[override]
        kinds = {part.is_discrete for part in self._parts}
        return kinds.pop() if len(kinds) == 1 else None

    def _has_dirac_part(self) -> bool:
        return any(part._has_dirac_part() for part in self._parts)

    def _knows_its_marginal_cdfs(self) -> bool:
        parts = (part._knows_its_marginal_cdfs() for part in self._parts)
        return super()._knows_its_marginal_cdfs() and all(parts)

    def _mixes_with_densities(self) -> bool:
        return all(part._mixes_with_densities() for part in self._parts)

    def _may_have_full_support(self) -> bool:
        return all(part._may_have_full_support() for part in self._parts)

    def _fault(self) -> str | None:
        return next(filter(None, (part._fault() for part in self._parts)), None)


class Independent(Composite):
    """Independent parts, joined into one vector in the order given.

    ``Independent(Categorical(p), Normal(m, s))`` is a regime followed by a level.
    """

    def __init__(self, *parts: Distribution) -> None:
        super().__init__(parts)
        edges = [0, *itertools.accumulate(part.dim for part in parts)]
        self._slices = [slice(*pair) for pair in itertools.pairwise(edges)]
        self.dim = edges[-1]

    def logpdf(self, x: Array) -> Array:
        return sum(part.logpdf(piece) for part, piece in self._split(x))

    def ppf(self, u: Array) -> Array:
        return joined([part.ppf(piece) for part, piece in self._split(u)])

    def _from_scores(self, z: Array) -> Array:
        if type(self).ppf is not Independent.ppf:
            return super()._from_scores(z)
        return joined([part._from_scores(piece) for part, piece in self._split(z)])

    def cdf(self, x: Array) -> Array:
        return joined([part.cdf(piece) for part, piece in self._split(x)])

    def log_bound(self) -> Array:
        return sum(map(log_bound_of, self._parts))

    def marginal(self, observed: NDArray[np.bool_]) -> "Independent":
        observed_indices(observed, self.dim)
        masks = zip(self._parts, (to_numpy(observed)[own] for own in self._slices), strict=True)
        return Independent(*(_restricted(part, mask) for part, mask in masks if mask.any()))

    def _n_atoms(self, x: Array) -> Array | None:
        counts = [part._n_atoms(piece) for part, piece in self._split(x)]
        return None if any(count is None for count in counts) else sum(counts)  # type: ignore[arg-type]

    def _covers(self, x: Array) -> Array:
        return reduce(operator.and_, (part._covers(piece) for part, piece in self._split(x)))

    def _as_drawn(self, x: Array) -> Array:
        return joined([part._as_drawn(piece) for part, piece in self._split(x)])

    def _split(self, x: Array) -> list[tuple[Distribution, Array]]:
        x = self._points(get_backend(), x)
        return [(part, x[..., own]) for part, own in zip(self._parts, self._slices, strict=True)]


def _restricted(part: Distribution, mask: NDArray[np.bool_]) -> Distribution:
    return part if mask.all() else part.marginal(mask)


def stacked(columns: Sequence[Array]) -> Array:
    """Stack along a new last axis, with each column contiguous."""
    xp = array_namespace(columns[0])
    return xp.moveaxis(xp.stack(xp.broadcast_arrays(*columns)), 0, -1)


def joined(pieces: Sequence[Array]) -> Array:
    return stacked([piece[..., j] for piece in pieces for j in range(piece.shape[-1])])
