"""Models that simulate their steps: the `draw` that they are given, and the count of its uniforms.

The uniforms of a step are one point set, so their number must be known before the first draw.
A filter guesses it from the steps before. If the guess fails, the simulator is run on one particle
to count them, and the step is taken again.
"""

import math
from collections.abc import Callable
from typing import Any, NoReturn

from sqmc_xp import _arguments
from sqmc_xp.backends import Array, Backend, read_only
from sqmc_xp.backends.arrays import sum_last_axis
from sqmc_xp.distributions import Dirac, Distribution
from sqmc_xp.distributions.parameters import KEEP_THE_LAST_AXIS, operand
from sqmc_xp.errors import ModelError
from sqmc_xp.models.base import Model
from sqmc_xp.qmc._bridge import brownian_increments
from sqmc_xp.qmc._sobol import MOST_DIMENSIONS
from sqmc_xp.targets.calls import Call, Law, Recount, is_scrutinising


class UniformCount:
    """Follows how many uniforms a model's steps take."""

    def __init__(self, dim: int) -> None:
        self.last = self._guess = dim

    def sample(self, law: Any, points: Callable[[int], Array]) -> Array:
        """Return ``law.ppf(points(k))``, for the `k` that it needs."""
        try:
            x = law.ppf(points(count := self._guess))
        except Recount as recount:
            x = law.ppf(points(count := recount.count))
        # A guess that is too low fails at once, and one that is too high only after the whole step.
        self._guess, self.last = count if count == self.last else 1, count
        return x


class _OutOfUniforms(BaseException):
    """It passes through a model that catches its own exceptions."""


class Draw:
    """Turns laws into draws, by one column of uniforms after another.

    Attributes
    ----------
    widths : list of int
        How many uniforms each draw so far has asked for.
    taint : array or float
        For each particle a sum that is finite if all its draws are, which the states need not show.
    """

    def __init__(
        self, call: Call, batch: tuple[int, ...], u: Array | None, are_scores: bool = False
    ) -> None:
        """Without `u`, each draw is its law's median."""
        self._call, self._backend, self._batch, self._u = call, call.backend, batch, u
        self.widths: list[int] = []
        self.taint: Any = 0.0
        self._n_used, self._are_scores = 0, are_scores

    def __call__(self, law: Distribution) -> Array:
        """Return a draw from `law` for each particle, shape (..., dim)."""
        if not isinstance(law, Distribution) or not hasattr(law, "dim"):
            self._refuse(
                len(self.widths) + 1,
                f"is given {type(law).__name__}, but needs a law such as dist.Normal(loc, scale)",
            )
        shape = (*self._batch, law.dim)
        if type(law) is Dirac:  # so that a simulator can make its first states from numbers
            self._uniforms(0)
            return self._checked(law.ppf(self._backend.full(shape, 0.5)), shape, law._fault)
        transform = law._from_scores if self._are_scores else law.ppf
        return self._checked(transform(self._uniforms(law.dim)), shape, law._fault)

    def brownian(self, duration: Any, n_steps: int, dim: int = 1) -> list[Array]:
        """Return the `n_steps` increments, each (..., dim), of a Brownian motion over `duration`.

        They come in time order. The first uniforms set their sum, and later ones fill in the path.
        """
        n_steps, dim = _arguments.integer("n_steps", n_steps), _arguments.integer("dim", dim)
        backend, shape = self._backend, (*self._batch, dim)
        z = self._uniforms(n_steps * dim)
        increments = brownian_increments(
            backend,
            z
            if self._are_scores
            else backend.kernels.gaussian_ppf(z, operand(backend, 0.0), None, None),
            n_steps,
        )
        root = backend.xp.sqrt(backend.real(duration))
        first = self._checked(
            root * increments[0, ...], shape, lambda: "duration must be finite and not negative"
        )
        return [first, *backend.xp.unstack(root * increments[1:, ...])] if n_steps > 1 else [first]

    def _uniforms(self, count: int) -> Array:
        self.widths.append(count)
        start, self._n_used = self._n_used, self._n_used + count
        if self._u is None:
            if self._n_used > MOST_DIMENSIONS:
                self._refuse(len(self.widths), f"goes beyond {MOST_DIMENSIONS} uniforms in a step")
            return self._backend.full((*self._batch, count), 0.5)
        if self._n_used > self._u.shape[-1]:
            raise _OutOfUniforms
        return self._u[..., start : self._n_used] if count else None

    def _checked(self, x: Array, shape: tuple[int, ...], fault: Callable[[], str | None]) -> Array:
        x = self._backend.real(x)
        if x.shape != shape:
            self._refuse(
                len(self.widths),
                f"has shape {x.shape}, not {shape}. Does a parameter have an axis too many?",
            )
        if self._u is not None:
            self.taint = self.taint + sum_last_axis(x)
            if is_scrutinising():
                self._call.require_finite(x, f"gave in draw {len(self.widths)}", fault)
        return x

    def _refuse(self, number: int, problem: str) -> NoReturn:
        raise self._call.error(f"failed: its draw {number} {problem}")


class _Simulated(Distribution):
    has_density = False

    def __init__(self, dim: int) -> None:
        self.dim = dim


class Simulator(Law):
    """Stands for the law that `simulate_initial` or `simulate_transition` draws from."""

    __slots__ = ("_draw", "_x_prev")

    def __init__(
        self,
        backend: Backend,
        model: Model,
        t: int,
        dim: int | None,
        x_prev: Array | None = None,
        y_prev: Array | None = None,
    ) -> None:
        """Without a `dim`, the simulator is run to find it."""
        self.backend, self.model, self.t, self.y_prev = backend, model, t, y_prev
        self.method = "simulate_initial" if x_prev is None else "simulate_transition"
        self._x_prev, self.replaces = x_prev, None
        self._draw: Draw | None = None
        self.result = _Simulated(self._rehearsal()[0].shape[-1] if dim is None else dim)

    @property
    def _subject(self) -> str:
        return "is a simulator, and so"

    def require_density(self, mend: str, *, beside_another: bool = False) -> None:
        raise self.error(f"{self._subject} has no density. {mend}")

    def ppf(self, u: Array, are_scores: bool = False) -> Array:
        draw = Draw(self, u.shape[:-1], u, are_scores)
        try:
            x = self._run(draw, u.shape[:-1], self._x_prev, self.y_prev)
        except _OutOfUniforms:
            self._recount(draw.widths, math.prod(u.shape[-2:-1]), is_whole=False)
        if max(sum(draw.widths), 1) != u.shape[-1]:
            self._recount(draw.widths, math.prod(u.shape[-2:-1]), is_whole=True)
        if x.shape[-1] != self.result.dim:
            raise self.error(
                f"returned states of length {x.shape[-1]} after draw {len(draw.widths)}, but the "
                f"first states have length {self.result.dim}."
            )
        self.require_finite(x, "returned")
        return x if type(draw.taint) is float else x + 0 * draw.taint[..., None]

    def _run(self, draw: Draw, batch: tuple[int, ...], x_prev: Array, y_prev: Array) -> Array:
        arguments = (draw,) if x_prev is None else (self.t, read_only(x_prev), draw)
        try:
            x = self.function(y_prev)(*arguments)
        except Exception as error:
            if isinstance(error, ModelError) and str(error).startswith(self._name):
                raise
            place = f"had reached draw {len(draw.widths)}" if draw.widths else "had made no draw"
            self._blame(error, self.function(y_prev), *arguments, place=f"{place} when it ")
        is_one_state = isinstance(x, list | tuple | float | int) or getattr(x, "ndim", 2) < 2
        if x_prev is None and is_one_state and not draw.widths:
            x = self._attempt(lambda: draw(Dirac(x)))  # a start that is known
        x = self._real(x, "must return states, but returned")
        if x.shape[:-1] != batch or x.ndim != len(batch) + 1:
            raise self.error(
                f"returned shape {x.shape} after draw {len(draw.widths)}, for particles of shape "
                f"{(*batch, 'd')}. Keep the last axis, as in x[..., 0:1], and join coordinates "
                "with xp.concat([a, b], axis=-1). draw(dist.Dirac(v)) gives each particle a v."
            )
        return x

    def _rehearsal(self) -> tuple[Array, list[int]]:
        """Run on one particle. Return its state, and the widths of its draws."""
        given = [x if x is None else x[..., :1, :] for x in (self._x_prev, self.y_prev)]
        batch = (1,) if given[0] is None else given[0].shape[:-1]
        draw = Draw(self, batch, None)
        return self._run(draw, batch, *given), draw.widths

    def _recount(self, widths: list[int], n_particles: int, *, is_whole: bool) -> NoReturn:
        """Ask for the right number of uniforms, unless the draws differ by particle."""
        planned = self._rehearsal()[1]
        if widths == (planned if is_whole else planned[: len(widths)]):
            raise Recount(max(sum(planned), 1))
        same = [a == b for a, b in zip(widths, planned, strict=False)]
        k = [*same, False].index(False)
        if k < len(same) and widths[k] == n_particles:
            raise self.error(
                f"failed: its draw {k + 1} is from a law over vectors of length {n_particles}, "
                f"the number of particles. {KEEP_THE_LAST_AXIS}"
            )
        raise self.error(
            f"makes other draws for one particle than for many, from draw {k + 1} on. Their number "
            "and lengths may depend on t, but not on the states. Make them all for every "
            "particle, with valid parameters, and discard those that are not needed with xp.where."
        )
