"""The multivariate stochastic volatility model of Chan, Kohn & Kirby (2006)."""

from dataclasses import dataclass, field

import numpy as np

from sqmc_xp import _arguments
from sqmc_xp.backends import Array, array_namespace
from sqmc_xp.distributions import Distribution, MultivariateNormal
from sqmc_xp.errors import ModelError
from sqmc_xp.models import fields
from sqmc_xp.models.base import StateSpaceModel
from sqmc_xp.models.conditioning import condition, regression, symmetric


@dataclass(frozen=True, eq=False)
class StochasticVolatility(StateSpaceModel):
    """Returns whose log-variances follow an autoregression.

    ``x_t = mu + phi * (x_{t-1} - mu) + sqrt(psi) * nu_t`` and ``y_t = exp(x_t / 2) * eps_t``,
    where ``(eps_t, nu_t) ~ N(0, correlation)``. The first state has the stationary law, and
    is independent of ``eps_0``.

    Parameters
    ----------
    mu, phi, psi : float or array_like, shape (d,)
        The mean, the persistence (between -1 and 1) and the noise *variance* of each state.
    correlation : array_like, shape (2d, 2d), optional
        The paper's C, with ``eps`` first; by default the identity. Its off-diagonal blocks
        are the leverage, which makes ``y_t`` depend on ``x_{t-1}``.
    """

    mu: Array
    phi: Array
    psi: Array
    correlation: Array = None
    _state_cov: Array = field(init=False, repr=False)
    _stationary_cov: Array = field(init=False, repr=False)
    _return_cov: Array = field(init=False, repr=False)
    _leverage: Array = field(init=False, repr=False)
    _residual_cov: Array = field(init=False, repr=False)
    _reverse_gain: Array = field(init=False, repr=False)
    _reverse_cov: Array = field(init=False, repr=False)
    _has_leverage: bool = field(init=False, repr=False)

    @classmethod
    def chan2006(cls, d: int = 2) -> "StochasticVolatility":
        """Return the model of the study in Gerber & Chopin (2017), section 6."""
        d = _arguments.integer("d", d)
        correlation = np.kron(np.diag([0.6, 0.8]), np.ones((d, d)))
        np.fill_diagonal(correlation, 1)
        return cls(mu=-9.0, phi=0.9, psi=0.1, correlation=correlation)

    def __post_init__(self) -> None:
        given = {name: fields.numbers(name, getattr(self, name)) for name in ("mu", "phi", "psi")}
        d = max(value.size for value in given.values())
        C = np.eye(2 * d) if self.correlation is None else self.correlation
        if d == 1:
            d = max(len(np.atleast_2d(fields.numbers("correlation", C))) // 2, 1)
        mu, phi, psi = (fields.shaped(name, value, (d,)) for name, value in given.items())
        C = fields.covariance_matrix("correlation", C, 2 * d)
        if not np.allclose(np.diag(C), 1):
            raise ValueError(f"correlation must have ones on its diagonal, got {np.diag(C)}")
        if np.abs(phi).max() >= 1:
            raise ValueError(f"phi must lie strictly between -1 and 1, got {phi}")
        if psi.min() <= 0:
            raise ValueError(f"psi must be positive, got {psi}")
        state_cov = C[d:, d:] * np.sqrt(np.outer(psi, psi))
        slope = regression(C[:d, d:], C[d:, d:])
        fields.assign(
            self,
            mu=mu,
            phi=phi,
            psi=psi,
            correlation=C,
            _state_cov=state_cov,
            _stationary_cov=state_cov / (1 - np.outer(phi, phi)),
            _return_cov=C[:d, :d],
            _leverage=slope / np.sqrt(psi),
            _residual_cov=symmetric(C[:d, :d] - slope @ C[d:, :d]),
        )
        gain, cov = condition(self._stationary_cov, np.diag(phi), state_cov)
        fields.assign(self, _reverse_gain=gain, _reverse_cov=cov)
        object.__setattr__(self, "_has_leverage", bool(slope.any()))

    def initial(self) -> Distribution:
        return MultivariateNormal(self.mu, self._stationary_cov)

    def transition(self, t: int, x_prev: Array) -> Distribution:
        return MultivariateNormal(self.mu + self.phi * (x_prev - self.mu), self._state_cov)

    def observation(self, t: int, x: Array) -> Distribution:
        return MultivariateNormal(0.0, self._return_cov, array_namespace(x).exp(x / 2))

    def observation_given_previous(self, t: int, x_prev: Array, x: Array) -> Distribution:
        volatility = array_namespace(x).exp(x / 2)
        shock = x - self.mu - self.phi * (x_prev - self.mu)
        mean = volatility * fields.times(self._leverage, shock)
        return MultivariateNormal(mean, self._residual_cov, volatility)

    def marginal(self, t: int) -> Distribution:
        return self.initial()

    def reverse_transition(self, t: int, x_next: Array) -> Distribution:
        mean = self.mu + (x_next - self.mu) @ self._reverse_gain.T
        return MultivariateNormal(mean, self._reverse_cov)

    def _defines(self, method: str) -> bool:
        # Without leverage y_t ignores x_{t-1}, and the smoothers can take their fast path.
        ours = StochasticVolatility.observation_given_previous
        if getattr(type(self), method) is ours:
            if (
                self._has_leverage
                and type(self).observation is not StochasticVolatility.observation
            ):
                raise ModelError(
                    f"{type(self).__name__} replaces observation, but with leverage that is used "
                    "at t=0 only. Replace observation_given_previous too."
                )
            return self._has_leverage
        return super()._defines(method)
