"""A state-space model's kernels and potentials, under a bootstrap, guided or auxiliary filter."""

import copy
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from sqmc_xp.backends import Array, Backend
from sqmc_xp.distributions.parameters import KEEP_THE_LAST_AXIS, partly_missing
from sqmc_xp.errors import DataError, DegenerateWeightsError, ModelError
from sqmc_xp.models.base import StateSpaceModel
from sqmc_xp.observations.series import Series
from sqmc_xp.targets.calls import Call, Law, is_scrutinising
from sqmc_xp.targets.methods import taking_y_prev
from sqmc_xp.targets.simulators import Simulator
from sqmc_xp.targets.target import Target, log_product

_MOST_COLUMNS_TRIED = 256


class StateSpaceTarget(Target[StateSpaceModel]):
    """A state-space model and its data."""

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
        self.is_auxiliary = proposal in ("auto", "auxiliary") and defines("log_lookahead")
        self.is_guided = self._guides_start or self._guides
        self._must_guide = proposal == "guided"
        self.taking_y_prev = taking_y_prev(cast(type, type(model)))
        self._y_prev: Array | None = None

    def with_data(self, y: Series) -> "StateSpaceTarget":
        """Return the same model on other observations."""
        twin = copy.copy(self)
        twin.y, twin.n_steps = y, y.first + len(y.values)
        return twin

    def unguided(self) -> Self:
        twin = copy.copy(self)
        twin._guides = twin._guides_start = twin.is_guided = twin.is_auxiliary = False
        return twin

    def after(self, y_prev: Array) -> "StateSpaceTarget":
        """Return the target of a step whose `y_prev` is not data, but each particle's own draw."""
        twin = copy.copy(self)
        twin._y_prev = y_prev
        return twin

    def _previous(self, method: str, t: int, *arguments: Any) -> Array | None:
        """Return `y_prev` for the states among the `arguments`, if `method` takes it."""
        if method not in self.taking_y_prev:
            return None
        y_prev = self.y.previous(t) if self._y_prev is None else self._y_prev
        batch = arguments[1].shape[:-1] if len(arguments) > 1 else ()
        return self.backend.xp.broadcast_to(y_prev, (*batch, y_prev.shape[-1]))

    def _law(self, method: str, t: int, *arguments: Any) -> Law:
        if not self.taking_y_prev:
            return Law(self.backend, self.model, method, t, *arguments)
        y_prev = self._previous(method, t, *arguments)
        return Law(self.backend, self.model, method, t, *arguments, y_prev=y_prev)

    def law(self, method: str, t: int, *arguments: Any) -> Law:
        return self._law(method, t, *arguments).over_states(self.dim)

    @property
    def kind(self) -> tuple[bool, ...]:
        return *super().kind, self._guides, self._guides and self._doubts_density

    def with_model(self, model: StateSpaceModel) -> Self:
        twin = super().with_model(model)
        if self._guides:  # a model that stands for many rows could not answer this itself
            twin._doubts_density = self._doubts_density
        return twin

    @cached_property
    def _doubts_density(self) -> bool:
        """Whether to ask at every step if there is a density, which can wait for the device."""
        return not self.transition(1, self.median(self.prior())).result.has_density

    def initial(self) -> Law:
        prior = self.prior()
        if self._guides_start and self._is_complete(0) and prior.result._has_plain_density():
            return self._standing_in(prior, "initial_proposal", self.y.seen(0))
        return prior

    def transition(self, t: int, x_prev: Array) -> Law:
        if "transition" in self.simulates:
            y_prev = self._previous("simulate_transition", t, t, x_prev)
            return Simulator(self.backend, self.model, t, self.dim, x_prev, y_prev)
        return self._law("transition", t, t, x_prev).over_states(self.dim)

    def kernel(self, t: int, x_prev: Array) -> Law:
        transition = self.transition(t, x_prev)
        if self._guides and self._is_complete(t):
            law = transition.result
            if self._must_guide or law._has_plain_density(may_wait=self._doubts_density):
                return self._standing_in(transition, "proposal", t, x_prev, self.y.seen(t))
        return transition

    def observation(self, t: int, x_prev: Array | None, x: Array) -> Law:
        """Return the law of the whole of ``y_t``, which must suit the data."""
        if 0 < self.y.count(t) < self.y.dim:
            with partly_missing():
                law = self.any_observation(t, x_prev, x)
        else:
            law = self.any_observation(t, x_prev, x)
        if law.result.dim != self.y.dim:
            raise self._mismatch(law, x)
        return law

    def any_observation(self, t: int, x_prev: Array | None, x: Array) -> Law:
        """Return it whatever its dimension."""
        if self.couples_states and x_prev is not None:
            return self._law("observation_given_previous", t, t, x_prev, x)
        return self._law("observation", t, t, x)

    def observation_dim(self) -> int:
        """Find it without data. A model that takes `y_prev` is tried with ever more columns."""
        x, errors = self.median(self.prior()), []
        for width in range(1, _MOST_COLUMNS_TRIED + 1):
            try:
                law = self.after(self.backend.full(width, np.nan)).any_observation(0, None, x)
            except ModelError as error:
                errors.append(error)
            else:
                if law.result.dim == width or "observation" not in self.taking_y_prev:
                    return int(law.result.dim)
        raise (
            errors[0]
            if errors
            else law.error("returned a law whose length is never that of y_prev")
        )

    def log_coupling(self, t: int, x_prev: Array | None, x: Array) -> Array:
        if (n_observed := self.y.count(t)) == 0:
            return self.backend.full(x.shape[:-1], 0.0)
        law = self.observation(t, x_prev, x)
        if n_observed < self.y.dim:
            law.restrict(self.y.observed[t - self.y.first])
        law.require_density(
            "Particles are weighed by it, so give the observation some noise. In a Mixture, give "
            "a Dirac one value for all particles, as in Dirac(0.0)."
        )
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
            law.require_density(
                "A guided filter needs one: use proposal='bootstrap'.", beside_another=True
            )
        log_ratio = source.replaces.logpdf(x, batch) - source.logpdf(x, batch)
        return log_product(log_ratio, self.log_coupling(t, x_prev, x))

    def looks_ahead(self, t: int) -> bool:
        return self.is_auxiliary and self._is_complete(t)

    def log_lookahead(self, t: int, x_prev: Array) -> Array:
        y, y_prev = self.y.seen(t), self._previous("log_lookahead", t, t, x_prev)
        call = Call(self.backend, self.model, "log_lookahead", t, t, x_prev, y, y_prev=y_prev)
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
            mend = "Time runs down the rows: transpose y. Of a covariate, take the entry [t]."
        elif dim < shape[1]:
            mend = "Select the observed columns of y, or give the law a component for each."
        else:
            mend = "To observe part of the state, write x[..., 0:1]."
        return DataError(
            f"y has shape {shape}, that is {shape[1]} number(s) at each step, but "
            f"{type(self.model).__name__}.{law.method} at t={law.t} is a law over {dim}. {mend}"
        )
