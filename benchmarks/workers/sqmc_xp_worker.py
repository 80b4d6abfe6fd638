"""Jobs for sqmc_xp."""

import warnings
from functools import partial
from typing import Any

import numpy as np

import sqmc_xp as sx
from benchmarks.model import ScalarVolatility, paper_model
from benchmarks.workers import (
    MEASLES,
    MU_PRIOR,
    PHI_PRIOR,
    PMMH_ITERATIONS,
    SIGMA_PRIOR,
    Job,
    Runner,
    batch_parameters,
    serve,
)
from benchmarks.workers.measles import Measles, by_hand

warnings.simplefilter("ignore", sx.DegeneracyWarning)  # small N is measured too


def pmmh(job: Job, y: np.ndarray, seed: int) -> dict[str, Any]:
    """Run with the defaults in one process. The pilot search and the warm-up count."""
    from scipy import stats

    shape, rate = SIGMA_PRIOR
    prior = {
        "mu": stats.norm(*MU_PRIOR),
        "phi": stats.beta(*PHI_PRIOR),
        "sigma": stats.gamma(shape, scale=1 / rate),
    }
    n_draws = PMMH_ITERATIONS * len(y) // job.steps
    result = sx.pmmh(ScalarVolatility, y, prior, n_draws=n_draws, n_chains=2, seed=seed)
    return result.draws


def prepare(job: Job, y: np.ndarray) -> Runner:
    if job.task == "pmmh":
        return lambda seed: pmmh(job, y, seed)
    if job.task == "epidemic":
        sir = Measles(**MEASLES)
        if job.variant == "by hand":
            return lambda seed: {"log_likelihood": by_hand(sir, y, job.n, seed)}
        plain = partial(sx.particle_filter, sir, y, n_particles=job.n, history="none")
        return lambda seed: {"log_likelihood": plain(seed=seed).log_likelihood}
    if job.task == "batch":
        params = dict(zip(("mu", "phi", "sigma"), batch_parameters().T, strict=True))
        estimates = partial(sx.log_likelihoods, ScalarVolatility, y, params, n_particles=job.n)
        return lambda seed: {"log_likelihoods": estimates(twist=False, seed=seed)}
    model = paper_model(job.d, student=job.variant == "student")

    def run_filter(seed: int, history: str) -> Any:
        options = {"ess_threshold": 1.0} if job.method == "smc" else {}
        with sx.use_backend("numpy", dtype=job.dtype):
            return sx.particle_filter(
                model,
                y,
                n_particles=job.n,
                method=job.method,
                history=history,
                seed=seed,
                **options,
            )

    if job.task == "filter":
        return lambda seed: {"log_likelihood": run_filter(seed, "none").log_likelihood}
    if job.task == "twisted filter":
        return lambda seed: {
            "log_likelihood": sx.log_likelihood(model, y, n_particles=job.n, seed=seed)
        }
    if job.task == "smooth":
        return lambda seed: {"mean": sx.smooth(model, y, n_particles=job.n, seed=seed).mean}
    if job.task == "filter and paths":
        return lambda seed: {"mean": sx.sample_paths(run_filter(seed, "auto"), seed=seed).mean}
    if job.task == "filter and marginals":
        return lambda seed: {"mean": sx.smooth_marginals(run_filter(seed, "auto")).mean}
    run = run_filter(0, "all")
    if job.task == "paths":
        return lambda seed: {"mean": sx.sample_paths(run, seed=seed).paths.mean(axis=0)}
    return lambda seed: {"mean": sx.smooth_marginals(run, method=job.variant).mean}


if __name__ == "__main__":
    serve(prepare, warm_in_full=False)
