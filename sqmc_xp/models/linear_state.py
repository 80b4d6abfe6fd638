"""The prior marginals and the reverse transitions of a linear Gaussian state."""

from sqmc_xp.backends import Array, asarray, to_numpy
from sqmc_xp.backends.arrays import host_twin
from sqmc_xp.distributions import Distribution, MultivariateNormal
from sqmc_xp.models.base import StateSpaceModel
from sqmc_xp.models.conditioning import Matrix, condition, symmetric


class LinearState(StateSpaceModel):
    """A model with ``x_t = F x_{t-1} + N(0, Q)`` from ``N(mean0, cov0)``."""

    def _linear_fields(self) -> tuple[Array, Array, Array, Array]:
        """Return the fields that are F, Q, mean0 and cov0."""
        raise NotImplementedError

    def marginal(self, t: int) -> Distribution:
        return MultivariateNormal(*_moments(t, *map(_on_host, self._linear_fields())))

    def reverse_transition(self, t: int, x_next: Array) -> Distribution:
        F, Q, *start = map(_on_host, self._linear_fields())
        mean, cov = _moments(t, F, Q, *start)
        gain, rest = condition(cov, F, Q)
        surprise = x_next - asarray(F @ mean, like=x_next)
        centre = asarray(mean, like=x_next) + surprise @ asarray(gain.T, like=x_next)
        return MultivariateNormal(centre, rest)


def _on_host(field: Array) -> Matrix:
    """The host knows the values of a model's fields also during a run."""
    return to_numpy(field) if (twin := host_twin(field)) is None else twin


def _moments(t: int, F: Matrix, Q: Matrix, mean: Matrix, cov: Matrix) -> tuple[Matrix, Matrix]:
    """Take `t` steps by repeated doubling."""
    while t:
        if t % 2:
            mean, cov = F @ mean, F @ cov @ F.T + Q
        F, Q, t = F @ F, F @ Q @ F.T + Q, t // 2
    return mean, symmetric(cov)
