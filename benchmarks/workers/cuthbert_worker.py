"""Jobs for cuthbert: its SMC filter and its exact backward sampler, each jitted whole."""

import cuthbert
import jax
import numpy as np
from cuthbert.smc import backward_sampler, particle_filter
from cuthbertlib.resampling import systematic
from cuthbertlib.smc.smoothing import exact_sampling

from benchmarks.workers import Job, Runner, serve
from benchmarks.workers.jax_model import Volatility


def prepare(job: Job, y: np.ndarray) -> Runner:
    model, data = Volatility(job.d), jax.numpy.asarray(y)
    # It starts one step before the data. From the stationary law that changes nothing.
    forward = particle_filter.build_filter(
        model.initial,
        lambda key, x, y: model.move(key, x),
        lambda x_prev, x, y: model.log_observation(y, x),
        job.n,
        systematic.resampling,
    )
    backward = backward_sampler.build_smoother(
        lambda x_prev, x, y: model.log_transition(x_prev, x),
        exact_sampling.simulate,
        systematic.resampling,
        job.n,
    )

    def run_filter(key: jax.Array) -> object:
        first, rest = jax.random.split(key)
        return cuthbert.filter(forward, data, forward.init_prepare(key=first), key=rest)

    def mean_path(states: object, key: jax.Array) -> jax.Array:
        return cuthbert.smoother(backward, states, key=key).particles[1:].mean(axis=1)

    if job.task == "filter":
        last = jax.jit(lambda key: run_filter(key).log_normalizing_constant[-1])
        return lambda seed: {"log_likelihood": float(last(jax.random.key(seed)))}
    if job.task == "filter and paths":
        both = jax.jit(lambda key: mean_path(run_filter(key), jax.random.fold_in(key, 1)))
        return lambda seed: {"mean": np.asarray(both(jax.random.key(seed)))}
    states, smooth = jax.jit(run_filter)(jax.random.key(0)), jax.jit(mean_path)
    return lambda seed: {"mean": np.asarray(smooth(states, jax.random.key(seed + 1)))}


if __name__ == "__main__":
    serve(prepare, warm_in_full=True)
