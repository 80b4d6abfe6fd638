"""The law of one of several, chosen at random, and its quantiles."""

import itertools
import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from sqmc_xp._warnings import warn_user
from sqmc_xp.backends import Array, Backend, array_namespace, get_backend
from sqmc_xp.backends.arrays import host_twin
from sqmc_xp.distributions.base import Distribution, log_bound_of
from sqmc_xp.distributions.componentwise import clamp
from sqmc_xp.distributions.composite import Composite, joined, stacked
from sqmc_xp.distributions.gaussian import Gaussian
from sqmc_xp.distributions.parameters import (
    KEEP_THE_LAST_AXIS,
    Probabilities,
    operand,
)


class Mixture(Composite):
    """One of several laws, chosen at random.

    Drawing from it inverts its CDF, which keeps the QMC gain. For Gaussian components that is
    compiled. Others take about fifty calls of each component's `cdf` for each axis.

    Parameters
    ----------
    weights : array_like, shape (..., K)
        Sums to one along its last axis.
    components : sequence of K distributions
        Of equal `dim`. To be sampled they need `cdf`, and `marginal` if `dim` is above one.
        Discrete and continuous ones may be mixed, as for dry days and rain. `logpdf` is then
        the mass at an atom, and the density elsewhere. For that, the value of a `Dirac` must
        be the same for all particles.
    """

    def __init__(self, weights: Any, components: Sequence[Distribution]) -> None:
        super().__init__(list(components))
        self._weights = Probabilities("weights of Mixture", weights)
        if self._weights.count != len(self._parts):
            raise ValueError(
                f"Mixture has {len(self._parts)} components, but the last axis of its weights "
                f"has length {self._weights.count}"
            )
        dims = [part.dim for part in self._parts]
        if len(set(dims)) > 1:
            raise ValueError(f"the components of Mixture have dims {dims}. {KEEP_THE_LAST_AXIS}")
        self.dim = dims[0]
        known = host_twin(self._weights.values)
        if known is not None and known.ndim == 1 and (known == 0).any():
            # The atom of a component that never occurs must not outrank a density.
            self._parts = tuple(itertools.compress(self._parts, known))
            self._weights = Probabilities("weights of Mixture", known[known != 0])

    def logpdf(self, x: Array) -> Array:
        return self._log_average(_masses_first(self._parts, x)[0])

    @property
    def has_density(self) -> bool:  # type: ignore[override]
        doubtful = (part for part in self._parts if part._may_have_density())
        return self._may_have_density() and all(part.has_density for part in doubtful)

    def _may_have_density(self) -> bool:
        return bool(self.is_discrete) or self._mixes_with_densities()

    def _n_atoms(self, x: Array) -> Array | None:
        return _masses_first(self._parts, x)[1]

    def _covers(self, x: Array) -> Array:
        return reduce(operator.or_, (part._covers(x) for part in self._parts))

    def _as_drawn(self, x: Array) -> Array:
        return reduce(lambda x, part: part._as_drawn(x), self._parts, x)

    def log_bound(self) -> Array:
        return self._log_average([log_bound_of(part) for part in self._parts])

    def marginal(self, observed: NDArray[np.bool_]) -> "Mixture":
        return Mixture(self._weights.values, [part.marginal(observed) for part in self._parts])

    def cdf(self, x: Array) -> Array:
        backend = get_backend()
        x, weights = self._points(backend, x), self._weights.on(backend)
        levels, columns = [part.cdf(x) for part in self._parts], []
        with np.errstate(all="ignore"):
            for j in range(self.dim):
                if j > 0:
                    weights = self._updated(weights, x[..., :j])
                columns.append(_average(weights, stacked([each[..., j] for each in levels])))
        return stacked(columns)

    def ppf(self, u: Array) -> Array:
        backend = get_backend()
        xp, u, weights = backend.xp, self._points(backend, u), self._weights.on(backend)
        known: list[Array] = []
        with np.errstate(all="ignore"):
            if (
                all(type(part).ppf is Gaussian.ppf for part in self._parts)
                and self._may_have_density()
            ):
                return _gaussian_ppf(backend, weights, cast(Sequence[Gaussian], self._parts), u)
            for j in range(self.dim):
                axis = _Axis(backend, self._parts, known, u)
                value, jumps = axis.solve(weights, u[..., j])
                known.append(value)
                if j + 1 < self.dim:
                    # An atom, if the draw fell on one, outweighs any density.
                    jump = xp.sum(jumps, axis=-1, keepdims=True)
                    is_atom = jump > float(xp.finfo(u.dtype).eps) ** 0.5
                    weights = xp.where(
                        is_atom, jumps / jump, self._updated(weights, stacked(known))
                    )
        return stacked(known)

    def _fault(self) -> str | None:
        return self._weights.fault() or super()._fault()

    def _log_average(self, logs: list[Array]) -> Array:
        backend = get_backend()
        xp, weights = backend.xp, self._weights.on(backend)
        with np.errstate(all="ignore"):
            terms = [xp.log(weights[..., k]) + each for k, each in enumerate(logs)]
            return reduce(xp.logaddexp, terms)

    def _updated(self, weights: Array, head: Array) -> Array:
        """Reweigh the components by the last of the leading axes `head`, given the others."""
        xp, j = array_namespace(head), head.shape[-1]

        def log_densities(n_axes: int) -> Array:
            mask = np.arange(self.dim) < n_axes
            parts = [part.marginal(mask) for part in self._parts]
            return stacked(_masses_first(parts, head[..., :n_axes])[0])

        gain = log_densities(j) - (log_densities(j - 1) if j > 1 else 0.0)
        return _normalised(xp.where(weights == 0, -math.inf, xp.log(weights) + gain))


class _Axis:
    """The components of a mixture along one axis, given the values on the axes before it."""

    def __init__(
        self, backend: Backend, parts: Sequence[Distribution], known: list[Array], u: Array
    ) -> None:
        self._backend, self._parts, self._known = backend, parts, known
        self._j, self._filler = len(known), backend.xp.full_like(u[..., 0], 0.5)
        self._eps = float(backend.xp.finfo(u.dtype).eps)
        self._levels: list[list[Array]] = [[] for _ in parts]
        if known:
            point = self._vector(known, self._filler)
            for levels, part in zip(self._levels, parts, strict=True):
                inside = clamp(backend, part.cdf(point), self._eps**2, 1 - self._eps)
                levels.extend(inside[..., i] for i in range(self._j))

    def solve(self, weights: Array, u: Array) -> tuple[Array, Array]:
        """Return the mixture's quantile, and the mass that each component has right there."""
        xp = self._backend.xp
        # The mixture's quantile lies between those of its components.
        quantiles, matters = self._quantiles([u] * len(self._parts)), ~(weights < self._eps**2)
        low = xp.min(xp.where(matters, quantiles, math.inf), axis=-1)
        high = xp.max(xp.where(matters, quantiles, -math.inf), axis=-1)
        low = low - 1e-3 * (high - low) - 4 * self._eps * xp.abs(low) - 1e-30
        for _ in range(round(-math.log2(self._eps))):
            middle = (low + high) / 2
            reached = _average(weights, self._cdfs(middle)) >= u
            low, high = xp.where(reached, low, middle), xp.where(reached, middle, high)
        below, above = self._cdfs(low), self._cdfs(high)
        jumps = xp.where(weights == 0, 0.0, weights * (above - below))
        # Bisection only comes close to an atom. The component that owns it knows its value.
        owned = self._quantiles(xp.unstack((below + above) / 2, axis=-1))
        is_owner = (jumps == xp.max(jumps, axis=-1, keepdims=True)) & (jumps > 0)
        atom = xp.max(xp.where(is_owner, owned, -math.inf), axis=-1)
        value = xp.where((low <= atom) & (atom <= high), atom, high)
        return value + 0 * xp.sum(jumps, axis=-1), jumps

    def _vector(self, head: Sequence[Array], value: Array) -> Array:
        return stacked([*head, value, *[self._filler] * (self._parts[0].dim - self._j - 1)])

    def _cdfs(self, value: Array) -> Array:
        point = self._vector(self._known, value)
        return stacked([part.cdf(point)[..., self._j] for part in self._parts])

    def _quantiles(self, us: Sequence[Array]) -> Array:
        each = zip(self._parts, self._levels, us, strict=True)
        return stacked([part.ppf(self._vector(head, u))[..., self._j] for part, head, u in each])


def _gaussian_ppf(backend: Backend, weights: Array, parts: Sequence[Gaussian], u: Array) -> Array:
    """Given the axes before it, each axis is a mixture of scalar normal laws."""
    xp, d = backend.xp, u.shape[-1]
    locs = stacked([operand(backend, part.loc) for part in parts])  # (..., d, K)
    roots = stacked([part._root(backend) for part in parts])  # (..., d, d, K)
    columns = []
    for j in range(d):
        loc, scales = locs[..., j, :], roots[..., j, j, :]
        columns.append(
            backend.kernels.mixture_ppf(u[..., j : j + 1], weights, loc, scales, backend.special)
        )
        if j + 1 < d:
            z = (columns[-1] - loc) / scales
            locs = locs + roots[..., :, j, :] * z[..., None, :]
            weights = _normalised(xp.log(weights / scales) - 0.5 * z * z)
    return joined(columns) if d > 1 else columns[0]


def _normalised(logs: Array) -> Array:
    xp = array_namespace(logs)
    masses = xp.exp(logs - xp.max(logs, axis=-1, keepdims=True))
    return masses / xp.sum(masses, axis=-1, keepdims=True)


def _masses_first(parts: Sequence[Distribution], x: Array) -> tuple[list[Array], Array | None]:
    """Return each part's `logpdf`, and along how many axes their mixture has an atom at `x`.

    A density counts for nothing at a point to which another part gives a mass, also if it does
    so only for other particles.
    """
    logs, counts = [part.logpdf(x) for part in parts], [part._n_atoms(x) for part in parts]
    if unknown := [part for part, count in zip(parts, counts, strict=True) if count is None]:
        if any(part.is_discrete for part in parts):
            warn_user(
                f"a Mixture adds {type(unknown[0]).__name__} to a discrete law, which is right "
                "only if that is discrete too. Set is_discrete = True or False on your own class."
            )
        return logs, None
    if all(type(count) is int and count == counts[0] for count in counts):
        return logs, counts[0]
    backend = get_backend()
    xp, no_atoms = backend.xp, backend.full((), 0.0)
    ranks = [
        xp.where(part._covers(x), no_atoms + count, 0.0)
        for part, count in zip(parts, counts, strict=True)
    ]
    most = reduce(xp.maximum, ranks)
    # The NaN of a bad parameter must come through. A density may be infinite at an atom.
    outranked = [(rank < most) & ~xp.isnan(log) for log, rank in zip(logs, ranks, strict=True)]
    return [xp.where(out, -math.inf, log) for out, log in zip(outranked, logs, strict=True)], most


def _average(weights: Array, values: Array) -> Array:
    xp = array_namespace(values)
    return sum(xp.unstack(xp.where(weights == 0, 0.0, weights * values), axis=-1))
