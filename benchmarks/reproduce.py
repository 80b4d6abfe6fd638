"""Reproduce section 6 of Gerber & Chopin (2017), with errors against the exact answer."""

import argparse
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import sqmc_xp as sx
from benchmarks import quadrature, report
from benchmarks.model import returns


class Plan(NamedTuple):
    n_steps: int
    gain_sizes: tuple[int, ...]
    runs: dict[int, int]
    """Replications for each N."""
    most_paths: int
    """Beyond this N, only the marginal smoother runs."""


FULL = Plan(
    400, (2**8, 2**10), {2**6: 100, 2**8: 100, 2**10: 100, 2**12: 20, 2**14: 8, 2**16: 6}, 2**14
)
QUICK = Plan(40, (2**6, 2**8), {2**6: 12, 2**8: 12}, 2**8)

# Each SQMC estimate, and the SMC one that it is compared with.
RIVALS = {
    "marginal": "SMC marginal",
    "Algorithm 3": "SMC paths",
    "hybrid": "SMC paths",
    "sequential": "SMC paths",
    "log-likelihood": "SMC log-likelihood",
}
POINTS = {"sequential": "sequential", "Algorithm 3": "sobol", "hybrid": "iid"}


def estimates(y: np.ndarray, n: int, seed: int, plan: Plan) -> dict[str, Any]:
    model = sx.models.StochasticVolatility.chan2006()
    options = {"n_particles": n, "seed": seed, "ess_threshold": 1.0, "progress": False}
    sqmc = sx.particle_filter(model, y, **options)
    smc = sx.particle_filter(model, y, method="smc", **options)
    found = {"log-likelihood": sqmc.log_likelihood, "SMC log-likelihood": smc.log_likelihood}
    for name, run in (("marginal", sqmc), ("SMC marginal", smc)):
        found[name] = sx.smooth_marginals(run, progress=False).mean
    if n <= plan.most_paths:
        found["SMC paths"] = sx.sample_paths(smc, seed=seed, progress=False).mean
        for name in POINTS if n in plan.gain_sizes else ["sequential"]:
            found[name] = sx.sample_paths(sqmc, points=POINTS[name], seed=seed, progress=False).mean
    return found


def squared_errors(plan: Plan) -> dict[int, dict[str, Any]]:
    """Return the MSE of each estimate for each N: of shape (T, 2), or a number."""
    y = returns(2, plan.n_steps)
    mean, log_likelihood = quadrature.smooth(y)
    mse: dict[int, dict[str, Any]] = {}
    for n, n_runs in plan.runs.items():
        print(f"N = {n}: {n_runs} replications", flush=True)
        runs = [estimates(y, n, seed, plan) for seed in range(n_runs)]
        mse[n] = {}
        for name in runs[0]:
            exact = log_likelihood if name.endswith("likelihood") else mean
            mse[n][name] = np.mean([(run[name] - exact) ** 2 for run in runs], axis=0)
    return mse


def gain(mse: dict[str, Any], name: str, rival: str | None = None, axis: int = 0) -> np.ndarray:
    ratio = mse[rival or RIVALS[name]] / mse[name]
    return ratio[:, axis] if np.ndim(ratio) else np.array([ratio])


def summarise(mse: dict[int, dict[str, Any]], plan: Plan) -> dict[str, Any]:
    gains: dict[int, Any] = {}
    for n in plan.gain_sizes:
        print(f"\nN = {n}: gain in MSE   median   (for x2)   share of t above 1")
        pairs = {name: (name, None) for name in RIVALS} | {
            "hybrid over Alg. 3": ("hybrid", "Algorithm 3")
        }
        gains[n] = {}
        for label, pair in pairs.items():
            first, second = (gain(mse[n], *pair, axis) for axis in (0, 1))
            gains[n][label] = np.median(first)
            medians = f"{np.median(first):8.2f}{np.median(second):10.2f}"
            print(f"  {label:20}{medians}{np.mean(first > 1):14.2f}")
        last = gain(mse[n], "hybrid", "Algorithm 3")[-10:]
        print(f"  hybrid over Alg. 3 in the last ten steps: {np.median(last):.2f}")
    slopes, curves = {}, {}
    print("\nMSE for each N (median over t), and its slope")
    for name in mse[plan.gain_sizes[0]]:
        curves[name] = {
            n: np.median(np.atleast_2d(by[name])[:, 0]) for n, by in mse.items() if name in by
        }
        slopes[name] = np.polyfit(*np.log(list(curves[name].items())).T, 1)[0]
        print(
            f"  {name:20}{slopes[name]:6.2f}  ",
            *(f"{value:9.2e}" for value in curves[name].values()),
        )
    return {"median gain": gains, "mse": curves, "slope": slopes}


def gain_picture(
    mse: dict[int, Any], sizes: tuple[int, ...], rows: dict[str, tuple[str, ...]]
) -> Figure:
    figure = Figure(figsize=(9, 0.6 + 2.1 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(sizes), sharex=True, sharey="row", squeeze=False)
    for line, (title, pair) in zip(grid, rows.items(), strict=True):
        for axes, n in zip(line, sizes, strict=True):
            rival = pair[1] if len(pair) > 1 else RIVALS[pair[0]]
            sx.plot.gain(mse[n][rival][:, 0], mse[n][pair[0]][:, 0], ax=axes)
            axes.set_title(f"{title}, N = {n}", fontsize="medium")
            axes.label_outer()
    return figure


def rate_picture(figures: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    styles = {
        "SMC paths": "C1s--",
        "SMC marginal": "C0s--",
        "sequential": "C1o-",
        "marginal": "C0o-",
    }
    for name, style in styles.items():
        label = f"{name if 'SMC' in name else 'SQMC ' + name}: slope {figures['slope'][name]:.2f}"
        axes.loglog(*zip(*figures["mse"][name].items(), strict=True), style, label=label)
    axes.set_xscale("log", base=2)
    axes.set(xlabel="particles", ylabel="MSE of E[x_t1 | y], median over t")
    axes.legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="numpy")
    parser.add_argument("--dtype", default="float64", choices=["float64", "float32"])
    parser.add_argument("--quick", action="store_true", help="a short series and few runs")
    parser.add_argument("--output", type=Path, default=report.RESULTS)
    options = parser.parse_args()
    sx.set_backend(options.backend, dtype=options.dtype)
    warnings.simplefilter("ignore", sx.DegeneracyWarning)  # the smallest N are meant to be poor
    plan = QUICK if options.quick else FULL
    mse = squared_errors(plan)
    figures = summarise(mse, plan)
    over_smc = {
        "Full backward smoothing (Algorithm 3)": ("Algorithm 3",),
        "Marginal backward smoothing": ("marginal",),
        "Sequential backward pass": ("sequential",),
    }
    hybrid = {"IID input over Sobol' input": ("hybrid", "Algorithm 3")}
    pictures = {
        "gain-over-smc": gain_picture(mse, plan.gain_sizes, over_smc),
        "gain-of-hybrid": gain_picture(mse, plan.gain_sizes, hybrid),
        "mse-against-n": rate_picture(figures),
    }
    report.save(options.output, "reproduction", figures, **pictures)


if __name__ == "__main__":
    main()
