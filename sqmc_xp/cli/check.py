"""Test a backend where it runs: kernels against NumPy, laws against SciPy, the rest by Kalman."""

import platform
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib import metadata
from typing import Any

import numpy as np

import sqmc_xp
from sqmc_xp.backends import Backend, activated, get_backend
from sqmc_xp.backends.registry import FailedTrial, UnsupportedDtype, resolve
from sqmc_xp.backends.trials import TRIALS, mismatch
from sqmc_xp.cli.laws import FAMILIES, law_mismatch
from sqmc_xp.filtering.batch import particle_filter
from sqmc_xp.models import LinearGaussian
from sqmc_xp.models.kalman import kalman_smoother
from sqmc_xp.smoothing.marginal import smooth_marginals
from sqmc_xp.smoothing.sampling.driver import sample_paths
from sqmc_xp.targets.simulation import simulate

_PACKAGES = (
    "numpy", "scipy", "numba", "array-api-compat", "cupy", "cupy-cuda12x", "cupy-cuda13x",
    "numba-cuda", "torch", "jax",
)  # fmt: skip
_N_RUNS, _N_PARTICLES, _N_STEPS = 12, 200, 5
# Standard errors. By Student's law a sound backend exceeds this once in 40,000 tries.
_MOST_ERRORS = 7
_PARAMETERS = {
    "F": [[0.8, 0.3], [-0.2, 0.5]],
    "Q": [[1.0, 0.4], [0.4, 0.8]],
    "H": [[1.0, 0.5]],
    "R": 4.0,
    "mean0": [1.0, -1.0],
    "cov0": np.eye(2),
}


class _InBlocks(LinearGaussian):
    """The same model, in a form that the fused kernels do not apply to."""

    def observation_given_previous(self, t: int, x_prev: Any, x: Any) -> Any:
        return self.observation(t, x)


def check(name: str | None, device: str | int | None = None) -> bool:
    """Print a report, and return whether everything agreed."""
    print(f"sqmc_xp {sqmc_xp.__version__}, Python {platform.python_version()}", end="")
    for package in _PACKAGES:
        for found in list(metadata.distributions(name=package))[:1]:
            print(f", {package} {found.version}", end="")
    print(flush=True)
    verdicts: list[bool] = []
    if name is None:
        name, _, chosen = get_backend().selection
        device = chosen if device is None else device
    for dtype in ("float64", "float32"):
        try:
            backend = resolve(name, dtype, device)
        except UnsupportedDtype as error:
            print(f"\nNot checked: {error}")
            continue
        except FailedTrial as error:  # this is when the whole report is wanted
            backend = error.backend
        with activated(backend):
            print(f"\nBackend {backend.name}, {dtype}, on {backend.describe_device()}")
            verdicts += [_report(label, test) for label, test in _tests(backend)]
    failures = verdicts.count(False)
    print(f"\n{len(verdicts) - failures} passed, {failures} failed")
    return bool(verdicts) and failures == 0


def _report(label: str, test: Callable[[], str | None]) -> bool:
    try:
        fault = test()
    except Exception as error:  # the report must go on, whatever a kernel does
        fault = f"{type(error).__name__}: {error}"
    print(f"  {label:34}{'ok' if fault is None else f'FAILED: {fault}'}", flush=True)
    return fault is None


def _tests(backend: Backend) -> Iterator[tuple[str, Callable[[], str | None]]]:
    for kernel in TRIALS:
        yield f"kernel {kernel}", partial(mismatch, backend, kernel, 1000)
    for name in FAMILIES:
        yield f"law {name}", partial(law_mismatch, name, 1001)
    model, in_blocks = LinearGaussian(**_PARAMETERS), _InBlocks(**_PARAMETERS)
    y = simulate(model, _N_STEPS, seed=0)[1]
    exact = kalman_smoother(model, y)

    @cache
    def run(seed: int, model: LinearGaussian = model, **options: Any) -> Any:
        options.setdefault("proposal", "bootstrap")
        return particle_filter(model, y, n_particles=_N_PARTICLES, seed=seed, **options)

    filters: dict[str, Callable[[int], Any]] = {
        "SQMC filter": run,
        "SMC filter": partial(run, method="smc"),
        "auxiliary filter": partial(run, proposal="auxiliary"),
    }
    smoothers: dict[str, Callable[[int], Any]] = {
        "marginal smoother": lambda seed: smooth_marginals(run(seed), method="dense"),
        "marginal smoother, in blocks": lambda seed: smooth_marginals(run(seed, in_blocks)),
        "paths": lambda seed: sample_paths(run(seed), seed=seed),
        "paths, in blocks": lambda seed: sample_paths(run(seed, in_blocks), seed=seed),
    }
    for label, algorithm in filters.items():
        yield label, partial(_departure, algorithm, exact.filtered_mean, exact.filtered_var)
    for label, algorithm in smoothers.items():
        yield label, partial(_departure, algorithm, exact.mean, exact.var)

    def grid_departure() -> str | None:
        on_grid = smooth_marginals(run(0), method="grid")
        dense = smooth_marginals(run(0, in_blocks))
        gap = np.abs([on_grid.mean - dense.mean, on_grid.var - dense.var]).max()
        return None if gap < 1e-3 else f"off by {gap:.2g} from the sums over all pairs"

    yield "marginal smoother, on a grid", grid_departure


def _departure(algorithm: Callable[[int], Any], mean: Any, var: Any) -> str | None:
    """Describe how far the moments are from exact, unless Monte Carlo error explains it."""
    results = [algorithm(seed) for seed in range(_N_RUNS)]
    moments = np.array([(result.mean, result.var) for result in results])
    error = np.sqrt(np.mean((moments.mean(axis=0) - (mean, var)) ** 2))
    standard_error = np.sqrt(moments.var(axis=0, ddof=1).mean() / _N_RUNS)
    if error <= _MOST_ERRORS * standard_error:
        return None
    return f"off by {error:.2g}, where the standard error is {standard_error:.2g}"
