"""What every distribution offers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, Backend, get_backend
from sqmc_xp.errors import ModelError


def extreme_uniforms(eps: float) -> tuple[float, float]:
    """Return the least and the greatest that a twist gives a `ppf`, at this precision."""
    return eps**2, 1 - eps


class Distribution:
    """A law over vectors of length `dim`.

    A subclass gives `dim`, `logpdf` and, to be sampled, `ppf`. The leading axes of its
    parameters stand for particles, and broadcast against those of the points.

    Attributes
    ----------
    dim : int
        The length of a vector.
    """

    dim: int
    has_density: bool = True
    """False for a law with a Dirac part or a singular covariance."""
    is_discrete: bool | None = None
    """Whether `logpdf` is a mass and not a density. A mixture of the two kinds must know."""
    _is_restricted = False

    def logpdf(self, x: Array) -> Array:
        """Return the log-density (or log-mass) of vectors (..., dim), with shape (...)."""
        raise self._lacks("logpdf(x)", "weigh particles")

    def ppf(self, u: Array) -> Array:
        """Turn uniforms (..., dim) into draws, by the inverse Rosenblatt transform."""
        raise self._lacks("ppf(u)", "draw from it")

    def cdf(self, x: Array) -> Array:
        """Return each component's CDF given those before it, shape (..., dim).

        This is the Rosenblatt transform, which `ppf` inverts.
        """
        raise self._lacks("cdf(x)", "draw from a mixture of it")

    def marginal(self, observed: NDArray[np.bool_]) -> "Distribution":
        """Return the law of the components where the (dim,) NumPy mask is true."""
        raise self._lacks("marginal(observed)", "weigh a partly missing observation")

    def log_bound(self) -> Array:
        """Return an upper bound of `logpdf` over all points, for each particle."""
        raise self._lacks("log_bound()", "sample paths by rejection")

    def _from_scores(self, z: Array) -> Array:
        """Return `ppf` at the uniforms whose normal scores are `z`."""
        backend = get_backend()
        xp, u = backend.xp, backend.special("ndtr", z)
        low, high = extreme_uniforms(float(xp.finfo(u.dtype).eps))
        return self.ppf(xp.where(u < low, low, xp.where(u > high, high, u)))

    def _as_drawn(self, x: Array) -> Array:
        """Return the points as `ppf` would give them. An angle has many other names."""
        return x

    def _knows_its_marginal_cdfs(self) -> bool:
        """Tell whether it has not changed the `ppf` of a built-in law, and inherited the rest."""
        needed = ("cdf", "marginal") if self.dim > 1 else ("cdf",)
        return not self._is_users("ppf") or all(map(self._is_users, needed))

    def _is_users(self, method: str) -> bool:
        return not str(getattr(getattr(self, method), "__module__", "")).startswith("sqmc_xp.")

    def _may_have_density(self) -> bool:
        """Return `has_density`, or true if finding out would mean waiting for the device."""
        return self.has_density

    def _n_atoms(self, x: Array) -> Array | None:
        """Return along how many axes `logpdf` is a mass at `x`, or None if that is not known."""
        return None if self.is_discrete is None else self.dim * self.is_discrete

    def _covers(self, x: Array) -> Array:
        """Tell where `x` is possible. A discrete law answers for all particles, not for each."""
        return self.logpdf(x) > -np.inf

    def _has_dirac_part(self) -> bool:
        """Tell whether it has a point mass, which draws from another law would never hit."""
        return False

    def _has_plain_density(self, *, may_wait: bool = True) -> bool:
        """Tell whether draws from another law can be weighed by its density."""
        has_density = self.has_density if may_wait else self._may_have_density()
        return has_density and not self._has_dirac_part()

    def _mixes_with_densities(self) -> bool:
        """Tell whether its `logpdf` can be compared across particles, also beside a density."""
        return self._may_have_density()

    def _may_have_full_support(self) -> bool:
        """Tell whether, as far as is known, this is a continuous law that can take any value."""
        return self._may_have_density() and not self._is_restricted

    def _fault(self) -> str | None:
        """Describe a parameter that is out of range, if there is one."""
        return None

    def _lacks(self, method: str, purpose: str) -> ModelError:
        return ModelError(
            f"{type(self).__name__} has no {method}, which is needed to {purpose}. "
            "Add that method to the class."
        )

    def _points(self, backend: Backend, x: Any) -> Array:
        """Return the argument of a method as vectors on the backend."""
        x = backend.real(x)
        if x.ndim == 0:
            x = backend.xp.reshape(x, (1,))
        if x.shape[-1] != self.dim:
            raise ValueError(
                f"this {type(self).__name__} is over vectors of length {self.dim}, but the points "
                f"have shape {x.shape}; the last axis must be the vector, as in x[..., None]"
            )
        return x


def log_bound_of(law: Distribution) -> Array:
    """Return `log_bound` on the backend. A user's class may give it as a plain attribute."""
    bound = law.log_bound
    return get_backend().real(bound() if callable(bound) else bound)
