"""The exact smoother of the paper's bivariate model, by a forward-backward pass on a grid.

The persistence is the same for both states, so in the principal axes of their noise the
transition is a product of two scalar ones, and a step is two small matrix products.
"""

import numpy as np
from scipy import stats

from benchmarks.workers import MU, PHI, covariances


def smooth(y: np.ndarray, n_nodes: int = 161) -> tuple[np.ndarray, float]:
    """Return E[x_t | y], shape (T, 2), and the log-likelihood."""
    state_cov, return_cov = covariances(2)
    variances, axes = np.linalg.eigh(state_cov)
    z, width = np.linspace(-8, 8, n_nodes, retstep=True)  # in stationary deviations
    move = stats.norm.pdf(z, PHI * z[:, None], np.sqrt(1 - PHI**2)) * width
    nodes = np.stack(np.meshgrid(z, z, indexing="ij"), axis=-1)
    x = MU + (nodes * np.sqrt(variances / (1 - PHI**2))) @ axes.T
    noise = stats.multivariate_normal(cov=return_cov)
    fits = [noise.pdf(row * np.exp(-x / 2)) * np.exp(-x.sum(axis=-1) / 2) for row in y]

    predicted = np.outer(*[stats.norm.pdf(z) * width] * 2)
    filtered, log_likelihood = [], 0.0
    for fit in fits:
        joint = predicted * fit
        log_likelihood += np.log(joint.sum())
        filtered.append(joint / joint.sum())
        predicted = move.T @ filtered[-1] @ move

    means, future = [], np.ones_like(predicted)
    for law, fit in zip(filtered[::-1], fits[::-1], strict=True):
        means.append(np.tensordot(law * future, x, 2) / np.sum(law * future))
        future = move @ (future * fit) @ move.T
        future /= future.max()
    return np.array(means[::-1]), float(log_likelihood)
