"""Exact answers, by methods that share no code with the library."""

from pathlib import Path

import numpy as np
from scipy import linalg, stats

import sqmc_xp as sx

SV2_LOG_LIKELIHOOD = 2592.826756


def sv2():
    """Return 400 returns from the paper's model, and E[x_t1 | y] by quadrature on 161^2 nodes."""
    table = np.loadtxt(Path(__file__).parent / "data" / "sv2.csv", delimiter=",", skiprows=1)
    return table[:, :2], table[:, 2]


def kalman(model, y):
    result = sx.kalman_smoother(model, y)
    names = ("log_likelihood", "filtered_mean", "filtered_var", "mean", "var", "lag_one_cov")
    return {name: getattr(result, name) for name in names}


def joint_gaussian(y, F, Q, H, R, mean0, cov0, drift=0.0, H_prev=None):
    """Condition all states at once, for y_t = H x_t + H_prev x_{t-1} + noise."""
    F, Q, H, R, cov0 = map(np.atleast_2d, (F, Q, H, R, cov0))
    n_steps, d = len(y), len(F)
    dynamics = np.linalg.inv(np.eye(n_steps * d) - np.kron(np.eye(n_steps, k=-1), F))
    inputs = np.zeros((n_steps, d)) + drift
    inputs[0] = mean0
    prior_mean = dynamics @ inputs.ravel()
    prior_cov = dynamics @ linalg.block_diag(cov0, *[Q] * (n_steps - 1)) @ dynamics.T
    design = np.kron(np.eye(n_steps), H)
    if H_prev is not None:
        design += np.kron(np.eye(n_steps, k=-1), np.atleast_2d(H_prev))
    noise, flat = np.kron(np.eye(n_steps), R), np.ravel(y)

    def given(n_rows):
        seen = ~np.isnan(flat) & (np.arange(flat.size) < n_rows * len(H))
        if not seen.any():
            return prior_mean.reshape(n_steps, d), prior_cov.reshape(n_steps, d, n_steps, d), 0.0
        A = design[seen]
        S = A @ prior_cov @ A.T + noise[np.ix_(seen, seen)]
        gain = np.linalg.solve(S, A @ prior_cov).T
        mean = prior_mean + gain @ (flat[seen] - A @ prior_mean)
        cov = (prior_cov - gain @ A @ prior_cov).reshape(n_steps, d, n_steps, d)
        evidence = stats.multivariate_normal(A @ prior_mean, S).logpdf(flat[seen])
        return mean.reshape(n_steps, d), cov, evidence

    filtered = [given(t + 1) for t in range(n_steps)]
    mean, cov, log_likelihood = filtered[-1]
    return {
        "log_likelihood": log_likelihood,
        "filtered_mean": np.array([m[t] for t, (m, _, _) in enumerate(filtered)]),
        "filtered_var": np.array([np.diag(c[t, :, t]) for t, (_, c, _) in enumerate(filtered)]),
        "mean": mean,
        "var": np.einsum("titi->ti", cov),
        "lag_one_cov": np.array([cov[t, :, t + 1] for t in range(n_steps - 1)]).reshape(-1, d, d),
    }


def forward_backward(states, first, step, n_steps):
    """Solve a chain on finitely many `states`, shape (K,) or (K, d), such as a quadrature grid.

    `first` is the (K,) joint mass of x_0 and y_0, and `step(t)` the (K, K) mass of x_t
    (columns) and y_t given x_{t-1} (rows).
    """
    states = np.reshape(states, (len(states), -1))
    filtered, log_likelihood = [first / first.sum()], np.log(first.sum())
    for t in range(1, n_steps):
        joint = filtered[-1] @ step(t)
        filtered.append(joint / joint.sum())
        log_likelihood += np.log(joint.sum())
    smoothed, products = [filtered[-1]], []
    for t in range(n_steps - 1, 0, -1):
        pairs = filtered[t - 1][:, None] * step(t)
        pairs *= smoothed[0] / np.maximum(pairs.sum(axis=0), 1e-300)
        smoothed.insert(0, pairs.sum(axis=1))
        products.insert(0, states.T @ pairs @ states)
    filtered, smoothed = np.array(filtered), np.array(smoothed)
    mean = smoothed @ states
    return {
        "log_likelihood": log_likelihood,
        "filtered_mean": filtered @ states,
        "filtered_var": filtered @ states**2 - (filtered @ states) ** 2,
        "mean": mean,
        "var": smoothed @ states**2 - mean**2,
        "lag_one_cov": np.array(products) - mean[:-1, :, None] * mean[1:, None, :],
    }


def quadrature(limits, n_steps, initial, transition, likelihood, n_nodes=401):
    """Solve a one-dimensional model from its densities, by the trapezoid rule."""
    x, width = np.linspace(*limits, n_nodes, retstep=True)
    moves = transition(x[:, None], x) * width
    first = initial(x) * likelihood(0, None, x) * width
    return forward_backward(x, first, lambda t: moves * likelihood(t, x[:, None], x), n_steps)
