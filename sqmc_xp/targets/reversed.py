"""A state-space model run backwards in time, for the two-filter smoothers."""

from typing import Any

from sqmc_xp.backends import Array, activated
from sqmc_xp.errors import ModelError
from sqmc_xp.models.base import StateSpaceModel
from sqmc_xp.targets.calls import Law
from sqmc_xp.targets.probe import probe_reversal
from sqmc_xp.targets.simulators import UniformCount
from sqmc_xp.targets.state_space import StateSpaceTarget
from sqmc_xp.targets.target import Target, log_product

NEEDS_A_DENSITY = (
    "Two-filter smoothing needs one at every step. smooth_marginals can do without at some, as "
    "between two readings at one time, and smooth_fixed_lag at all."
)


class ReversedTarget(Target[StateSpaceModel]):
    """Its steps are numbered on from the forward filter's, so the two share no uniforms."""

    couples_states = True

    def __init__(self, forward: Target[Any]) -> None:
        if not isinstance(forward, StateSpaceTarget):
            raise TypeError("run must come from a StateSpaceModel: a FeynmanKac has no reversal")
        if not all(map(forward.model._defines, ("marginal", "reverse_transition"))):
            raise ModelError(
                f"two-filter smoothing needs the methods marginal(self, t) and "
                f"reverse_transition(self, t, x_next) of {type(forward.model).__name__}. "
                "Add them, or use smooth_marginals."
            )
        self.forward, self.backend, self.model = forward, forward.backend, forward.model
        self.dim, self.n_steps = forward.dim, forward.n_steps
        self.uniforms = UniformCount(self.dim)
        # What bears on the future need not be what bears on the past.
        self.sorts_by_state = True
        with activated(self.backend):
            probe_reversal(forward)

    def step_of(self, t: int) -> int:
        """Map a time to its step of the backward filter, or a step back to its time."""
        return 2 * self.n_steps - 1 - t

    def law(self, method: str, t: int, *arguments: object) -> Law:
        return self.forward.law(method, t, *arguments)

    def prior(self) -> Law:
        return self.law("marginal", self.n_steps - 1, self.n_steps - 1)

    def transition(self, t: int, x_prev: Array) -> Law:
        time = self.step_of(t)
        return self.law("reverse_transition", time, time, x_prev)

    def log_marginal(self, t: int, x: Array) -> Array:
        """Return the log-density of the artificial prior of time `t`."""
        return _log_density(self.law("marginal", t, t), x)

    def log_link(self, t: int, x: Array, x_next: Array) -> Array:
        """Return the weight of joining `x` at time `t` to a backward particle `x_next`."""
        link = _log_density(self.forward.transition(t + 1, x), x_next)
        if self.forward.couples_states:
            link = log_product(link, self.forward.log_coupling(t + 1, x, x_next))
        return link - self.log_marginal(t + 1, x_next)

    def log_coupling(self, t: int, x_prev: Array | None, x: Array) -> Array:
        return self.log_potential(
            t, x_prev, x, self.prior() if x_prev is None else self.transition(t, x_prev)
        )

    def log_potential(self, t: int, x_prev: Array | None, x: Array, source: Law) -> Array:
        time, log_weights = self.step_of(t), self.backend.full(x.shape[:1], 0.0)
        if x_prev is not None:
            log_weights = self.log_marginal(time, x) - _log_density(source, x)
        if not self.forward.couples_states:
            log_weights = log_product(log_weights, self.forward.log_coupling(time, None, x))
        return (
            log_weights
            if x_prev is None
            else log_product(log_weights, self.log_link(time, x, x_prev))
        )


def _log_density(law: Law, x: Array) -> Array:
    law.require_density(NEEDS_A_DENSITY, beside_another=True)
    return law.logpdf(x, x.shape[:-1])
