"""What the twist gains on the paper's model over 100 steps, beside SMC with as many particles."""

import argparse
import time
import warnings

import numpy as np

import sqmc_xp as sx
from benchmarks.model import paper_model, returns


def compare(d: int, n_runs: int) -> None:
    model, y = paper_model(d), returns(d, 100)
    rows: dict[str, list[tuple[float, np.ndarray, float]]] = {"smc": [], "sqmc": [], "smooth": []}
    errors = []
    for seed in range(n_runs):
        for method in ("smc", "sqmc"):
            began = time.perf_counter()
            run = sx.particle_filter(model, y, method=method, seed=seed)
            mean = sx.smooth_marginals(run).mean
            rows[method].append((run.log_likelihood, mean, time.perf_counter() - began))
        began = time.perf_counter()
        result = sx.smooth(model, y, seed=seed)
        rows["smooth"].append((result.log_likelihood, result.mean, time.perf_counter() - began))
        errors.append((result.log_likelihood_error**2, np.mean(result.mc_error**2)))
    variances, seconds = {}, {}
    for name, runs in rows.items():
        estimates, means, times = zip(*runs, strict=True)
        variances[name] = np.array([np.var(estimates, ddof=1), np.var(means, 0, ddof=1).mean()])
        seconds[name] = np.median(times)
    gains = variances["smc"] / (4 * variances["smooth"])  # which pools four replicates
    honesty = np.sqrt(variances["smooth"] / np.mean(errors, axis=0))
    print(f"d = {d}, for the log-likelihood and the smoothed means")
    print("  gain over SMC: {:.0f} and {:.0f}".format(*gains))
    print("  spread over the stated error: {:.2f} and {:.2f}".format(*honesty))
    print(f"  time over a plain filter and smoother: {seconds['smooth'] / seconds['sqmc']:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--dimensions", type=int, nargs="+", default=[2, 10])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sx.DegeneracyWarning)
    for d in arguments.dimensions:
        compare(d, arguments.runs)


if __name__ == "__main__":
    main()
