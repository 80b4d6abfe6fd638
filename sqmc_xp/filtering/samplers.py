"""Where a filter gets its uniforms: all that sets SQMC apart from SMC, besides the sort."""

import copy
import inspect
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from sqmc_xp.backends import Array, Backend
from sqmc_xp.backends.stages import Resampling, Strata
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.memory import require_room
from sqmc_xp.qmc._sobol import SobolSet
from sqmc_xp.qmc._streams import BatchStream, Seed, Stream

RESAMPLING_SCHEMES = ("systematic", "stratified", "multinomial", "residual")


class Sampler(ABC):
    """The uniforms of each step, for `n` particles of dimension `dim`.

    Without an `ess_threshold`, the filter measures its own.
    """

    sorts = True

    def __init__(
        self, backend: Backend, seed: Seed, n: int, dim: int, ess_threshold: float | None
    ) -> None:
        self.backend, self.n, self.dim, self.ess_threshold = backend, n, dim, ess_threshold
        self._selection = Stream(backend, seed, "selection")
        self._moves = Stream(backend, seed, "moves")
        self._sobol_sets: dict[int, SobolSet] = {}

    def for_rows(self, seeds: Sequence[Seed]) -> "Sampler":
        """Return the sampler of a batch, whose rows draw as this one would from their `seeds`."""
        twin = copy.copy(self)
        twin._sobol_sets = {}
        twin.backend = backend = self.backend.for_batches()
        twin._selection = BatchStream(backend, seeds, "selection")
        twin._moves = BatchStream(backend, seeds, "moves")
        return twin

    def threshold(self, cloud: Cloud) -> Array | float | None:
        """Return the share of ESS with which `cloud` goes on without resampling, if any will do."""
        if self.ess_threshold == 1 or cloud.particles.shape[-2] != self.n:
            return None
        return cloud.ess_threshold if self.ess_threshold is None else self.ess_threshold

    @abstractmethod
    def scheme(self, t: int) -> Resampling:
        """Return how step `t` draws its `n` ancestors."""

    @abstractmethod
    def moves(self, t: int, k: int) -> Array:
        """Return the (n, k) uniforms that move the resampled particles."""

    def _sobol(self, k: int) -> SobolSet:
        if k not in self._sobol_sets:
            n_bytes, way_out = 3 * self.n * k * self.backend.itemsize, "Use fewer particles."
            require_room(self.backend, n_bytes, f"a step of {k} uniforms", way_out)
            self._sobol_sets[k] = SobolSet(self.backend, self.n, k)
        return self._sobol_sets[k]


class ScrambledSobol(Sampler):
    """Point ``k`` is a uniform in stratum ``k``, then the Sobol' point of rank ``k``.

    This set in dimension ``dim + 1`` is already ordered by its first coordinate, as SQMC
    wants. For a power of two it is a net as good as the one in dimension `dim`, and for any
    other `n` its first coordinate is still stratified.
    """

    def scheme(self, t: int) -> Resampling:
        return Strata(self._selection.key(t))

    def moves(self, t: int, k: int) -> Array:
        return self._sobol(k).by_rank(self._moves.key(t))


class UnscrambledSobol(Sampler):
    """The same points at every step, at the centres of their cells."""

    def scheme(self, t: int) -> Resampling:
        return Strata(None)

    def moves(self, t: int, k: int) -> Array:
        corners, bits = self._sobol(k).points(None), (self.n - 1).bit_length()
        # At a corner, the first point would be six deviations out at every step.
        return corners - corners[0, 0] + 0.5 ** (bits + 1) if bits < 23 else corners


class SciPyEngine(Sampler):
    """Points from a `scipy.stats.qmc` engine, made on the host and uploaded at each step."""

    def __init__(
        self,
        backend: Backend,
        seed: Seed,
        n: int,
        dim: int,
        ess_threshold: float | None,
        engine: type,
    ) -> None:
        super().__init__(backend, seed, n, dim, ess_threshold)
        self._engine = engine
        self._seed_argument = "rng" if "rng" in inspect.signature(engine).parameters else "seed"
        self._latest: tuple[Any, Any] = (None, None)

    def scheme(self, t: int) -> Resampling:
        ticks = self.backend.upload((self._points(t, self.dim)[:, 0] * 2.0**32).astype(np.int64))
        return lambda weights: self.backend.kernels.inverse_cdf(weights, ticks)

    def moves(self, t: int, k: int) -> Array:
        edge = 2.0**-24 if self.backend.itemsize == 4 else 2.0**-33
        inside = np.clip(self._points(t, k)[:, -k:], edge, 1 - edge)
        return self.backend.upload(inside.astype(self.backend.dtype_name))

    def _points(self, t: int, k: int) -> Any:
        """Return the step's points, ordered by their first coordinate."""
        step, points = self._latest
        if step != (t, k):
            shape = (self.n, k + (t > 0))
            # A simulator's number of uniforms is not known when it is resampled, so its moves
            # come from an independent set.
            rng = np.random.default_rng(self._moves.key(t) + abs(k - self.dim))
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The balance properties")
                points = self._engine(shape[1], **{self._seed_argument: rng}).random(self.n)
            if points.shape != shape or not ((points >= 0) & (points < 1)).all():
                raise ValueError(
                    f"points={self._engine.__name__} must give {shape} numbers in [0, 1), "
                    f"and gave shape {points.shape} from {points.min()} to {points.max()}"
                )
            points = points[np.argsort(points[:, 0], kind="stable")]
            self._latest = ((t, k), points)
        return points


class MonteCarlo(Sampler):
    """Independent uniforms, and one of the classical resampling schemes."""

    sorts = False

    def __init__(
        self,
        backend: Backend,
        seed: Seed,
        n: int,
        dim: int,
        ess_threshold: float | None,
        scheme: str,
    ) -> None:
        super().__init__(backend, seed, n, dim, ess_threshold)
        self._scheme = scheme

    def scheme(self, t: int) -> Resampling:
        if self._scheme in ("systematic", "stratified"):
            return Strata(self._selection.key(t), self._scheme == "systematic")
        return partial(self._residual if self._scheme == "residual" else self._multinomial, t)

    def moves(self, t: int, k: int) -> Array:
        return self._moves.uniforms(t, self.n, k)

    def _multinomial(self, t: int, weights: Array) -> Array:
        return self.backend.kernels.inverse_cdf(weights, self._selection.ticks(t, self.n))

    def _residual(self, t: int, weights: Array) -> Array:
        """Copy each particle ``floor(n * weight)`` times, and draw the rest multinomially."""
        xp, slots = self.backend.xp, self.backend.arange(self.n)
        expected = self.n * xp.where(weights > 0, weights, 0.0)
        # Equal weights come out a rounding error above or below 1 / n. Both mean one copy.
        slack = 8 * math.log2(self.n + 1) * float(xp.finfo(weights.dtype).eps)
        copies = xp.floor(expected + slack)
        ends = xp.cumulative_sum(xp.astype(copies, xp.int64))
        # The trace of the weights keeps this a distribution when nothing is left over.
        left_over = xp.where(expected > copies, expected - copies, 0.0) + 1e-20 * weights
        drawn = self._multinomial(t, left_over / xp.sum(left_over))
        return xp.where(slots < ends[-1], xp.searchsorted(ends, slots, side="right"), drawn)
