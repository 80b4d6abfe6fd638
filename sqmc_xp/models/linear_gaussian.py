"""The linear Gaussian model."""

from dataclasses import dataclass, field

import numpy as np

from sqmc_xp.backends import Array
from sqmc_xp.distributions import Distribution, MultivariateNormal
from sqmc_xp.models import fields
from sqmc_xp.models.base import simulators_of
from sqmc_xp.models.conditioning import condition, symmetric
from sqmc_xp.models.linear_state import LinearState


@dataclass(frozen=True, eq=False)
class LinearGaussian(LinearState):
    """``x_t = F x_{t-1} + N(0, Q)`` and ``y_t = H x_t + N(0, R)``, from ``N(mean0, cov0)``.

    It supplies its optimal proposal and look-ahead, which a filter uses by default.
    `kalman_smoother` gives its exact answers.

    Parameters
    ----------
    F, Q : array_like, shape (d, d)
    H : array_like, shape (d_y, d)
    R : array_like, shape (d_y, d_y)
    mean0 : array_like, shape (d,)
    cov0 : array_like, shape (d, d)
        A number will do for a 1 x 1 matrix. `Q` and `cov0` may be singular.
    """

    F: Array
    Q: Array
    H: Array
    R: Array
    mean0: Array
    cov0: Array
    _gain0: Array = field(init=False, repr=False)
    _posterior_cov0: Array = field(init=False, repr=False)
    _gain: Array = field(init=False, repr=False)
    _posterior_cov: Array = field(init=False, repr=False)
    _predictive_cov: Array = field(init=False, repr=False)

    def __post_init__(self) -> None:
        d = len(np.atleast_2d(fields.numbers("F", self.F)))
        d_y = len(np.atleast_2d(fields.numbers("H", self.H)))
        fields.assign(
            self,
            F=fields.shaped("F", self.F, (d, d)),
            Q=fields.covariance_matrix("Q", self.Q, d),
            H=fields.shaped("H", self.H, (d_y, d)),
            R=fields.covariance_matrix("R", self.R, d_y),
            mean0=fields.shaped("mean0", self.mean0, (d,)),
            cov0=fields.covariance_matrix("cov0", self.cov0, d),
        )
        gain0, posterior_cov0 = condition(self.cov0, self.H, self.R)
        gain, posterior_cov = condition(self.Q, self.H, self.R)
        fields.assign(
            self,
            _gain0=gain0,
            _posterior_cov0=posterior_cov0,
            _gain=gain,
            _posterior_cov=posterior_cov,
            _predictive_cov=symmetric(self.H @ self.Q @ self.H.T + self.R),
        )

    def initial(self) -> Distribution:
        return MultivariateNormal(self.mean0, self.cov0)

    def transition(self, t: int, x_prev: Array) -> Distribution:
        return MultivariateNormal(fields.times(self.F, x_prev), self.Q)

    def observation(self, t: int, x: Array) -> Distribution:
        return MultivariateNormal(fields.times(self.H, x), self.R)

    def initial_proposal(self, y: Array) -> Distribution:
        mean = self.mean0 + self._gain0 @ (y - self.H @ self.mean0)
        return MultivariateNormal(mean, self._posterior_cov0)

    def proposal(self, t: int, x_prev: Array, y: Array) -> Distribution:
        predicted = fields.times(self.F, x_prev)
        mean = predicted + fields.times(self._gain, y - fields.times(self.H, predicted))
        return MultivariateNormal(mean, self._posterior_cov)

    def log_lookahead(self, t: int, x_prev: Array, y: Array) -> Array:
        predicted = fields.times(self.H @ self.F, x_prev)
        return MultivariateNormal(predicted, self._predictive_cov).logpdf(y)

    def _linear_fields(self) -> tuple[Array, Array, Array, Array]:
        return self.F, self.Q, self.mean0, self.cov0

    def _has_own_equations(self) -> bool:
        """Tell whether a subclass has replaced one of the linear Gaussian equations."""
        names = ("initial", "transition", "observation", "observation_given_previous")
        cls: type = type(self)
        return bool(simulators_of(cls)) or any(
            getattr(cls, name) is not getattr(LinearGaussian, name) for name in names
        )

    def _defines(self, method: str) -> bool:
        # What is optimal for these equations can be far off for a subclass's.
        inherited = getattr(type(self), method) is getattr(LinearGaussian, method)
        return super()._defines(method) and not (inherited and self._has_own_equations())
