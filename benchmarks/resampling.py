"""The error of SQMC's default rule for resampling, on slow states and on the paper's model."""

import argparse
import warnings
from typing import Any

import numpy as np

import sqmc_xp as sx

N_STEPS = 300
WALKS = {"nearly still": (1e-5, 400.0), "slow": (1e-3, 100.0)}  # variances of state and reading


def means(model: Any, y: Any, n_runs: int, **options: Any) -> Any:
    runs = (sx.particle_filter(model, y, history="none", seed=s, **options) for s in range(n_runs))
    return np.array([run.mean for run in runs])


def against_smc(d: int, step: float, noise: float, n_runs: int) -> dict[str, float]:
    """Return mean squared errors against Kalman's filter, over SMC's."""
    eye = np.eye(d)
    model = sx.models.LinearGaussian(eye, step * eye, eye, noise * eye, np.zeros(d), eye)
    y = sx.simulate(model, N_STEPS, seed=1)[1]
    exact = sx.kalman_smoother(model, y).filtered_mean

    def error(**options: Any) -> float:
        return float(np.mean((means(model, y, n_runs, **options) - exact) ** 2))

    smc = error(method="smc")
    return {"default": error() / smc, "always": error(ess_threshold=1.0) / smc}


def against_always(d: int, n_runs: int) -> float:
    """Return the variance of the means on the paper's model, over that of its Algorithm 2."""
    model = sx.models.StochasticVolatility.chan2006(d)
    y = sx.simulate(model, N_STEPS, seed=1)[1]
    default, always = (means(model, y, n_runs, ess_threshold=share) for share in (None, 1.0))
    return float(default.var(axis=0).mean() / always.var(axis=0).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    n_runs = parser.parse_args().runs
    warnings.simplefilter("ignore", sx.DegeneracyWarning)
    for name, variances in WALKS.items():
        for d in (1, 2, 3, 5, 10):
            ratios = against_smc(d, *variances, n_runs)
            shown = ", ".join(f"{rule} {ratio:.2g}" for rule, ratio in ratios.items())
            print(f"{name} walk, d = {d}, over SMC: {shown}", flush=True)
    for d in (1, 2, 4):
        print(f"the paper's model, d = {d}, over always: {against_always(d, n_runs):.2f}")


if __name__ == "__main__":
    main()
