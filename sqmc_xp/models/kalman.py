"""The Kalman filter and the smoother of Rauch, Tung & Striebel (1965).

They carry square roots of the covariances, which keeps their digits under a diffuse prior.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sqmc_xp.distributions.covariance import KnownCovariance
from sqmc_xp.errors import DataError, ModelError
from sqmc_xp.models.conditioning import Matrix, symmetric
from sqmc_xp.models.linear_gaussian import LinearGaussian
from sqmc_xp.observations.reading import read_observations


@dataclass(frozen=True, eq=False, repr=False)
class KalmanResult:
    """Exact moments of a linear Gaussian model, as NumPy arrays.

    Attributes
    ----------
    mean, var : (T, d)
        Of ``x_t`` given all the data.
    cov : (T, d, d)
        The full covariances.
    lag_one_cov : (T - 1, d, d)
        Entry ``[t, i, j]`` is the covariance of ``x_t[i]`` and ``x_{t+1}[j]`` given all the data.
    filtered_mean, filtered_var : (T, d)
        Of ``x_t`` given the data up to `t`.
    log_likelihood : float
    log_likelihood_steps : (T,)
    """

    mean: Matrix
    var: Matrix
    cov: Matrix
    lag_one_cov: Matrix
    filtered_mean: Matrix
    filtered_var: Matrix
    log_likelihood: float
    log_likelihood_steps: Matrix

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    def __repr__(self) -> str:
        n_steps, d = self.mean.shape
        return f"KalmanResult(T={n_steps}, d={d}, log_likelihood={self.log_likelihood:.6g})"


def kalman_smoother(model: LinearGaussian, y: Any) -> KalmanResult:
    """Filter and smooth a linear Gaussian model exactly, in O(T d^3) on the host.

    Parameters
    ----------
    model : LinearGaussian
    y : array_like, shape (T,) or (T, d_y)
        NaN means missing.

    Returns
    -------
    KalmanResult
    """
    if not isinstance(model, LinearGaussian) or model._has_own_equations():
        raise TypeError(
            f"model must be a LinearGaussian with its equations unchanged, got "
            f"{type(model).__name__}; use particle_filter and smooth_marginals for other models"
        )
    values, _ = read_observations(y)
    if values.shape[1] != len(model.H):
        raise DataError(f"y must have shape (T, {len(model.H)}) to match H, got {values.shape}")
    noise_root = _root(model.Q)
    filtered_mean, roots, steps = _filter(model, values, noise_root)
    filtered_cov = roots @ roots.mT
    mean, cov, lag_one_cov = filtered_mean.copy(), filtered_cov.copy(), filtered_cov[1:].copy()
    for t in reversed(range(len(values) - 1)):
        _, gain, rest = _condition(roots[t], model.F, noise_root)
        mean[t] += gain @ (mean[t + 1] - model.F @ mean[t])
        cov[t] = symmetric(rest @ rest.T + gain @ cov[t + 1] @ gain.T)
        lag_one_cov[t] = gain @ cov[t + 1]
    return KalmanResult(
        mean=mean,
        var=np.einsum("tii->ti", cov),
        cov=cov,
        lag_one_cov=lag_one_cov,
        filtered_mean=filtered_mean,
        filtered_var=np.einsum("tii->ti", filtered_cov),
        log_likelihood=float(steps.sum()),
        log_likelihood_steps=steps,
    )


def _filter(model: LinearGaussian, y: Matrix, noise_root: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    means, roots, steps = [], [], np.zeros(len(y))
    mean, root, error_root = model.mean0, _root(model.cov0), _root(model.R)
    for t, row in enumerate(y):
        if (seen := ~np.isnan(row)).any():
            surprise = row[seen] - model.H[seen] @ mean
            predictive_root, gain, root = _condition(root, model.H[seen], error_root[seen])
            steps[t] = _log_density(surprise, predictive_root, t)
            mean = mean + gain @ surprise
        means.append(mean)
        roots.append(root)
        mean, root = model.F @ mean, _triangle(np.hstack([model.F @ root, noise_root]))
    return np.array(means), np.array(roots), steps


def _condition(root: Matrix, H: Matrix, noise_root: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """For ``z = H x + noise``, return the root of its covariance, the gain, and x's new root."""
    k, no_noise = len(H), np.zeros((len(root), noise_root.shape[1]))
    joint = _triangle(np.block([[H @ root, noise_root], [root, no_noise]]))
    predictive, cross = joint[:k, :k], joint[k:, :k]
    deviations = np.linalg.norm(predictive, axis=1)
    deviations[deviations == 0] = 1
    gain = cross @ np.linalg.pinv(predictive / deviations[:, None], rcond=1e-13) / deviations
    # The first part is zero unless z is singular.
    return predictive, gain, _triangle(np.hstack([cross - gain @ predictive, joint[k:, k:]]))


def _root(cov: Matrix) -> Matrix:
    return np.asarray(KnownCovariance(cov).root)


def _triangle(columns: Matrix) -> Matrix:
    """Return a square lower triangle with the same product ``columns @ columns.T``."""
    return np.asarray(np.linalg.qr(columns.T, mode="r")).T


def _log_density(surprise: Matrix, root: Matrix, t: int) -> float:
    pivots = np.abs(np.diag(root))
    if (pivots <= 1e-13 * np.linalg.norm(root, axis=1)).any():
        raise ModelError(f"y has no density at t={t}: make R positive definite")
    z = np.linalg.solve(root, surprise)
    return float(-0.5 * (z @ z + len(z) * np.log(2 * np.pi)) - np.log(pivots).sum())
