"""Covariance matrices and their triangular factors."""

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from array_api_compat import device
from numpy.typing import NDArray

from sqmc_xp.backends import Array, Backend, array_namespace, get_backend, to_numpy
from sqmc_xp.backends.arrays import host_twin, sum_last_axis
from sqmc_xp.distributions.parameters import tolerates_nan


class KnownCovariance:
    """One matrix whose entries the host knows. It is checked, and factored once."""

    def __init__(self, matrix: NDArray[Any], name: str = "cov") -> None:
        self.dim: int = matrix.shape[-1]
        self.has_density = self.may_have_density = _is_definite(matrix, name)
        self._matrix = matrix.astype(float)

    @cached_property
    def root(self) -> NDArray[np.float64]:
        with np.errstate(all="ignore"):
            return (np.linalg.cholesky if self.has_density else _cholesky)(self._matrix)

    @cached_property
    def _whitener(self) -> Array:
        with np.errstate(all="ignore"):
            return _invert_lower(self.root) * (1 if self.has_density else math.nan)

    def lower(self, backend: Backend) -> Array:
        """Return the lower triangular ``L`` with ``L @ L.T == cov``."""
        return backend.real(self.root)

    def whitener(self, backend: Backend) -> Array:
        """Return the inverse of ``L``, which holds NaN if there is none."""
        return backend.real(self._whitener)

    def submatrix(self, kept: NDArray[np.int64]) -> Array:
        """Return the covariance of some components."""
        return self._matrix[np.ix_(kept, kept)]

    def fault(self) -> str | None:
        """Describe what is wrong with the matrix."""
        return None


class ComputedCovariance:
    """Matrices that vary by particle or are made on a device, factored where they are."""

    may_have_density = True

    def __init__(self, matrices: Array) -> None:
        self.dim: int = matrices.shape[-1]
        self._matrices = matrices

    @cached_property
    def _lower(self) -> Array:
        return _cholesky(get_backend().real(self._matrices))

    @property
    def has_density(self) -> bool:
        xp = array_namespace(self._lower)
        return not xp.any(xp.linalg.diagonal(self._lower) == 0)

    def lower(self, backend: Backend) -> Array:
        return backend.real(self._lower)

    def whitener(self, backend: Backend) -> Array:
        return _invert_lower(self.lower(backend))

    def submatrix(self, kept: NDArray[np.int64]) -> Array:
        backend = get_backend()
        take, indices = backend.xp.take, backend.constant(kept)
        return take(take(backend.real(self._matrices), indices, axis=-1), indices, axis=-2)

    def fault(self) -> str | None:
        if np.isnan(to_numpy(self._lower)).any():
            return "cov of MultivariateNormal must be finite, symmetric and positive semi-definite"
        return None


def covariance(cov: Any) -> KnownCovariance | ComputedCovariance:
    """Return the factors of `cov`, from a cache if the same entries were seen before."""
    host = host_twin(cov)
    if host is not None and host.ndim == 2 and host.dtype.kind == "f" and not tolerates_nan():
        return _known(host.tobytes(), host.dtype, host.shape)
    matrix = cov if host is None else host
    if matrix.ndim == 0:
        matrix = matrix[None, None]
    _require_square(matrix.shape)
    if host is None or matrix.ndim > 2:
        return ComputedCovariance(cov if getattr(cov, "ndim", 0) > 2 else matrix)
    if matrix.dtype.kind not in "iuf":
        raise TypeError(f"cov must hold real numbers, got {matrix.dtype}")
    if tolerates_nan() and np.isnan(matrix).any():
        return ComputedCovariance(matrix)
    return _known(matrix.tobytes(), matrix.dtype, matrix.shape)


@lru_cache(maxsize=256)
def _known(content: bytes, dtype: np.dtype[Any], shape: tuple[int, ...]) -> KnownCovariance:
    _require_square(shape)
    return KnownCovariance(np.frombuffer(content, dtype).reshape(shape))


def _require_square(shape: tuple[int, ...]) -> None:
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
        raise ValueError(
            f"cov must be a square matrix, or have shape (..., d, d), got shape {shape}. "
            "For independent components use Normal, with their standard deviations."
        )


def _is_definite(matrix: NDArray[Any], name: str) -> bool:
    """Tell a positive definite matrix from a singular one, and refuse anything else."""
    if matrix.size == 1 and 0 < matrix.item() < math.inf:  # a search builds thousands of these
        return True
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be finite, got {matrix.tolist()}")
    eps = float(np.finfo(matrix.dtype if matrix.dtype.kind == "f" else float).eps)
    # As correlations, components in very different units are judged alike.
    deviations = np.sqrt(np.abs(np.diag(matrix).astype(float)))
    deviations[deviations == 0] = deviations.max() or 1
    correlation = matrix / deviations / deviations[:, None]
    if np.abs(correlation - correlation.T).max() > math.sqrt(eps):
        raise ValueError(f"{name} must be symmetric, got {matrix.tolist()}")
    least = np.linalg.eigvalsh(correlation)[0]
    if least < -math.sqrt(eps):
        raise ValueError(f"{name} must be positive semi-definite, got {matrix.tolist()}")
    return bool(least > 16 * len(matrix) * eps)


def _cholesky(cov: Array) -> Array:
    """Factor (..., d, d) matrices that may be singular. Any other bad one becomes NaN."""
    xp = array_namespace(cov)
    d, eps = cov.shape[-1], float(xp.finfo(cov.dtype).eps)
    rows = xp.arange(d, device=device(cov))
    variances, rest, columns = xp.linalg.diagonal(cov), cov, []
    for j in range(d):
        pivot = rest[..., j, j : j + 1]
        usable = pivot > 16 * d * eps * variances[..., j : j + 1]
        column = xp.where(usable & (rows >= j), rest[..., :, j] / xp.sqrt(pivot), 0.0)
        rest = rest - column[..., :, None] * column[..., None, :]
        columns.append(column)
    deviations = xp.sqrt(variances)
    slack = 8 * math.sqrt(d * eps) * deviations[..., :, None] * deviations[..., None, :]
    factored = xp.all(xp.abs(rest) <= slack, axis=(-2, -1), keepdims=True)
    return xp.where(factored, xp.stack(columns, axis=-1), math.nan)


def _invert_lower(lower: Array) -> Array:
    """Invert (..., d, d) lower triangles by forward substitution."""
    xp = array_namespace(lower)
    d = lower.shape[-1]
    identity = xp.eye(d, dtype=lower.dtype, device=device(lower))
    rows: list[Array] = []
    for i in range(d):
        row = identity[i, :]
        if rows:
            row = row - sum_last_axis(xp.stack(rows, axis=-1) * lower[..., i : i + 1, :i])
        pivot = lower[..., i, i : i + 1]
        rows.append(row / xp.where(pivot > 0, pivot, math.nan))
    return xp.stack(rows, axis=-2)
