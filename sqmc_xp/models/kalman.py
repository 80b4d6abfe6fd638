"""The Kalman filter and the smoother of Rauch, Tung & Striebel (1965)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sqmc_xp.errors import DataError, ModelError
from sqmc_xp.models.conditioning import Matrix, condition, regression, symmetric
from sqmc_xp.models.data import read_observations
from sqmc_xp.models.linear_gaussian import LinearGaussian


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
    filtered_mean, filtered_cov, steps = _filter(model, values)
    F, mean, cov = model.F, filtered_mean.copy(), filtered_cov.copy()
    lag_one_cov = np.empty_like(cov[1:])
    for t in reversed(range(len(values) - 1)):
        predicted_cov = F @ cov[t] @ F.T + model.Q
        gain = regression(cov[t] @ F.T, predicted_cov)
        mean[t] += gain @ (mean[t + 1] - F @ mean[t])
        cov[t] = symmetric(cov[t] + gain @ (cov[t + 1] - predicted_cov) @ gain.T)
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


def _filter(model: LinearGaussian, y: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    means, covs, steps = [], [], np.zeros(len(y))
    mean, cov = model.mean0, model.cov0
    for t, row in enumerate(y):
        if (seen := ~np.isnan(row)).any():
            H, R = model.H[seen], model.R[np.ix_(seen, seen)]
            surprise = row[seen] - H @ mean
            steps[t] = _log_density(surprise, H @ cov @ H.T + R, t)
            gain, cov = condition(cov, H, R)
            mean = mean + gain @ surprise
        means.append(mean)
        covs.append(cov)
        mean, cov = model.F @ mean, model.F @ cov @ model.F.T + model.Q
    return np.array(means), np.array(covs), steps


def _log_density(surprise: Matrix, cov: Matrix, t: int) -> float:
    try:
        lower = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        raise ModelError(f"y has no density at t={t}: make R positive definite") from None
    z = np.linalg.solve(lower, surprise)
    return float(-0.5 * (z @ z + len(z) * np.log(2 * np.pi)) - np.log(np.diag(lower)).sum())
