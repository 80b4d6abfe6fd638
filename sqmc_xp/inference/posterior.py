"""The result of `pmmh`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Backend
from sqmc_xp.qmc._streams import Seed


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
        Whether the chain moved there.
    n_particles : int
        As given, or as "auto" chose it before moving any particles to the noisy steps.
    interrupted : bool
        Whether Ctrl-C cut the chains short.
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
