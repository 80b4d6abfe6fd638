"""The result of `pmmh` and `smc2`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc_xp import _arguments
from sqmc_xp._warnings import warn_user
from sqmc_xp.backends import Backend
from sqmc_xp.inference import predictive
from sqmc_xp.inference.kept import Kept
from sqmc_xp.qmc._streams import Seed, SeedLike, fixed_seed


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior:
    """Draws from the posterior of the parameters, after warm-up.

    Attributes
    ----------
    draws : dict
        For each name an array of shape (chain, draw, ...).
    log_likelihood : ndarray, shape (chain, draw)
        The estimate that each draw holds.
    accepted : ndarray of bool, shape (chain, draw)
        Whether the chain moved there. For `smc2`, whether the draw moved in the last sweep.
    n_particles : int
        As given, or as "auto" chose it.
    interrupted : bool
        Whether Ctrl-C cut the run short.
    log_evidence : float or None
        From `smc2`, an estimate of ``log p(y)`` with the parameters integrated out.
    log_evidence_steps : ndarray, shape (T,), or None
        Its terms ``log p(y_t | y_0 .. y_{t-1})``. A step at which the draws were moved also holds
        the correction of the Monte Carlo error in the terms before it.
    backend, seed
        What it was made with.
    """

    draws: dict[str, NDArray[np.float64]]
    log_likelihood: NDArray[np.float64]
    accepted: NDArray[np.bool_]
    n_particles: int
    interrupted: bool
    backend: Backend
    seed: Seed
    log_evidence: float | None = None
    log_evidence_steps: NDArray[np.float64] | None = None
    _likelihood: Kept

    @property
    def acceptance_rate(self) -> float:
        """The share of iterations at which a chain moved."""
        return float(self.accepted.mean())

    def __repr__(self) -> str:
        n_chains, n_draws = self.accepted.shape
        return (
            f"Posterior({list(self.draws)}, chains={n_chains}, draws={n_draws}, "
            f"N={self.n_particles}, acceptance_rate={self.acceptance_rate:.2f})"
        )

    def sample_paths(
        self, n_paths: int, *, seed: SeedLike = None, progress: bool | None = None
    ) -> Any:
        """Draw paths of the state given the data, with the parameters' uncertainty.

        The paths come in turn from filters at up to 256 of the draws. The result is a `Paths`,
        or for a `Panel` a dict with one for each series.
        """
        n_paths = _arguments.integer("n_paths", n_paths)
        with self._likelihood.opened() as likelihood:
            return predictive.paths(likelihood, self.draws, n_paths, fixed_seed(seed), progress)

    def forecast(self, n_steps: int, *, seed: SeedLike = None, progress: bool | None = None) -> Any:
        """Predict the coming steps as `sqmc_xp.forecast` does, with the parameters' uncertainty.

        It pools the forecasts at up to 256 of the draws. For a `Panel`, the result is a dict.
        """
        n_steps = _arguments.integer("n_steps", n_steps)
        with self._likelihood.opened() as likelihood:
            return predictive.forecasts(likelihood, self.draws, n_steps, fixed_seed(seed), progress)

    def to_arviz(self) -> Any:
        """Return the draws as the installed ArviZ holds them: a DataTree from version 1 on."""
        axes = {"chain", "draw"}.union(
            *({f"{k}_dim_{j}" for j in range(v.ndim - 2)} for k, v in self.draws.items())
        )
        if taken := sorted(axes & self.draws.keys()):
            raise ValueError(
                f"ArviZ names an axis {taken[0]!r}, and would drop the parameter of that name. "
                "Rename it in the prior, or read it from .draws."
            )
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        statistics = {"accepted": self.accepted, "log_likelihood_estimate": self.log_likelihood}
        groups = {"posterior": dict(self.draws), "sample_stats": statistics}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups)


def warn_of_refusals(refusals: list[str | None]) -> None:
    """Report the proposals at which the model failed."""
    if failures := list(filter(None, refusals)):
        warn_user(
            f"{len(failures)} proposal(s) were rejected because the model failed there, which cuts "
            f"the prior off. The first: {failures[0]}",
            RuntimeWarning,
        )
