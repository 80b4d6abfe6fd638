"""The Gaussian laws, which the backward passes have fused kernels for."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, Backend, get_backend
from sqmc_xp.backends.arrays import host_twin
from sqmc_xp.backends.portable import gaussian
from sqmc_xp.backends.portable.gaussian import apply_matrix
from sqmc_xp.distributions.covariance import ComputedCovariance, KnownCovariance, covariance
from sqmc_xp.distributions.parameters import (
    FINITE,
    KEEP_THE_LAST_AXIS,
    NON_NEGATIVE,
    Parametric,
    Range,
    observed_indices,
    operand,
    vector,
)


class Gaussian(Parametric):
    """The law of ``loc + scale * N(0, cov)``, where `scale` or `cov` may be absent."""

    _ranges: ClassVar[dict[str, Range]] = {"loc": FINITE, "scale": NON_NEGATIVE}
    _covariance: KnownCovariance | ComputedCovariance | None = None
    loc: Any
    scale: Any

    def logpdf(self, x: Array) -> Array:
        backend = get_backend()
        loc, scale, whitener = self._whitening(backend)
        return backend.kernels.gaussian_logpdf(self._points(backend, x), loc, scale, whitener)

    def ppf(self, u: Array) -> Array:
        backend = get_backend()
        lower = None if self._covariance is None else self._covariance.lower(backend)
        loc, scale = operand(backend, self.loc), operand(backend, self.scale)
        return backend.kernels.gaussian_ppf(self._points(backend, u), loc, scale, lower)

    def _from_scores(self, z: Array) -> Array:
        if type(self).ppf is not Gaussian.ppf:
            return super()._from_scores(z)
        backend = get_backend()  # through uniforms, the tails would end at eight deviations
        lower = None if self._covariance is None else self._covariance.lower(backend)
        loc, scale = operand(backend, self.loc), operand(backend, self.scale)
        return gaussian.ppf(z, loc, scale, lower, quantile=lambda scores: scores)

    def cdf(self, x: Array) -> Array:
        backend = get_backend()
        loc, scale, whitener = self._whitening(backend)
        z = self._points(backend, x) - loc
        if scale is not None:
            z = z / backend.xp.where(scale >= 0, scale, np.nan)
        return backend.special("ndtr", z if whitener is None else apply_matrix(whitener, z))

    def log_bound(self) -> Array:
        backend = get_backend()
        loc = vector(backend, self.loc)
        return self.logpdf(backend.xp.broadcast_to(loc, (*loc.shape[:-1], self.dim)))

    @property
    def has_density(self) -> bool:  # type: ignore[override]
        backend = get_backend()
        if self._covariance is not None and not self._covariance.has_density:
            return False
        return self.scale is None or not backend.xp.any(backend.real(self.scale) == 0)

    def _may_have_density(self) -> bool:
        if self._covariance is not None and not self._covariance.may_have_density:
            return False
        if self.scale is None or getattr(self.scale, "ndim", 0) > 1:
            return True
        if type(self.scale) is float:
            return self.scale != 0
        scale = host_twin(self.scale)
        return scale is None or bool(scale.all())

    def _fault(self) -> str | None:
        return super()._fault() or (self._covariance.fault() if self._covariance else None)

    def _root(self, backend: Backend) -> Array:
        """Return the lower triangular root of its covariance, shape (..., dim, dim)."""
        cov = self._covariance
        lower = backend.real(np.eye(self.dim)) if cov is None else cov.lower(backend)
        return lower if self.scale is None else operand(backend, self.scale)[..., None] * lower

    def _whitening(self, backend: Backend) -> tuple[Array, Array | None, Array | None]:
        """Return loc, scale and ``A``, such that ``A @ ((x - loc) / scale)`` is standard."""
        whitener = None if self._covariance is None else self._covariance.whitener(backend)
        return operand(backend, self.loc), operand(backend, self.scale), whitener


class Normal(Gaussian):
    """Independent normal components.

    Parameters
    ----------
    loc : array_like, shape (..., dim)
        The means.
    scale : array_like, shape (..., dim)
        The standard deviations. A zero makes its component constant.
    """

    def __init__(self, loc: Any, scale: Any) -> None:
        self._set_parameters(loc, scale)

    def marginal(self, observed: NDArray[np.bool_]) -> "Normal":
        return Normal(*self._kept(observed))


class MultivariateNormal(Gaussian):
    """The law of ``loc + scale * N(0, cov)``.

    Parameters
    ----------
    loc : array_like, shape (..., dim)
        The mean.
    cov : array_like, shape (..., dim, dim)
        Positive semi-definite. A matrix that all particles share is factored only once.
    scale : array_like, shape (..., dim), optional
        Multiplies each component. It is the cheap way to let the covariance vary by particle.
    """

    _optional = ("scale",)
    _covariance: KnownCovariance | ComputedCovariance

    def __init__(self, loc: Any, cov: Any, scale: Any = None) -> None:
        self._set_parameters(loc, scale)
        self.cov = cov
        self._covariance = covariance(cov)
        d = self._covariance.dim
        if self.dim not in (1, d):
            raise ValueError(
                f"cov of MultivariateNormal is {d} x {d}, but the last axis of loc or scale has "
                f"length {self.dim}. " + KEEP_THE_LAST_AXIS
            )
        self.dim = d

    def marginal(self, observed: NDArray[np.bool_]) -> "MultivariateNormal":
        loc, scale = self._kept(observed)
        cov = self._covariance.submatrix(observed_indices(observed, self.dim))
        return MultivariateNormal(loc, cov, scale)
