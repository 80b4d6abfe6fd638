"""Every call into a user's model, so that a fault is reported with its method and its step.

Shapes are checked on each call. Values are checked only under `scrutiny`, because looking
at them waits for the device: a pass that finds a bad summary repeats the step that way.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, Backend, read_only, to_numpy
from sqmc_xp.distributions import Distribution
from sqmc_xp.distributions.base import log_bound_of
from sqmc_xp.distributions.parameters import JOIN_ALONG_IT, KEEP_THE_LAST_AXIS
from sqmc_xp.errors import ModelError
from sqmc_xp.models.base import Model
from sqmc_xp.targets import hints

_scrutinising = ContextVar("sqmc_xp.scrutiny", default=False)
_HOST_ARRAYS, _INTEGERS = (np.ndarray, np.generic), (int, np.integer)


@contextmanager
def scrutiny() -> Iterator[None]:
    """Check every value that the model returns inside this block."""
    token = _scrutinising.set(True)
    try:
        yield
    finally:
        _scrutinising.reset(token)


def is_scrutinising() -> bool:
    """Tell whether values may be looked at."""
    return _scrutinising.get()


class Recount(ValueError):
    """A law takes another number of uniforms than it was given."""

    def __init__(self, count: int) -> None:
        super().__init__(f"this step takes {count} uniforms")
        self.count = count


class Call:
    """One call of a model's method at one step.

    A small filter spends much of its time here, so the usual ways through make few calls.
    """

    __slots__ = ("backend", "method", "model", "result", "t", "y_prev")

    def __init__(
        self,
        backend: Backend,
        model: Model,
        method: str,
        t: int,
        *arguments: Any,
        y_prev: Any = None,
    ) -> None:
        self.backend, self.model, self.method, self.t = backend, model, method, t
        self.y_prev = y_prev
        function = getattr(model, method) if y_prev is None else self.function(y_prev)
        try:
            if len(arguments) == 2:  # a step and its states
                self.result = function(arguments[0], read_only(arguments[1]))
            else:
                self.result = function(*map(read_only, arguments))
        except Exception as error:
            self._blame(error, function, *map(read_only, arguments))
        self._check_result()

    def _check_result(self) -> None:
        """Refuse a result of the wrong kind, as far as that is known before its use."""

    def function(self, y_prev: Array | None) -> Any:
        """Return the method, with `y_prev` filled in if it takes that."""
        method = getattr(self.model, self.method)
        return method if y_prev is None else partial(method, y_prev=read_only(y_prev))

    @property
    def _name(self) -> str:
        return f"{type(self.model).__name__}.{self.method} at t={self.t}"

    def error(self, problem: str) -> ModelError:
        """Return an error that names this call."""
        if self.y_prev is not None and np.isnan(to_numpy(self.y_prev)).any():
            problem += (
                " y_prev holds NaN here, as it does at t=0 and after a gap. Replace that with "
                "xp.where(xp.isnan(y_prev), ...)."
            )
        return ModelError(f"{self._name} {problem}")

    def log_weights(self, batch: tuple[int, ...]) -> Array:
        """Return the result as one log-weight for each particle."""
        if type(self.result) in (int, float):
            return self._log_values(self.backend.full(batch, self.result), batch, "returned")
        return self._log_values(self.result, batch, "returned")

    def vectors(self, batch: tuple[int, ...]) -> Array:
        """Return the result as one vector for each particle."""
        x = self._real(self.result, "returned")
        if x.shape[:-1] != batch or x.shape[-1] == 0:
            raise self.error(
                f"returned shape {x.shape} for particles of shape {(*batch, 'd')}, and must "
                "return a vector for each. Keep the last axis: write x[..., 0:1], not x[..., 0]."
            )
        return self.require_finite(x, "returned")

    def _attempt(self, function: Any, *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            self._blame(error, function, *arguments)

    def _blame(self, error: Exception, function: Any, *arguments: Any, place: str = "") -> NoReturn:
        if isinstance(error, MemoryError):
            raise error
        problem = hints.explain(error, function, self.model, self.method, arguments)
        raise self.error(place + problem) from error

    def _real(self, value: Any, subject: str) -> Array:
        if not isinstance(value, _HOST_ARRAYS) and not self.backend.owns(value):
            mend = " Return its logpdf(y)." if isinstance(value, Distribution) else ""
            raise self.error(f"{subject} {type(value).__name__}, where an array is needed.{mend}")
        return self.backend.real(value)

    def _log_values(self, values: Any, batch: tuple[int, ...], subject: str) -> Array:
        values = self._real(values, subject)
        if values.shape != batch:
            raise self.error(
                f"{subject} shape {values.shape}, where one number for each particle, shape "
                f"{batch}, is needed. Sum over the last axis only: xp.sum(..., axis=-1)."
            )
        if _scrutinising.get():
            self._refuse(~(to_numpy(values) < math.inf), f"{subject} NaN or +inf")
        return values

    def require_finite(self, x: Array, subject: str, fault: Any = None) -> Array:
        """Return vectors, which are looked at under scrutiny. `fault` may know what spoilt them."""
        if _scrutinising.get():
            self._refuse(
                ~np.isfinite(to_numpy(x)).all(axis=-1), f"{subject} NaN or infinity", fault
            )
        return x

    def _refuse(self, bad: NDArray[np.bool_], problem: str, fault: Any = None) -> None:
        if bad.any():
            fault = fault or getattr(self.result, "_fault", None)
            cause = fault and fault()
            cause = cause or "look for an overflow, or a log or a root of a negative number"
            raise self.error(f"{problem} for {bad.sum()} of {bad.size} particles: {cause}.")


class Law(Call):
    """A call that returned a distribution, and the checked use of that distribution."""

    __slots__ = ("replaces",)
    result: Distribution

    def _check_result(self) -> None:
        self.replaces: Law | None = None
        """For a proposal, the law that it stands in for."""
        if not isinstance(self.result, Distribution):
            raise self.error(hints.not_a_distribution(self.result))
        dim = getattr(self.result, "dim", None)
        if not isinstance(dim, _INTEGERS) or dim < 1:
            raise self.error(f"{self._subject} has no `dim`. Set it to the length of a vector.")

    @property
    def _subject(self) -> str:
        return f"returned a {type(self.result).__name__} that"

    def over_states(self, dim: int) -> "Law":
        """Return this law, once it is known to be over states of length `dim`."""
        if self.result.dim != dim:
            raise self.error(
                f"{self._subject} is over vectors of length {self.result.dim}, but initial() "
                f"makes states of length {dim}. {KEEP_THE_LAST_AXIS} {JOIN_ALONG_IT}"
            )
        return self

    def restrict(self, observed: NDArray[np.bool_]) -> None:
        """Keep only the observed components."""
        self.result = self._attempt(self.result.marginal, observed)
        if not isinstance(self.result, Distribution) or self.result.dim != observed.sum():
            raise self.error(
                "returned a law whose marginal(observed) is no distribution over the "
                f"{observed.sum()} observed components"
            )

    def require_density(self, mend: str, *, beside_another: bool = False) -> None:
        """Refuse a law that is known to have no density, or none to compare with another law's."""
        law = self.result
        has_density = law.has_density if _scrutinising.get() else law._may_have_density()
        if not has_density or (beside_another and law._has_dirac_part()):
            raise self.error(
                f"{self._subject} has no density: it has a Dirac part, a zero scale or a "
                f"singular covariance. {mend}"
            )

    def from_scores(self, z: Array) -> Array:
        """Return one draw for each row of normal scores."""
        return self.ppf(z, are_scores=True)

    def ppf(self, u: Array, are_scores: bool = False) -> Array:
        """Return one draw for each row of `u`."""
        if u.shape[-1] != self.result.dim:
            raise Recount(self.result.dim)
        subject = "returned a law whose ppf gave"
        transform = self.result._from_scores if are_scores else self.result.ppf
        try:
            x = transform(u)
        except Exception as error:
            self._blame(error, transform, u)
        x = self._real(x, subject)
        if x.shape != u.shape:
            raise self.error(
                f"{subject} shape {x.shape} for uniforms of shape {u.shape}, and the two must be "
                "equal. Does a parameter have an axis too many? To look up a row of a table, "
                "index it by x[..., 0], without the last axis."
            )
        return self.require_finite(x, subject) if _scrutinising.get() else x

    def log_bound(self, batch: tuple[int, ...]) -> Array:
        """Return the bound of the log-density for each particle."""
        bound = self._attempt(log_bound_of, self.result)
        if bound.ndim == 0:
            bound = self.backend.xp.broadcast_to(bound, batch)
        return self._log_values(bound, batch, "returned a law whose log_bound gave")

    def logpdf(self, x: Array, batch: tuple[int, ...]) -> Array:
        """Return the log-density at `x` for each particle, where `x` may be shared."""
        try:
            values = self.result.logpdf(read_only(x))
        except Exception as error:
            self._blame(error, self.result.logpdf, read_only(x))
        if getattr(values, "shape", None) != batch and x.shape[:-1] != batch:
            # Either the law ignores the state, or its logpdf sums over too many axes.
            spread = self.backend.xp.broadcast_to(x, (*batch, x.shape[-1]))
            values = self._attempt(self.result.logpdf, spread)
        return self._log_values(values, batch, "returned a law whose logpdf gave")
