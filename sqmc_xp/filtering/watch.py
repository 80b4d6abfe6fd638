"""Noticing that a coordinate of the state has collapsed, which the ESS cannot show.

Each particle is labelled with its ancestor at some earlier step, and those that share a label
are a *family*. Resampling leaves ever fewer families. That is harmless for a coordinate that
forgets its past. One that is constant, or nearly so, has no more values than there are families.
Equal values alone would not show this: a discrete state has them too, and slight noise hides them.

The labels stay on the device. At each of a pass's checks, a small sample comes home with them.
"""

import copy
from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, to_numpy
from sqmc_xp.backends.stages import Strata
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.reporting import handful
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.step import Generation
from sqmc_xp.targets.rounding import RoundingCheck

_SAMPLE_SIZE = 256
_MOST_LABELS = 4096  # that a sample tells apart; it matters only when there are few
_MOSTLY = 0.75  # of a coordinate's variance
_STEEP_FALL = 10  # of a variance


class _Sample:
    """Equally weighted particles on the host, from the vector that `Watch.sample` made."""

    def __init__(self, values: NDArray[np.float64], eps: float) -> None:
        rows = values.reshape(-1, _SAMPLE_SIZE)
        self.x, self._eps = rows[:-1], eps
        """(d, n)"""
        self._families = rows[-1].astype(np.int64) % _MOST_LABELS
        self._sizes = np.bincount(self._families)
        self.n_families = _SAMPLE_SIZE**2 / float(self._sizes @ self._sizes)
        """Their effective number."""

    @cached_property
    def inherited(self) -> NDArray[np.bool_]:
        """Which coordinates go mostly by family."""
        total, squares, sizes = self._sums
        varies = total > _SAMPLE_SIZE * (16 * self._eps * self.x[:, 0]) ** 2  # not just by rounding
        return np.asarray(varies & (squares @ (1 / sizes) > _MOSTLY * total))

    @property
    def worth(self) -> NDArray[np.float64]:
        """How many draws each coordinate is worth.

        That is its variance over the Monte Carlo variance of its mean, which the families' sums
        estimate (Chan & Lai 2013).
        """
        total, squares, _ = self._sums
        return np.asarray(_SAMPLE_SIZE * total * (1 - 1 / self.n_families) / squares.sum(axis=1))

    @cached_property
    def _sums(self) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """About the mean: the (d,) sums of squares, the families' squared sums, and their sizes."""
        (present,) = self._sizes.nonzero()
        gaps = self.x - self.x.sum(axis=1, keepdims=True) / _SAMPLE_SIZE
        by_family = np.array([np.bincount(self._families, row)[present] for row in gaps])
        return np.vecdot(gaps, gaps), by_family * by_family, self._sizes[present]


class _Look(NamedTuple):
    """What a watch remembers of its last look."""

    cloud: Cloud | None
    sample: _Sample | None
    variances: NDArray[np.float64]


def _generation_of(state: Any) -> Generation:
    return state if isinstance(state, Generation) else state.generation


class Watch:
    """Follows a filter through a pass, whose summaries must end with its `Generation`'s.

    The pass's state is that generation, or has it as its field `generation`. The pass must move
    the filter by this `step`, or else hand down these `labels` itself.

    Attributes
    ----------
    families : array, shape (N,), or None
        The labels at the last look, as reals so that they travel with the summaries. None means
        that all differ.
    collapses : dict
        For each coordinate that has collapsed, the step at which that was first seen.
    """

    def __init__(self, filter: Filter, families: Array | None = None) -> None:
        self._filter, self._backend = filter, filter.backend
        self._read = partial(_Sample, eps=float(np.finfo(self._backend.dtype_name).eps))
        self._few = handful(filter.sampler.n)
        self.families, self.collapses = families, dict[int, int]()
        self._rounding = RoundingCheck()
        self._last = _Look(None, None, np.zeros(filter.fk.dim))

    def resumed(self, filter: Filter) -> "Watch":
        """Return a copy that carries on with `filter`, and leaves this one as it is."""
        twin = copy.copy(self)
        twin._filter, twin.collapses = filter, {}
        return twin

    def step(self, previous: Generation | None, t: int) -> Generation:
        """Take the filter's step, in which each particle gets its parent's label."""
        return self._filter.step(previous, t, self.labels(previous))

    def labels(self, generation: Generation | None) -> Array | None:
        """Return those to hand down. The ones that were set at the last look take precedence."""
        if generation is None:
            return None
        cloud, _, _, labels = generation
        if cloud is self._last.cloud or (labels is None and self._last.cloud is None):
            labels = self.families
        if labels is None:
            return self._backend.real(self._backend.arange(cloud.particles.shape[0]))
        return labels

    def sample(self, state: Any) -> Array:
        """Return the vector that `judge` needs on the host."""
        backend, generation = self._backend, _generation_of(state)
        x, log_weights, summary, _ = generation.cloud
        drawn, x, _ = backend.kernels.select(
            x, log_weights, (log_weights, summary, None), None, _SAMPLE_SIZE, Strata(None)
        )
        labels = backend.kernels.gather(self.labels(generation), drawn)
        return backend.xp.concat([backend.xp.reshape(x.T, (-1,)), labels])

    def judge(
        self,
        state: Any,
        values: NDArray[Any],
        table: NDArray[Any],
        stretch: range,
        repeat: Iterable[Any],
    ) -> None:
        """Look at the `state` that ends `stretch`, and if need be at all of it.

        `values` are its `sample`, `table` has the filter's summaries over the stretch, and
        `repeat` yields its states again.
        """
        fk, sample, generation = self._filter.fk, self._read(values), _generation_of(state)
        if generation.cloud is self._last.cloud:  # the filter has ended before the pass
            return
        last, families = fk.n_steps - 1, generation.families
        self._rounding = self._rounding.after(fk, min(stretch[-1], last), sample.x)
        if sample.n_families < self._few:
            # One family has no other to be compared with, so see how it came to that.
            if sample.n_families < 2 and (fallen := self._falls(table)) is not None:
                samples = self._each(repeat) if len(stretch) > 1 else [sample]
                found = list(map(self._collapsed, samples, [self._last.sample, *samples], fallen))
            else:
                found, stretch = [self._collapsed(sample)], stretch[-1:]
            for t, coordinates in zip(stretch, found, strict=True):
                self.collapses = dict.fromkeys(coordinates, min(t, last)) | self.collapses
            if any(found) or not sample.inherited.any():
                families = None  # these have shown all that they can
        self.families = families
        self._last = _Look(generation.cloud, sample, table[-1, -fk.dim :])

    def _falls(self, table: NDArray[Any]) -> NDArray[np.bool_] | None:
        """If a variance has fallen steeply since the last look, tell which did so in one step."""
        variances = np.vstack([self._last.variances, table[:, -self._filter.fk.dim :]])
        if not (_STEEP_FALL * variances < np.maximum.accumulate(variances)).any():
            return None
        return np.asarray(_STEEP_FALL * variances[1:] < variances[:-1])

    def _collapsed(
        self, sample: _Sample, before: _Sample | None = None, fallen: Any = False
    ) -> list[int]:
        """List the coordinates that have collapsed. `fallen` ones lost their variance just now."""
        collapsed = inherited = sample.inherited
        if inherited.any():
            collapsed = inherited & (sample.worth[inherited] < self._few).any()
        if before is not None and sample.n_families < 2:
            collapsed = collapsed | (fallen & before.inherited)
        return list(map(int, collapsed.nonzero()[0]))

    def _each(self, states: Iterable[Any]) -> list[_Sample]:
        """Bring a sample of each step of a stretch home, in one transfer."""
        queued = self._backend.xp.stack(list(map(self.sample, states)))
        return list(map(self._read, to_numpy(queued).astype(float)))
