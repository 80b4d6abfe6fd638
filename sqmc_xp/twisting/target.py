"""A target whose noise is twisted, as the filter's `step` sees it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sqmc_xp.backends import Array, Backend
from sqmc_xp.targets.simulators import UniformCount


class Twist(NamedTuple):
    """For each step, a look-ahead and a law of its first k scores, given ``s = x_prev - centre``.

    The look-ahead is ``slope . s - s' curvature s / 2``, and the scores are
    ``shift + gain s + root e`` for a standard normal ``e``. Each array has the leading axis of
    time, and then that of the rows of a batch. A vector is a column.
    """

    centre: Array
    slope: Array
    curvature: Array
    shift: Array
    gain: Array
    root: Array
    log_det: Array
    """Of the triangular `root`'s first 1 to k rows, since a step may take fewer scores."""

    @classmethod
    def none(cls, leading: tuple[int, ...], d: int, k: int, noise: float = 1.0) -> "Twist":
        """Return the one that does nothing, or only multiplies the `noise`."""
        shapes = (d, 1), (d, 1), (d, d), (k, 1), (k, d)
        root = np.broadcast_to(noise * np.eye(k), (*leading, k, k))
        log_det = np.broadcast_to(np.log(noise) * np.arange(1, k + 1), (*leading, k))
        return cls._make([*(np.zeros(leading + shape) for shape in shapes), root, log_det])

    @classmethod
    def of_rows(cls, twists: Sequence["Twist | None"], n_steps: int) -> "Twist":
        """Join the twists of a batch's rows. One that they all share is not copied."""
        some = next(twist for twist in twists if twist is not None)
        if all(twist is some for twist in twists):
            return some
        k, d = some.gain.shape[-2:]
        joined = cls._make(map(np.array, cls.none((n_steps, len(twists)), d, k)))
        for row, twist in enumerate(twists):
            for whole, own in zip(joined, twist or (), strict=False):
                whole[: len(own), row] = own
        return joined

    def of_row(self, row: int, n_steps: int) -> "Twist":
        return Twist._make(a[:n_steps, row].copy() for a in self)

    def widened(self, factors: Array) -> "Twist":
        """Return it with each row's noise multiplied by its factor."""
        factors = np.asarray(factors)
        logs = np.log(factors)[..., None] * np.arange(1, self.log_det.shape[-1] + 1)
        return self._replace(root=self.root * factors[..., None, None], log_det=self.log_det + logs)

    def replaced(self, rows: Array, other: "Twist") -> "Twist":
        """Return this twist with the `other` one in the `rows` that are true."""
        masks = (np.reshape(rows, rows.shape + (1,) * (a.ndim - 1 - rows.ndim)) for a in self)
        return Twist(*map(np.where, masks, other, self))


class TwistedKernel:
    """One step's proposal. It keeps its last draw's `scores`, and the `log_ratio` of their laws."""

    replaces = None

    def __init__(self, target: "TwistedTarget", t: int, law: Any, x_prev: Array | None) -> None:
        self._target, self._t, self.law, self._x_prev = target, t, law, x_prev

    def ppf(self, u: Array) -> Array:
        twist, backend, t = self._target.twist, self._target.backend, self._t
        e, k = self._target.standard_scores(u), min(u.shape[-1], twist.root.shape[-1])
        if (x_prev := self._x_prev) is None:  # the first step has no gain
            x_prev = backend.full((*u.shape[:-1], twist.centre.shape[-2]), 0.0)
        parts = (part[t, ...] for part in (twist.centre, twist.shift, twist.gain, twist.root))
        z, log_ratio = backend.kernels.twisted_scores(e[..., :k], x_prev, *parts)
        self.scores, self.log_ratio = z.mT, log_ratio + twist.log_det[t, ..., k - 1 : k]
        return self.law.from_scores(
            z if k == u.shape[-1] else backend.xp.concat([z, e[..., k:]], axis=-1)
        )


class TwistedTarget:
    """Wraps a target, or a batch of them, that makes the bootstrap move.

    Its weights without the look-ahead are a filter's, so the backward smoothers work on its clouds.
    """

    def __init__(self, fk: Any, twist: Twist) -> None:
        self.fk, self.uniforms = fk, UniformCount(fk.dim)
        self.backend: Backend = fk.backend
        self.twist = Twist(*(self.backend.upload(a.astype(self.backend.dtype_name)) for a in twist))
        self._zero = self.backend.full(1, 0.0)

    def __getattr__(self, name: str) -> Any:
        if name == "fk":  # as while it is unpickled
            raise AttributeError(name)
        return getattr(self.fk, name)

    def standard_scores(self, u: Array) -> Array:
        return self.backend.kernels.gaussian_ppf(u, self._zero, None, None)

    def initial(self) -> TwistedKernel:
        return TwistedKernel(self, 0, self.fk.initial(), None)

    def kernel(self, t: int, x_prev: Array) -> TwistedKernel:
        return TwistedKernel(self, t, self.fk.kernel(t, x_prev), x_prev)

    def log_potential(self, t: int, x_prev: Array | None, x: Array, source: TwistedKernel) -> Array:
        return self.fk.log_potential(t, x_prev, x, source.law) + source.log_ratio

    def looks_ahead(self, t: int) -> bool:
        return True

    def log_lookahead(self, t: int, x_prev: Array) -> Array:
        centre, slope, curvature, *_ = self.twist
        return self.backend.kernels.quadratic(
            x_prev, centre[t, ...], slope[t, ...], curvature[t, ...]
        )
