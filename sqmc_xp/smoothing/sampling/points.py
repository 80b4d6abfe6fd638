"""The uniforms that drive a backward pass, one for each path at each step."""

from collections.abc import Callable

from sqmc_xp.backends import Array, Backend
from sqmc_xp.qmc._sobol import MOST_DIMENSIONS, SobolSet
from sqmc_xp.qmc._streams import Seed, Stream, to_ticks

KINDS = ("sequential", "sobol", "mixed", "iid")
_MIXED_STEPS = 32  # Sobol' coordinates much later than this are hardly better than random


class PathPoints:
    """Uniforms of one of the `KINDS`, for `n` paths."""

    def __init__(self, backend: Backend, kind: str, seed: Seed, n: int, n_steps: int) -> None:
        self.backend, self.kind, self.seed, self.n = backend, kind, seed, n
        self._last = n_steps - 1
        self._stream = Stream(backend, seed, "paths")
        self._qmc_steps = min(
            {"sobol": MOST_DIMENSIONS, "mixed": _MIXED_STEPS}.get(kind, 0), n_steps
        )
        self._streams: dict[str, Stream] = {}
        if kind != "iid":
            self._sobol = SobolSet(backend, n, max(self._qmc_steps, 1))

    def stream(self, purpose: str) -> Stream:
        """Return independent uniforms for a method's own use."""
        if purpose not in self._streams:
            self._streams[purpose] = Stream(self.backend, self.seed, f"paths {purpose}")
        return self._streams[purpose]

    def final_ticks(self) -> Array:
        """Return the ticks that select each path's last state."""
        if self.kind != "sequential":
            return to_ticks(self.backend, self._by_path(self._last))
        # Shuffled, so that any subset of the paths is a fair sample.
        shuffle = self._stream.permutation(self._last + 1, self.n)
        return self.backend.xp.take(self._stream.strata(self._last, self.n), shuffle)

    def ranked(self, t: int, order: Array) -> Array:
        """Return the uniforms of step `t` for the paths `order`, ranked by their later state."""
        if self.kind == "sequential":
            # Rank and uniform together form a two-dimensional net (array-RQMC).
            return self._sobol.by_rank(self._stream.key(t))[:, 0]
        return self.backend.kernels.gather(self._by_path(t), order)

    @property
    def for_nodes(self) -> Callable[[int, int], Array] | None:
        """Maps (t, d) to the uniforms that draw a grid's nodes, if a grid may be used."""
        # Algorithm 3 is by definition one inverse CDF for each coordinate of its points.
        return None if self._qmc_steps else self._node_uniforms

    def _node_uniforms(self, t: int, dim: int) -> Array:
        stream = self.stream("nodes")
        if self.kind == "iid":
            return stream.uniforms(t, self.n, dim)
        return SobolSet(self.backend, self.n, dim).by_rank(stream.key(t))

    def _by_path(self, t: int) -> Array:
        axis = self._last - t  # the best coordinates go to the first draws
        if axis < self._qmc_steps:
            return self._sobol.coordinate(axis, self._stream.key(t))
        return self._stream.uniforms(t, self.n)[:, 0]
