"""The Feynman-Kac model that the algorithms see, whatever kind of model the user wrote."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Generic, Self, cast

import numpy as np

from sqmc_xp import _arguments
from sqmc_xp._warnings import warn_user
from sqmc_xp.backends import Array, Backend, array_namespace
from sqmc_xp.errors import ModelError
from sqmc_xp.models.base import FeynmanKac, simulators_of
from sqmc_xp.targets.calls import Call, Law
from sqmc_xp.targets.fingerprint import fingerprint
from sqmc_xp.targets.methods import check_methods
from sqmc_xp.targets.simulators import Simulator, UniformCount
from sqmc_xp.targets.snapshot import AnyModel, snapshot


def log_product(first: Array, second: Array) -> Array:
    """Add two log-weights. The second need not be defined where the first rules a state out."""
    return array_namespace(first).where(first == -np.inf, first, first + second)


class Target(ABC, Generic[AnyModel]):
    """Kernels and potentials, on a snapshot of the model. The backend must be active."""

    n_steps: int
    couples_states: bool
    """Whether `log_coupling` may depend on ``x_{t-1}``."""
    is_guided = is_auxiliary = False
    """Whether at some step it may draw from a proposal, and may look ahead."""
    ties: frozenset[int] = frozenset()
    """The steps whose transition a backward pass has found to have no density."""
    may_follow_ancestors = False
    """Whether all of them may be such."""

    def __init__(self, model: AnyModel, backend: Backend) -> None:
        check_methods(cast(type, type(model)))
        self.backend = backend
        self.model, self.shared = snapshot(model, backend)
        self.simulates = simulators_of(cast(type, type(model)))
        if "initial" in self.simulates:
            self.dim = int(Simulator(backend, self.model, 0, None).result.dim)
        else:
            self.dim = int(Law(backend, self.model, "initial", 0).result.dim)
        self.uniforms = UniformCount(self.dim)
        self.sorts_by_state = not self.model._defines("sort_coordinates")

    @property
    def kind(self) -> tuple[bool, ...]:
        """Equal for two models of a class if the filter calls the same methods of both."""
        return self.couples_states, self.is_guided, self.is_auxiliary

    def with_model(self, model: AnyModel) -> Self:
        """Return the same target on the snapshot of a model with other numbers."""
        twin = copy.copy(self)
        twin.model = model
        return twin

    def unguided(self) -> Self:
        """Return the same target without the model's own proposal and look-ahead."""
        return self

    def require_agreement(self) -> None:
        """Only a batch has calls to compare."""

    def fingerprint(self) -> bytes | None:
        """Return a digest of what the model reads from outside its snapshot, if that is known."""
        return fingerprint(self.shared, type(self.model).__module__)

    def prior(self) -> Law:
        """Return the law of ``x_0`` before any data."""
        if "initial" in self.simulates:
            return Simulator(self.backend, self.model, 0, self.dim)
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

    def median(self, law: Law) -> Array:
        """Return the (1, d) state that a law of one particle gives if each uniform is a half."""
        return self.uniforms.sample(law, lambda k: self.backend.full((1, k), 0.5))

    def state_names(self) -> tuple[str, ...] | None:
        """Return the model's, unless they are no names of its coordinates."""
        if (given := self.model.state_names) is None:
            return None
        is_list = isinstance(given, Iterable) and not isinstance(given, str)
        names = tuple(map(str, given if is_list else [given]))
        if len(names) == len(set(names)) == self.dim:
            return names
        warn_user(
            f"{type(self.model).__name__}.state_names is ignored: it must give a different name to "
            f"each of the state's {self.dim} coordinate(s), but is {given!r}."
        )
        return None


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
