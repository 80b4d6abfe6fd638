"""The prior marginals and the reverse transitions of a linear Gaussian state."""

from typing import NamedTuple

from sqmc_xp.backends import Array, asarray, to_numpy
from sqmc_xp.backends.arrays import host_twin
from sqmc_xp.distributions import Distribution, MultivariateNormal
from sqmc_xp.models.conditioning import Matrix, condition, symmetric


class LinearState(NamedTuple):
    """``x_t = F x_{t-1} + N(0, Q)`` from ``N(mean0, cov0)``, on the host."""

    F: Matrix
    Q: Matrix
    mean0: Matrix
    cov0: Matrix

    @classmethod
    def of(cls, *fields: Array) -> "LinearState":
        """Take the four from a model's fields, whose values the host knows also during a run."""
        twins = zip(fields, map(host_twin, fields), strict=True)
        return cls(*(to_numpy(field) if twin is None else twin for field, twin in twins))

    def marginal(self, t: int) -> Distribution:
        return MultivariateNormal(*self._moments(t))

    def reverse_transition(self, t: int, x_next: Array) -> Distribution:
        mean, cov = self._moments(t)
        gain, rest = condition(cov, self.F, self.Q)
        surprise = x_next - asarray(self.F @ mean, like=x_next)
        centre = asarray(mean, like=x_next) + surprise @ asarray(gain.T, like=x_next)
        return MultivariateNormal(centre, rest)

    def _moments(self, t: int) -> tuple[Matrix, Matrix]:
        """Take `t` steps by repeated doubling."""
        F, Q, mean, cov = self
        while t:
            if t % 2:
                mean, cov = F @ mean, F @ cov @ F.T + Q
            F, Q, t = F @ F, F @ Q @ F.T + Q, t // 2
        return mean, symmetric(cov)
