"""Smooth the volatility of US GDP and investment growth."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc_xp import datasets
from sqmc_xp.backends import array_namespace, get_backend
from sqmc_xp.errors import DegeneracyWarning
from sqmc_xp.filtering.batch import particle_filter
from sqmc_xp.models import StochasticVolatility
from sqmc_xp.smoothing.automatic import Smoothed, smooth
from sqmc_xp.smoothing.marginal import smooth_marginals

PICTURE = Path("sqmc_xp_demo.png")
_SERIES = ("GDP", "Investment")
_N_RUNS = 10
_STATE_ERROR = "error (sd) of a smoothed state"
_CORRELATION = [[1, 0.8, 0, 0], [0.8, 1, 0, 0], [0, 0, 1, 0.8], [0, 0, 0.8, 1]]


def demo(n_particles: int) -> None:
    """Print a summary, and save a picture if matplotlib is installed."""
    y = datasets.us_growth()
    y = y - y.mean(axis=0)
    years = 1959.25 + np.arange(len(y)) / 4
    model = StochasticVolatility([-0.6, 2.7], phi=0.95, psi=0.05, correlation=_CORRELATION)
    backend = get_backend()
    print(f"Volatility of US growth, 1959 to 2009 ({len(y)} quarters; data: FRED)")
    print(f"Backend {backend.name}, {backend.dtype_name}, {n_particles} particles")
    print("The first run on a machine takes some seconds to compile its kernels.\n", flush=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DegeneracyWarning)  # the table has the least ESS instead
        smoothed = smooth(model, y, n_particles=n_particles, seed=0)
        sqmc = _study(model, y, n_particles, method="sqmc")
        smc = _study(model, y, n_particles, method="smc", ess_threshold=1.0)

    volatility = smoothed.expect(lambda x: array_namespace(x).exp(x / 2))
    print("Smoothed standard deviation of quarterly growth, in per cent")
    print(f"{'':8}{_SERIES[0]:>8}{_SERIES[1]:>13}")
    for decade in range(1960, 2010, 10):
        gdp, investment = volatility[years // 10 == decade // 10].mean(axis=0)
        print(f"  {decade}s {gdp:8.2f}{investment:13.2f}")

    print(
        f"That is by sx.smooth, with a Monte Carlo error of {smoothed.mc_error.mean():.4f} in a "
        f"state.\nThe log-likelihood is {smoothed.log_likelihood:.4f} "
        f"+- {smoothed.log_likelihood_error:.4f}."
    )

    print(f"\n{f'Without a twist, over {_N_RUNS} runs':38}{'SQMC':>10}{'SMC':>10}")
    for label, (value, decimals) in sqmc.items():
        print(f"  {label:36}{value:10.{decimals}f}{smc[label][0]:10.{decimals}f}")
    gain = (smc[_STATE_ERROR][0] / sqmc[_STATE_ERROR][0]) ** 2
    print(f"\nSMC would need about {gain:.0f} times the particles to smooth as accurately.")
    print(_save_picture(years, y, smoothed))


def _study(model: Any, y: Any, n_particles: int, **options: Any) -> dict[str, tuple[Any, int]]:
    """Return what repeated runs of one method show, with the decimals to print of each."""
    means, log_likelihoods, seconds = [], [], []
    least_ess = float(n_particles)
    for seed in range(_N_RUNS):
        start = time.perf_counter()
        run = particle_filter(model, y, n_particles=n_particles, seed=seed, **options)
        filtered = time.perf_counter()
        smoothed = smooth_marginals(run)
        seconds.append((filtered - start, time.perf_counter() - filtered))
        least_ess = min(least_ess, run.ess.min(), smoothed.ess.min())
        means.append(smoothed.mean)
        log_likelihoods.append(run.log_likelihood)
    filter_seconds, smoother_seconds = np.median(seconds, axis=0)
    return {
        "log-likelihood": (np.mean(log_likelihoods), 2),
        "error (sd) of the log-likelihood": (np.std(log_likelihoods, ddof=1), 4),
        _STATE_ERROR: (np.sqrt(np.var(means, axis=0, ddof=1).mean()), 4),
        "least effective sample size": (least_ess, 0),
        "filter, seconds": (filter_seconds, 3),
        "smoother, seconds": (smoother_seconds, 3),
    }


def _save_picture(years: NDArray[Any], y: NDArray[Any], smoothed: Smoothed) -> str:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return "Install matplotlib to get a picture too."
    figure = Figure(figsize=(9, 5), layout="constrained")
    low, median, high = np.exp(smoothed.quantile([0.05, 0.5, 0.95]) / 2)
    for j, axes in enumerate(figure.subplots(2, sharex=True)):
        axes.plot(years, np.abs(y[:, j]), ".", color="0.6", label="|growth - its mean|")
        axes.plot(years, median[:, j], label="smoothed volatility")
        axes.fill_between(years, low[:, j], high[:, j], alpha=0.25, label="90% band")
        axes.set_ylabel(f"{_SERIES[j]}, % a quarter")
    figure.axes[0].set_title("Volatility of US growth")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, ncols=3, frameon=False, loc="outside lower center")
    try:
        figure.savefig(PICTURE, dpi=110)
    except OSError as error:
        return f"Could not save {PICTURE}: {error.strerror}."
    return f"Saved {PICTURE}"
