"""Jobs for smcx: its plain SMC filter, jitted whole, with no history."""

import jax
import numpy as np
import smcx

from benchmarks.workers import Job, Runner, serve
from benchmarks.workers.jax_model import Volatility


def prepare(job: Job, y: np.ndarray) -> Runner:
    model, data = Volatility(job.d), jax.numpy.asarray(y)

    @jax.jit
    def log_likelihood(key: jax.Array) -> jax.Array:
        parts = (model.initial, model.move, model.log_observation)
        return smcx.bootstrap_filter(key, *parts, data, job.n, store_history=False).marginal_loglik

    return lambda seed: {"log_likelihood": float(log_likelihood(jax.random.key(seed)))}


if __name__ == "__main__":
    serve(prepare, warm_in_full=True)
