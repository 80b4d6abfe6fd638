"""The clouds behind a result, which are either held or computed again when they are needed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, Backend, activated, to_numpy
from sqmc_xp.errors import ModelError
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.passes import Table, moments, run_pass
from sqmc_xp.filtering.reporting import collected_warnings
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.observations.labels import Labels

Visitor: TypeAlias = Callable[[int, Cloud], None]
Pass: TypeAlias = Callable[[Visitor, bool | None], list[Table]]
"""``run(visit, progress)`` shows each step's cloud to `visit`, in any order. It returns their
summaries in time order, followed by those of any other clouds that it watched."""


@dataclass(frozen=True, eq=False)
class CloudSequence:
    """A cloud of `size` particles for each time step."""

    backend: Backend
    labels: Labels
    size: int
    summaries: Table
    source: Sequence[Cloud] | Callable[[Visitor], object]
    """The clouds, or a function that computes them again."""

    @classmethod
    def record(
        cls,
        filter: Filter,
        run: Pass,
        *,
        holds: bool,
        progress: bool | None = False,
        size: int | None = None,
    ) -> tuple["CloudSequence", list[Table]]:
        """Make a pass, and return its clouds and all its tables."""
        kept: dict[int, Cloud] = {}
        tables = run(kept.__setitem__ if holds else lambda t, cloud: None, progress)
        source = [kept[t] for t in sorted(kept)] if holds else partial(_replay, run, tables[0])
        size = size or filter.sampler.n
        return cls(filter.backend, filter.labels, size, tables[0], source), tables

    @classmethod
    def of(
        cls, backend: Backend, labels: Labels, n_steps: int, cloud_at: Callable[[int], Cloud]
    ) -> "CloudSequence":
        """Hold clouds that do not depend on each other."""
        kept: dict[int, Cloud] = {}
        last, (summaries,) = run_pass(
            backend, lambda _, t: cloud_at(t), None, range(n_steps), visit=kept.__setitem__
        )
        return cls(backend, labels, last.particles.shape[0], summaries, list(kept.values()))

    @property
    def is_held(self) -> bool:
        return not callable(self.source)

    def each(self, function: Callable[[Cloud], Array]) -> list[Array]:
        """Apply `function` to each cloud, and return the values in time order."""
        with activated(self.backend):
            if not callable(self.source):
                return [function(cloud) for cloud in self.source]
            values: list[Array] = [None] * len(self.summaries)
            self.source(lambda t, cloud: values.__setitem__(t, function(cloud)))
            return values

    def stacked(self, function: Callable[[Cloud], Array], axis: int = 0) -> Array:
        """Do the same, and join the values along a new axis of time."""
        with activated(self.backend):
            return self.backend.xp.stack(self.each(function), axis=axis)

    def collect(self, function: Callable[[Cloud], Array]) -> NDArray[Any]:
        """Bring those to the host."""
        values = to_numpy(self.stacked(function))
        return values.astype(np.result_type(values, np.float64))

    def mapped(
        self, function: Callable[[Cloud], Array], names: tuple[str, ...] | None
    ) -> "CloudSequence":
        """Return the sequence whose particles are the (N, k) values of `function`."""
        image = partial(_image, self.backend, function)
        source = partial(_show, self.source, image) if callable(self.source) else self.each(image)
        images = replace(self, labels=replace(self.labels, names=names), source=source)
        summaries = images.collect(lambda cloud: cloud.summary)
        _, variances = moments(summaries)
        variances[np.isnan(variances)] = np.inf  # they have overflowed
        return replace(images, summaries=summaries)


def _image(backend: Backend, function: Callable[[Cloud], Array], cloud: Cloud) -> Cloud:
    return Cloud.weighted(backend, function(cloud), cloud.log_weights)


def _show(
    source: Callable[[Visitor], object], image: Callable[[Cloud], Cloud], visit: Visitor
) -> None:
    source(lambda t, cloud: visit(t, image(cloud)))


def _replay(run: Pass, summaries: Table, visit: Visitor) -> None:
    # Sums in blocks, whose size follows the free memory, repeat only to rounding.
    with collected_warnings():  # they were issued the first time
        require_same(run(visit, False)[0], summaries, slack=1e-4)


def require_same(repeated: Table, original: Table, first: int = 0, slack: float = 0) -> None:
    """Refuse a repeat of the steps from `first` on, unless it gave the same summaries."""
    spread = np.sqrt(np.nan_to_num(moments(original)[1], posinf=0))
    units = np.hstack([np.ones((len(original), 2)), spread, spread**2])
    differs = ~np.isclose(repeated, original, rtol=slack, atol=slack * units).all(axis=1)
    if differs.any():
        raise ModelError(
            f"recomputing t={first + differs.argmax()} gave another result, so the model has "
            "changed since the run, or its methods are not pure. A run copies the model's fields, "
            "but no global, class constant or closure. Run it again, or keep such values in fields."
        )
