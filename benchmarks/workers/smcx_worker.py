"""Jobs for smcx: its plain SMC filter, jitted whole, with no history."""

import jax
import numpy as np
import smcx

from benchmarks.workers import Job, Runner, batch_parameters, serve
from benchmarks.workers.jax_model import Volatility


def prepare_batch(job: Job, y: np.ndarray) -> Runner:
    data, rows = jax.numpy.asarray(y), jax.numpy.asarray(batch_parameters())

    def log_likelihood(key: jax.Array, row: jax.Array) -> jax.Array:
        mu, phi, sigma = row
        parts = (
            lambda key, n: mu + sigma / (1 - phi**2) ** 0.5 * jax.random.normal(key, (n, 1)),
            lambda key, x: mu + phi * (x - mu) + sigma * jax.random.normal(key, (1,)),
            lambda y, x: -(y * y * jax.numpy.exp(-x) + x + np.log(2 * np.pi)).sum() / 2,
        )
        return smcx.bootstrap_filter(key, *parts, data, job.n, store_history=False).marginal_loglik

    batch = jax.jit(lambda key: jax.vmap(log_likelihood)(jax.random.split(key, len(rows)), rows))
    return lambda seed: {"log_likelihoods": np.asarray(batch(jax.random.key(seed)))}


def prepare(job: Job, y: np.ndarray) -> Runner:
    if job.task == "batch":
        return prepare_batch(job, y)
    model, data = Volatility(job.d), jax.numpy.asarray(y)

    @jax.jit
    def log_likelihood(key: jax.Array) -> jax.Array:
        parts = (model.initial, model.move, model.log_observation)
        return smcx.bootstrap_filter(key, *parts, data, job.n, store_history=False).marginal_loglik

    return lambda seed: {"log_likelihood": float(log_likelihood(jax.random.key(seed)))}


if __name__ == "__main__":
    serve(prepare, warm_in_full=True)
