"""Measure the error and the time of every smoother on the reference series."""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import sqmc_xp as sx
from benchmarks import report
from benchmarks.model import paper_model, returns, smoothed_x1

N = 2**10


def smoothers(y: np.ndarray) -> dict[str, Callable[[int], Any]]:
    """Map each name to a function from a seed to E[x_t1 | y], or to its sum over t."""
    model = paper_model()

    def after_filter(smoother: Callable[..., Any], **options: Any) -> Callable[[int], Any]:
        def estimate(seed: int) -> Any:
            run = sx.particle_filter(model, y, n_particles=N, seed=seed)
            extra = {} if smoother is sx.smooth_marginals else {"seed": seed}
            return smoother(run, **options, **extra).mean[:, 0]

        return estimate

    def additive(backward: str) -> Callable[[int], Any]:
        return lambda seed: sx.smooth_additive(
            model, y, lambda t, x_prev, x: x[..., 0], backward=backward, n_particles=N, seed=seed
        )

    table = {
        f"marginals {m}": after_filter(sx.smooth_marginals, method=m) for m in ("dense", "grid")
    }
    for points in ("sequential", "sobol", "mixed", "iid"):
        table[f"paths exact {points}"] = after_filter(sx.sample_paths, points=points)
    for method in ("continuous", "rejection", "mcmc", "genealogy"):
        table[f"paths {method}"] = after_filter(sx.sample_paths, method=method)
    table["forward"] = lambda seed: sx.smooth_forward(model, y, n_particles=N, seed=seed).mean[:, 0]
    for method in ("dense", "linear"):
        table[f"two-filter {method}"] = after_filter(sx.smooth_two_filter, method=method)
    table["fixed lag 15"] = lambda s: sx.smooth_fixed_lag(model, y, 15, n_particles=N, seed=s).mean[
        :, 0
    ]
    return table | {f"additive {backward}": additive(backward) for backward in ("dense", "paris")}


def likelihood_gains(n_runs: int) -> dict[int, float]:
    """Return, for each d, the variance of SMC's log-likelihood over that of SQMC's."""

    def variance(d: int, **options: Any) -> float:
        options |= {"n_particles": 2**13, "history": "none"}
        problem = (paper_model(d), returns(d, 100))
        runs = (sx.particle_filter(*problem, seed=seed, **options) for seed in range(n_runs))
        return np.var([run.log_likelihood for run in runs])

    gains = {}
    for d in (1, 2, 4, 10):
        gains[d] = variance(d, method="smc", ess_threshold=1.0) / variance(d)
        print(f"d = {d}: log-likelihood gain {gains[d]:.3g}", flush=True)
    return gains


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="numpy")
    parser.add_argument("--runs", type=int, default=10)
    options = parser.parse_args()
    sx.set_backend(options.backend)
    warnings.simplefilter("ignore", sx.DegeneracyWarning)  # some of these are known to coalesce
    figures = {}
    for name, estimate in smoothers(returns()).items():
        errors, seconds = [], []
        for seed in range(options.runs):
            start = time.perf_counter()
            found = estimate(seed)
            seconds.append(time.perf_counter() - start)
            errors.append(found - (smoothed_x1() if np.ndim(found) else smoothed_x1().sum()))
        error, taken = np.sqrt(np.mean(np.square(errors))), np.median(seconds)
        figures[name] = {"error": error, "seconds": taken}
        print(f"{name:26} RMS error {error:7.4f} {taken:7.2f} s", flush=True)
    report.save(
        report.RESULTS, "smoothers", figures | {"gain by d": likelihood_gains(6 * options.runs)}
    )


if __name__ == "__main__":
    main()
