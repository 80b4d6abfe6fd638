"""The particle filter over a whole series."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.filtering.history import History
from sqmc_xp.filtering.options import Options
from sqmc_xp.filtering.reporting import warn_if_degenerate
from sqmc_xp.filtering.results import WeightedClouds
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.models.base import FeynmanKac, StateSpaceModel
from sqmc_xp.qmc._streams import SeedLike


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FilterRun(WeightedClouds):
    """The filtering laws ``p(x_t | y_0 .. y_t)``, and the input of the smoothers."""

    _history: History

    @property
    def log_likelihood(self) -> float:
        """The log of an unbiased estimate of ``p(y)``."""
        return math.fsum(self.log_likelihood_steps)

    @property
    def log_likelihood_steps(self) -> NDArray[np.float64]:
        """Estimates of ``log p(y_t | y_0 .. y_{t-1})``, shape (T,)."""
        return self._summaries[:, 0]

    def _details(self) -> list[str]:
        return [
            f"method={self._history.filter.options.method!r}",
            f"history={self._history.kind!r}",
            f"log_likelihood={self.log_likelihood:.6g}",
        ]


def particle_filter(
    model: StateSpaceModel | FeynmanKac,
    y: Any = None,
    *,
    n_particles: int = Options.n_particles,
    method: str = Options.method,
    proposal: str = Options.proposal,
    points: Any = None,
    resampling: str | None = None,
    ess_threshold: float | None = None,
    history: str = "auto",
    seed: SeedLike = None,
    progress: bool | None = None,
) -> FilterRun:
    """Filter a series on the current backend, in O(T N log N).

    Parameters
    ----------
    model : StateSpaceModel or FeynmanKac
    y : array_like, shape (T,) or (T, d_y)
        NaN means missing. Omit it for a `FeynmanKac`.
    n_particles : int
        Any number; SQMC does best with a power of two.
    method : {"sqmc", "smc"}
    proposal : {"auto", "bootstrap", "guided", "auxiliary"}
        "auto" uses whichever of `proposal` and `log_lookahead` the model defines. A step with
        missing data makes the bootstrap move, and under "auto" so does one whose transition
        has no density.
    points : {"sobol", "unscrambled"} or a `scipy.stats.qmc` engine class
        SQMC only. Unscrambled points give a deterministic, slightly biased answer.
    resampling : {"systematic", "stratified", "multinomial", "residual"}
        SMC only.
    ess_threshold : float
        Resample when the effective sample size falls below this share of the particles. 1.0
        resamples at every step, which is the paper's Algorithm 2. For SMC the default is 0.5.
        SQMC's is 1.0 for a state that moves fast, and falls towards 0.5 for a slow one.
    history : {"auto", "all", "checkpoints", "none"}
        Which clouds to keep for the smoothers. "checkpoints" keeps about sqrt(T) and
        recomputes the others, with the same results. "auto" takes it when all would not fit
        the memory budget.
    seed : int, SeedSequence, Generator or None
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one on a terminal.

    Returns
    -------
    FilterRun

    Raises
    ------
    ModelError, DataError, DegenerateWeightsError

    References
    ----------
    Gerber & Chopin (2017), Bernoulli 23(4B), Algorithms 1 and 2.
    """
    options = Options.read(
        n_particles=n_particles,
        method=method,
        proposal=proposal,
        points=points,
        resampling=resampling,
        ess_threshold=ess_threshold,
        seed=seed,
    )
    return run_filter(Filter.prepare(model, y, options), history, progress)


def run_filter(filter: Filter, history: str, progress: bool | None) -> FilterRun:
    """Run a prepared filter from its first step to its last."""
    kept = History(filter, history, progress)
    warn_if_degenerate(kept.tables, filter.sampler.n, kept.collapses)
    return run_of(kept)


def run_of(history: History) -> FilterRun:
    """Return a history as users see it."""
    backend, seed = history.filter.backend, history.filter.options.seed
    return FilterRun(backend=backend, seed=seed, _clouds=history.sequence(), _history=history)


def history_of(run: object) -> History:
    """Check the first argument of a function that continues from a filter, and open it."""
    if not isinstance(run, FilterRun):
        raise TypeError(f"run must be the result of particle_filter, got {type(run).__name__}")
    run._history.require_same_model()
    return run._history
