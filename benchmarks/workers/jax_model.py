"""The paper's model for the JAX peers, with its factors worked out once."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.workers import MU, PHI, covariances

jax.config.update("jax_enable_x64", sys.argv[-1] == "float64")


class Volatility:
    def __init__(self, d: int) -> None:
        state, returns = (np.linalg.cholesky(cov) for cov in covariances(d))
        self.d, self._lower = d, jnp.asarray(state)
        self._state_whitener = jnp.asarray(np.linalg.inv(state))
        self._return_whitener = jnp.asarray(np.linalg.inv(returns))
        self._constant = float(-np.log(np.diag(returns)).sum() - d / 2 * np.log(2 * np.pi))

    def initial(self, key: Any, *batch: int) -> Any:
        return MU + jax.random.normal(key, (*batch, self.d)) @ self._lower.T / (1 - PHI**2) ** 0.5

    def move(self, key: Any, x: Any) -> Any:
        return MU + PHI * (x - MU) + self._lower @ jax.random.normal(key, (self.d,))

    def log_observation(self, y: Any, x: Any) -> Any:
        z = self._return_whitener @ (y * jnp.exp(-x / 2))
        return self._constant - (jnp.sum(z * z) + jnp.sum(x)) / 2

    def log_transition(self, x_prev: Any, x: Any) -> Any:
        """Up to a constant. Each side is whitened by itself, which keeps that out of the pairs."""
        z = self._state_whitener @ (x - MU) - self._state_whitener @ (PHI * (x_prev - MU))
        return -jnp.sum(z * z) / 2
