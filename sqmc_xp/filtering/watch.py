"""Noticing that a coordinate of the state has collapsed, which the ESS cannot show.

Each particle is labelled with its ancestor at some earlier step, and those that share a label
are a *family*. Resampling leaves ever fewer families. That is harmless for a coordinate that
forgets its past. One that is constant, or nearly so, has no more values than there are families.
Equal values alone would not show this: a discrete state has them too, and slight noise hides them.

The labels stay on the device. At each of a pass's checks, a small sample comes home with them.
"""

import copy
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, to_numpy
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.reporting import handful
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.step import Generation
from sqmc_xp.targets.rounding import RoundingCheck

_SAMPLE_SIZE = 256
_MOST_LABELS = 4096  # that a sample tells apart; it matters only when there are few
_MOSTLY = 0.75  # of a coordinate's variance
_STEEP_FALL = 10  # of a variance


class _Sample(NamedTuple):
    """Equally weighted particles, on the host."""

    x: NDArray[np.float64]
    """(d, n)"""
    families: NDArray[np.int64]
    """(n,)"""
    sizes: NDArray[np.int64]
    """Of each family, which may be empty."""

    @classmethod
    def of(cls, values: NDArray[np.float64]) -> "_Sample":
        """Read the vector that `Watch.sample` made."""
        rows = values.reshape(-1, _SAMPLE_SIZE)
        families = rows[-1].astype(np.int64) % _MOST_LABELS
        return cls(rows[:-1], families, np.bincount(families))

    @property
    def n_families(self) -> float:
        """Their effective number."""
        return len(self.families) ** 2 / float(self.sizes @ self.sizes)

    def inheritance(self, eps: float) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
        """Return which coordinates go mostly by family, and how many draws each is worth.

        That worth is its variance over the Monte Carlo variance of its mean, which the
        families' sums estimate (Chan & Lai 2013).
        """
        n, (present,) = len(self.families), self.sizes.nonzero()
        gaps = self.x - self.x.sum(axis=1, keepdims=True) / n
        total, squares = np.vecdot(gaps, gaps), (gaps @ (self.families[:, None] == present)) ** 2
        varies = total > n * (16 * eps * self.x[:, 0]) ** 2  # by more than rounding
        inherited = varies & (squares @ (1 / self.sizes[present]) > _MOSTLY * total)
        return inherited, n * total * (1 - 1 / self.n_families) / squares.sum(axis=1)


class _Look(NamedTuple):
    """What a watch remembers of its last look."""

    families: Array | None
    sample: _Sample | None
    variances: NDArray[np.float64]


class Watch:
    """Follows a filter through a pass, whose summaries must end with its `Generation`'s.

    Attributes
    ----------
    families : array, shape (N,), or None
        The labels, as reals so that they travel with the summaries. None means that all differ.
    collapses : dict
        For each coordinate that has collapsed, the step at which that was first seen.
    """

    def __init__(
        self,
        filter: Filter,
        generation_of: Callable[[Any], Generation] | None = None,
        families: Array | None = None,
    ) -> None:
        self._filter, self._backend, self._generation_of = filter, filter.backend, generation_of
        self._eps = float(np.finfo(self._backend.dtype_name).eps)
        self._few = handful(filter.sampler.n)
        self._ticks = self._backend.kernels.strata(
            _SAMPLE_SIZE, None, False, self._backend.full(0, 0.0)
        )
        self.families, self.collapses = families, dict[int, int]()
        self._cloud: Cloud | None = None
        self._rounding = RoundingCheck()
        self._last = _Look(families, None, np.zeros(filter.fk.dim))

    def resumed(self, filter: Filter) -> "Watch":
        """Return a copy that carries on with `filter`, and leaves this one as it is."""
        twin = copy.copy(self)
        twin._filter, twin.collapses = filter, {}
        return twin

    def follow(self, state: Any) -> None:
        """Give each particle of the next step its parent's label."""
        cloud, selection, order = self._generation_of(state) if self._generation_of else state
        if cloud is self._cloud:  # the filter has ended before the pass
            return
        self._cloud, backend, labels = cloud, self._backend, self.families
        if selection is None or (ancestors := selection.ancestors) is None:
            self.families = None
        elif labels is None:
            self.families = backend.real(Generation(cloud, selection, order).parents(backend))
        elif order is None:
            self.families = backend.kernels.gather(labels, ancestors)
        else:
            self.families = backend.kernels.gather_twice(labels, ancestors, order)

    def sample(self) -> Array:
        """Return the vector that `judge` needs on the host."""
        backend, gather = self._backend, self._backend.kernels.gather
        assert self._cloud is not None
        drawn = backend.kernels.inverse_cdf(self._cloud.weights, self._ticks)
        labels = backend.real(drawn) if self.families is None else gather(self.families, drawn)
        x = backend.xp.reshape(gather(self._cloud.particles, drawn).T, (-1,))
        return backend.xp.concat([x, labels])

    def judge(
        self, values: NDArray[Any], table: NDArray[Any], stretch: range, repeat: Iterable[Any]
    ) -> None:
        """Look at the end of `stretch`, and if need be at all of it.

        `values` are its last `sample`, `table` has the filter's summaries over the stretch, and
        `repeat` yields its states again.
        """
        fk, sample = self._filter.fk, _Sample.of(values)
        times = [min(t, fk.n_steps - 1) for t in stretch]
        self._rounding = self._rounding.after(fk, times[-1], sample.x)
        if sample.n_families < self._few:
            variances = np.vstack([self._last.variances, table[:, -fk.dim :]])
            # One family has no other to be compared with, so see how it came to that.
            if (
                sample.n_families < 2
                and (_STEEP_FALL * variances < np.maximum.accumulate(variances)).any()
            ):
                samples = self._each(repeat) if len(times) > 1 else [sample]
                fallen = _STEEP_FALL * variances[1:] < variances[:-1]
                found = list(map(self._collapsed, samples, [self._last.sample, *samples], fallen))
            else:
                found, times = [self._collapsed(sample)], times[-1:]
            for t, collapsed in zip(times, found, strict=True):
                self.collapses = dict.fromkeys(collapsed.nonzero()[0].tolist(), t) | self.collapses
            if np.any(found) or not sample.inheritance(self._eps)[0].any():
                self.families = None  # these have shown all that they can
        self._last = _Look(self.families, sample, table[-1, -fk.dim :])

    def _collapsed(
        self, sample: _Sample, before: _Sample | None = None, fallen: Any = False
    ) -> NDArray[np.bool_]:
        """Tell which coordinates have collapsed. `fallen` ones lost their variance in this step."""
        inherited, worth = sample.inheritance(self._eps)
        collapsed: NDArray[np.bool_] = inherited & (inherited & (worth < self._few)).any()
        if before is not None and sample.n_families < 2:
            collapsed |= fallen & before.inheritance(self._eps)[0]
        return collapsed

    def _each(self, states: Iterable[Any]) -> list[_Sample]:
        """Follow a stretch again, and bring a sample of each step home in one transfer."""
        self.families, queued = self._last.families, []
        for state in states:
            self.follow(state)
            queued.append(self.sample())
        return list(map(_Sample.of, to_numpy(self._backend.xp.stack(queued)).astype(float)))
