"""The Feynman-Kac model that the algorithms see, made from either kind of user's model."""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Generic, cast

import numpy as np
from numpy.typing import NDArray

from sqmc_xp import _arguments
from sqmc_xp.backends import Array, Backend, array_namespace, read_only
from sqmc_xp.distributions.parameters import KEEP_THE_LAST_AXIS
from sqmc_xp.errors import DataError, DegenerateWeightsError, ModelError
from sqmc_xp.models.base import FeynmanKac, StateSpaceModel
from sqmc_xp.models.calls import Call, Law, is_scrutinising
from sqmc_xp.models.hints import check_methods
from sqmc_xp.models.snapshot import AnyModel, snapshot


def log_product(first: Array, second: Array) -> Array:
    """Add two log-weights. The second need not be defined where the first rules a state out."""
    return array_namespace(first).where(first == -np.inf, first, first + second)


class Target(ABC, Generic[AnyModel]):
    """Kernels and potentials, on a snapshot of the model. The backend must be active."""

    n_steps: int
    couples_states: bool
    """Whether `log_coupling` may depend on ``x_{t-1}``."""

    def __init__(self, model: AnyModel, backend: Backend) -> None:
        check_methods(cast(type, type(model)))
        self.backend = backend
        self.model = snapshot(model, backend)
        self.dim = int(Law(backend, self.model, "initial", 0).result.dim)
        self.sorts_by_state = not self.model._defines("sort_coordinates")

    def prior(self) -> Law:
        """Return the law of ``x_0`` before any data."""
        return self.law("initial", 0)

    def initial(self) -> Law:
        """Return the law that the filter draws ``x_0`` from."""
        return self.prior()

    @abstractmethod
    def transition(self, t: int, x_prev: Array) -> Law:
        """Return the law of ``x_t`` before any data."""

    def kernel(self, t: int, x_prev: Array) -> Law:
        """Return the law that the filter draws ``x_t`` from."""
        return self.transition(t, x_prev)

    @abstractmethod
    def log_coupling(self, t: int, x_prev: Array | None, x: Array) -> Array:
        """Return the log-potential that goes with `prior` and `transition`."""

    def log_potential(self, t: int, x_prev: Array | None, x: Array, source: Law) -> Array:
        """Return the log-weight of particles that were drawn from `source`."""
        return self.log_coupling(t, x_prev, x)

    def looks_ahead(self, t: int) -> bool:
        """Tell whether the ancestors of step `t` are chosen with `log_lookahead`."""
        return False

    def log_lookahead(self, t: int, x_prev: Array) -> Array:
        """Return the log of an auxiliary filter's first-stage weights."""
        raise NotImplementedError

    def sort_coordinates(self, t: int, x: Array) -> Array:
        """Return what the Hilbert sort looks at."""
        if self.sorts_by_state:
            return x
        return Call(self.backend, self.model, "sort_coordinates", t, x).vectors(x.shape[:-1])

    def law(self, method: str, t: int, *arguments: object) -> Law:
        """Call a method of the model that returns a law over states."""
        return Law(self.backend, self.model, method, t, *arguments).over_states(self.dim)


class FeynmanKacTarget(Target[FeynmanKac]):
    """A model that gives its kernels and potentials itself."""

    couples_states = True

    def __init__(self, model: FeynmanKac, backend: Backend) -> None:
        if not hasattr(model, "n_steps"):
            raise ModelError(f"{type(model).__name__} must have n_steps, the number of potentials")
        self.n_steps = _arguments.integer("n_steps", model.n_steps)
        super().__init__(model, backend)

    def transition(self, t: int, x_prev: Array) -> Law:
        return self.law("kernel", t, t, x_prev)

    def log_coupling(self, t: int, x_prev: Array | None, x: Array) -> Array:
        call = Call(self.backend, self.model, "log_potential", t, t, x_prev, x)
        return call.log_weights(x.shape[:-1])


class Series:
    """Observations on the device, from step `first` on. The host knows which are missing."""

    def __init__(self, backend: Backend, values: NDArray[np.float64], first: int = 0) -> None:
        if np.nanmax(np.abs(values), initial=0) > np.finfo(backend.dtype_name).max:
            raise DataError("y is too large for float32. Rescale it, or use dtype='float64'.")
        self.values, self.first, self.dim = values, first, int(values.shape[1])
        self.observed = read_only(~np.isnan(values))
        self._counts: list[int] = self.observed.sum(axis=1).tolist()
        # Each row has its observed entries at the front, so that a slice selects them.
        front = np.argsort(~self.observed, axis=1, kind="stable")
        packed = np.take_along_axis(values, front, axis=1).astype(backend.dtype_name)
        self._packed = backend.xp.asarray(packed, device=backend.device)

    def count(self, t: int) -> int:
        """Return how many entries of ``y[t]`` were observed."""
        return self._counts[t - self.first]

    def seen(self, t: int) -> Array:
        """Return the observed entries of ``y[t]``."""
        return self._packed[t - self.first, : self.count(t)]


class StateSpaceTarget(Target[StateSpaceModel]):
    """A state-space model and its data, under a bootstrap, guided or auxiliary filter."""

    def __init__(self, model: StateSpaceModel, backend: Backend, y: Series, proposal: str) -> None:
        super().__init__(model, backend)
        defines = self.model._defines
        needed = {"guided": "proposal", "auxiliary": "log_lookahead"}.get(proposal)
        if needed and not defines(needed):
            raise ModelError(
                f"proposal={proposal!r} needs the method {needed}(self, t, x_prev, y), which "
                f"{type(model).__name__} does not define. Add it, or leave proposal='auto'."
            )
        self.y = y
        self.n_steps = y.first + len(y.values)
        self.couples_states = defines("observation_given_previous")
        self._guides_start = proposal != "bootstrap" and defines("initial_proposal")
        self._guides = proposal != "bootstrap" and defines("proposal")
        self._is_auxiliary = proposal in ("auto", "auxiliary") and defines("log_lookahead")
        self._must_guide = proposal == "guided"

    def with_data(self, y: Series) -> "StateSpaceTarget":
        """Return the same model on other observations."""
        twin = copy.copy(self)
        twin.y, twin.n_steps = y, y.first + len(y.values)
        return twin

    @cached_property
    def _doubts_density(self) -> bool:
        """Whether to ask at every step if there is a density, which can wait for the device."""
        x = self.prior().ppf(self.backend.full((1, self.dim), 0.5))
        return not self.transition(1, x).result.has_density

    def initial(self) -> Law:
        prior = self.prior()
        if self._guides_start and self._is_complete(0) and prior.result.has_density:
            return self._standing_in(prior, "initial_proposal", self.y.seen(0))
        return prior

    def transition(self, t: int, x_prev: Array) -> Law:
        return self.law("transition", t, t, x_prev)

    def kernel(self, t: int, x_prev: Array) -> Law:
        transition = self.transition(t, x_prev)
        if self._guides and self._is_complete(t):
            law = transition.result
            if self._must_guide or (
                law.has_density if self._doubts_density else law._may_have_density()
            ):
                return self._standing_in(transition, "proposal", t, x_prev, self.y.seen(t))
        return transition

    def observation(self, t: int, x_prev: Array | None, x: Array) -> Law:
        """Return the law of the whole of ``y_t``."""
        if self.couples_states and x_prev is not None:
            law = Law(self.backend, self.model, "observation_given_previous", t, t, x_prev, x)
        else:
            law = Law(self.backend, self.model, "observation", t, t, x)
        if law.result.dim != self.y.dim:
            raise self._mismatch(law, x)
        return law

    def log_coupling(self, t: int, x_prev: Array | None, x: Array) -> Array:
        if self.y.count(t) == 0:
            return self.backend.full(x.shape[:-1], 0.0)
        law = self.observation(t, x_prev, x)
        if not self._is_complete(t):
            law.restrict(self.y.observed[t - self.y.first])
        law.require_density("Particles are weighed by it, so give the observation some noise.")
        log_densities = law.logpdf(self.y.seen(t), x.shape[:-1])
        if is_scrutinising() and x.ndim == 2 and self.backend.xp.all(log_densities == -np.inf):
            raise DegenerateWeightsError(
                f"every particle has weight zero at t={t}: y is {self.y.values[t - self.y.first]}, "
                f"which the {type(law.result).__name__} of {type(self.model).__name__}."
                f"{law.method} rules out for all of them. Check that value (a count must be a "
                "whole number from 0 up), or use more particles or a proposal.",
                t,
            )
        return log_densities

    def log_potential(self, t: int, x_prev: Array | None, x: Array, source: Law) -> Array:
        if source.replaces is None:
            return self.log_coupling(t, x_prev, x)
        batch = x.shape[:-1]
        for law in (source.replaces, source):
            law.require_density("A guided filter needs one: use proposal='bootstrap'.")
        log_ratio = source.replaces.logpdf(x, batch) - source.logpdf(x, batch)
        return log_product(log_ratio, self.log_coupling(t, x_prev, x))

    def looks_ahead(self, t: int) -> bool:
        return self._is_auxiliary and self._is_complete(t)

    def log_lookahead(self, t: int, x_prev: Array) -> Array:
        call = Call(self.backend, self.model, "log_lookahead", t, t, x_prev, self.y.seen(t))
        return call.log_weights(x_prev.shape[:-1])

    def _is_complete(self, t: int) -> bool:
        return self.y.count(t) == self.y.dim

    def _standing_in(self, original: Law, method: str, *arguments: object) -> Law:
        proposal = self.law(method, original.t, *arguments)
        proposal.replaces = original
        return proposal

    def _mismatch(self, law: Law, x: Array) -> Exception:
        dim, shape = law.result.dim, self.y.values.shape
        if dim == x.shape[-2]:
            return law.error(
                f"returned a law over vectors of length {dim}, the number of particles it was "
                f"given, but y has {shape[1]} column(s). {KEEP_THE_LAST_AXIS}"
            )
        if dim == shape[0]:
            mend = "Time runs down the rows: transpose y, or if the model uses a covariate, take "
            mend += "its entry [t]."
        elif dim < shape[1]:
            mend = "Select the observed columns of y, or give the law a component for each."
        else:
            mend = "To observe part of the state, write x[..., 0:1]."
        return DataError(
            f"y has shape {shape}, that is {shape[1]} number(s) at each step, but "
            f"{type(self.model).__name__}.{law.method} at t={law.t} is a law over {dim}. {mend}"
        )
