"""A run's past clouds: all of them, or checkpoints from which the rest are recomputed."""

import math
from collections.abc import Callable

from sqmc_xp import _arguments
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.memory import fits_budget, require_room
from sqmc_xp.filtering.passes import run_pass
from sqmc_xp.filtering.sequence import CloudSequence, Visitor, require_same
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.step import Generation
from sqmc_xp.filtering.watch import Watch

KINDS = ("auto", "all", "checkpoints", "none")


class History:
    """A filter that has been run, with every `stride`-th cloud or none. Smoothers work on this."""

    def __init__(self, filter: Filter, kind: str, progress: bool | None) -> None:
        backend, n_steps = filter.backend, filter.fk.n_steps
        column = filter.sampler.n * backend.itemsize
        cloud = column * (filter.fk.dim + 1)
        if _arguments.choice("history", kind, KINDS) == "auto":
            # Leave room for a smoother's weights.
            kind = "all" if fits_budget(backend, n_steps * (cloud + column)) else "checkpoints"
        self.kind = kind
        self._stride = math.isqrt(n_steps - 1) + 1 if kind == "checkpoints" else 1
        if kind == "all":
            way_out = "Use history='checkpoints', which gives the same results."
            require_room(backend, n_steps * cloud, "history='all'", way_out)
        elif kind == "checkpoints":
            way_out = "Use fewer particles, or history='none'."
            require_room(backend, 2 * self._stride * cloud, "history='checkpoints'", way_out)
        self.filter = filter
        self._clouds: list[Cloud] = []
        self._fingerprint, watch = filter.fk.fingerprint(), Watch(filter)
        last, self.tables = run_pass(
            backend,
            watch.step,
            None,
            range(n_steps),
            visit=None if kind == "none" else self._record,
            watch=watch,
            progress=progress,
        )
        self.collapses = watch.collapses
        self.last: Cloud = last.cloud

    @property
    def is_whole(self) -> bool:
        return self.kind == "all"

    def require_same_model(self) -> None:
        """Refuse to go on if the model has changed. Where it may have, filter again to see."""
        filter = self.filter
        if (now := filter.fk.fingerprint()) is None or now != self._fingerprint:
            _, tables = run_pass(filter.backend, filter.step, None, range(filter.fk.n_steps))
            require_same(tables[0], self.tables[0])
            self._fingerprint = now

    def sequence(self) -> CloudSequence:
        """Return the filtering laws."""
        filter, source = self.filter, self._clouds if self.is_whole else self._visit
        return CloudSequence(
            filter.backend, filter.labels, filter.sampler.n, self.tables[0], source
        )

    def _record(self, t: int, generation: Generation) -> None:
        if t % self._stride == 0:
            self._clouds.append(generation.cloud)

    def reader(self) -> Callable[[int], Cloud]:
        """Return a function from `t` to its cloud, which is cheap when asked in sequence."""
        if self.kind == "none":
            raise ValueError(
                "this run kept no particles, because of history='none'. Filter again with "
                "history='all', or with the default history='auto'."
            )
        segment: dict[int, Cloud] = {}

        def cloud_at(t: int) -> Cloud:
            checkpoint, offset = divmod(t, self._stride)
            if offset == 0:
                return self._clouds[checkpoint]
            if t not in segment:
                segment.clear()
                self._recompute(checkpoint, segment)
            return segment[t]

        return cloud_at

    def _visit(self, visitor: Visitor) -> None:
        cloud_at = self.reader()
        for t in range(self.filter.fk.n_steps):
            visitor(t, cloud_at(t))

    def _recompute(self, checkpoint: int, segment: dict[int, Cloud]) -> None:
        first = checkpoint * self._stride
        times = range(first + 1, min(first + self._stride, self.filter.fk.n_steps))
        _, tables = run_pass(
            self.filter.backend,
            self.filter.step,
            Generation(self._clouds[checkpoint]),
            times,
            visit=lambda t, generation: segment.__setitem__(t, generation.cloud),
        )
        require_same(tables[0], self.tables[0][times.start : times.stop], times.start)
