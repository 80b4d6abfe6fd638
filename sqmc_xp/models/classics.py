"""Well-known nonlinear and non-Gaussian models."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sqmc_xp import distributions as dist
from sqmc_xp.backends import Array, array_namespace, get_backend
from sqmc_xp.distributions.circular import principal
from sqmc_xp.distributions.discrete import TwoSidedBinomial
from sqmc_xp.distributions.parameters import CORRELATION, COUNT, FINITE, POSITIVE, Range
from sqmc_xp.models import fields
from sqmc_xp.models.base import StateSpaceModel
from sqmc_xp.models.linear_state import LinearState


@dataclass(frozen=True)
class NonlinearGrowth(StateSpaceModel):
    """The scalar model of Gordon, Salmond & Smith (1993), whose filter is often bimodal.

    With time counted from 0::

        x_0 ~ N(0, initial_sd^2)
        x_t = x_{t-1} / 2 + 25 x_{t-1} / (1 + x_{t-1}^2) + 8 cos(1.2 (t - 1)) + N(0, state_sd^2)
        y_t = x_t^2 / 20 + N(0, observation_sd^2)

    Some authors have ``cos(1.2 t)``, which is another model.
    """

    state_sd: float = math.sqrt(10)
    observation_sd: float = 1.0
    initial_sd: float = math.sqrt(2)

    def __post_init__(self) -> None:
        fields.scalars(self, state_sd=POSITIVE, observation_sd=POSITIVE, initial_sd=POSITIVE)

    def initial(self) -> dist.Distribution:
        return dist.Normal(0.0, self.initial_sd)

    def transition(self, t: int, x_prev: Array) -> dist.Distribution:
        mean = x_prev / 2 + 25 * x_prev / (1 + x_prev**2) + 8 * math.cos(1.2 * (t - 1))
        return dist.Normal(mean, self.state_sd)

    def observation(self, t: int, x: Array) -> dist.Distribution:
        return dist.Normal(x**2 / 20, self.observation_sd)


@dataclass(frozen=True)
class ThetaLogistic(StateSpaceModel):
    """The log of a population that grows by ``tau0 - tau1 * population**tau2`` a step.

    The observation is that logarithm plus noise::

        x_0 ~ N(initial_mean, initial_sd^2)
        x_t = x_{t-1} + tau0 - tau1 exp(tau2 x_{t-1}) + N(0, state_sd^2)
        y_t = x_t + N(0, observation_sd^2)
    """

    tau0: float = 0.15
    tau1: float = 0.12
    tau2: float = 0.1
    state_sd: float = 0.47
    observation_sd: float = 0.39
    initial_mean: float = 0.0
    initial_sd: float = 1.0

    def __post_init__(self) -> None:
        fields.scalars(self, tau0=FINITE, tau1=FINITE, tau2=FINITE, initial_mean=FINITE)
        fields.scalars(self, state_sd=POSITIVE, observation_sd=POSITIVE, initial_sd=POSITIVE)

    def initial(self) -> dist.Distribution:
        return dist.Normal(self.initial_mean, self.initial_sd)

    def transition(self, t: int, x_prev: Array) -> dist.Distribution:
        growth = self.tau0 - self.tau1 * array_namespace(x_prev).exp(self.tau2 * x_prev)
        return dist.Normal(x_prev + growth, self.state_sd)

    def observation(self, t: int, x: Array) -> dist.Distribution:
        return dist.Normal(x, self.observation_sd)


@dataclass(frozen=True, eq=False)
class BearingsOnly(LinearState):
    """A target in the plane, seen only by its direction from the origin.

    The state is ``(east, north, east velocity, north velocity)``, and its acceleration is
    white noise. The observation is in radians, anticlockwise from east. Angles that differ
    by a whole turn are the same. Along each of the two axes, with independent noise::

        position_t = position_{t-1} + velocity_{t-1} + a_t
        velocity_t = velocity_{t-1} + b_t
        (a_t, b_t) ~ N(0, acceleration_sd^2 [[1/3, 1/2], [1/2, 1]])

    ``x_0 ~ N(initial_mean, initial_sd^2)``, and ``y_t = atan2(north, east) + N(0, bearing_sd^2)``.

    Parameters
    ----------
    acceleration_sd : float
        The standard deviation of a velocity's change over one step.
    bearing_sd : float
        In radians, at most 1.
    initial_mean, initial_sd : array_like, shape (4,)
    """

    acceleration_sd: float = 0.001
    bearing_sd: float = 0.005
    initial_mean: Array = (-0.05, 0.7, 0.001, -0.055)
    initial_sd: Array = (0.02, 0.1, 0.005, 0.01)
    _initial_cov: Array = field(init=False, repr=False)
    _motion: Array = field(init=False, repr=False)
    _noise_cov: Array = field(init=False, repr=False)

    def __post_init__(self) -> None:
        small_angle = Range("above 0 and at most 1 radian", lambda v: 0 < v <= 1)
        fields.scalars(self, acceleration_sd=POSITIVE, bearing_sd=small_angle)
        fields.assign(
            self,
            initial_mean=fields.shaped("initial_mean", self.initial_mean, (4,)),
            initial_sd=fields.shaped("initial_sd", self.initial_sd, (4,)),
            _motion=np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2)),
            _noise_cov=np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)) * self.acceleration_sd**2,
        )
        fields.assign(self, _initial_cov=np.diag(self.initial_sd**2))

    def initial(self) -> dist.Distribution:
        return dist.Normal(self.initial_mean, self.initial_sd)

    def transition(self, t: int, x_prev: Array) -> dist.Distribution:
        return dist.MultivariateNormal(fields.times(self._motion, x_prev), self._noise_cov)

    def observation(self, t: int, x: Array) -> dist.Distribution:
        return _Angle(array_namespace(x).atan2(x[..., 1:2], x[..., 0:1]), self.bearing_sd)

    def _linear_fields(self) -> tuple[Array, Array, Array, Array]:
        return self._motion, self._noise_cov, self.initial_mean, self._initial_cov


class _Angle(dist.Distribution):
    """A normal law wrapped around the circle, for a scale of at most one radian."""

    dim = 1
    is_discrete = False

    def __init__(self, loc: Array, scale: float) -> None:
        self._loc, self._noise = loc, dist.Normal(0.0, scale)

    def logpdf(self, x: Array) -> Array:
        xp = array_namespace(self._loc)
        gap = xp.abs(principal(self._points(get_backend(), x) - self._loc))
        # The short way round, and the long. A further turn adds less than 1e-8.
        return xp.logaddexp(self._noise.logpdf(gap), self._noise.logpdf(math.tau - gap))

    def ppf(self, u: Array) -> Array:
        return principal(self._loc + self._noise.ppf(u))


@dataclass(frozen=True, eq=False)
class _LatentAutoregression(StateSpaceModel):
    mu: float
    phi: float
    sigma: float

    def __post_init__(self) -> None:
        fields.scalars(self, mu=FINITE, phi=CORRELATION, sigma=POSITIVE)

    def initial(self) -> dist.Distribution:
        return dist.Normal(self.mu, self.sigma / math.sqrt(1 - self.phi**2))

    def transition(self, t: int, x_prev: Array) -> dist.Distribution:
        return dist.Normal(self.mu + self.phi * (x_prev - self.mu), self.sigma)

    def marginal(self, t: int) -> dist.Distribution:
        return self.initial()

    def reverse_transition(self, t: int, x_next: Array) -> dist.Distribution:
        return self.transition(t + 1, x_next)  # a stationary scalar chain is reversible


@dataclass(frozen=True, eq=False)
class PoissonAR(_LatentAutoregression):
    """Counts of mean ``exp(x_t)``, where ``x_t = mu + phi (x_{t-1} - mu) + N(0, sigma^2)``.

    ``y_t ~ Poisson(exp(x_t))``, and ``x_0`` has the stationary law.
    """

    def observation(self, t: int, x: Array) -> dist.Distribution:
        return dist.Poisson(array_namespace(x).exp(x))


@dataclass(frozen=True, eq=False)
class BinomialAR(_LatentAutoregression):
    """Successes whose log-odds are ``x_t = mu + phi (x_{t-1} - mu) + N(0, sigma^2)``.

    ``y_t ~ Binomial(n_trials, 1 / (1 + exp(-x_t)))``, and ``x_0`` has the stationary law.
    `n_trials` is one number, or an array with one for each step, which may be NaN where `y` is.
    """

    n_trials: Any = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        n_trials = fields.numbers(
            "n_trials", self.n_trials, may_be_missing=np.ndim(self.n_trials) > 0
        )
        if n_trials.ndim > 1 or not COUNT.contains(np.nan_to_num(n_trials)).all():
            raise ValueError(f"n_trials must be a count, or one for each step, got {self.n_trials}")
        fields.assign(self, n_trials=n_trials)

    def observation(self, t: int, x: Array) -> dist.Distribution:
        n = self.n_trials[t] if self.n_trials.ndim else self.n_trials
        xp = array_namespace(x)
        return TwoSidedBinomial(n, 1 / (1 + xp.exp(-x)), 1 / (1 + xp.exp(x)))
