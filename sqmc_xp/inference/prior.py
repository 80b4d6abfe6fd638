"""Independent priors, given as frozen SciPy laws."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sqmc_xp.inference.parameters import Space, Vector


class Prior:
    """The prior of the unbounded vector that the laws' supports define."""

    def __init__(self, laws: Mapping[str, Any]) -> None:
        if not isinstance(laws, Mapping) or not laws:
            raise TypeError(f"prior must be a dict from names to scipy.stats laws, got {laws!r}")
        for name, law in laws.items():
            if not all(
                hasattr(law, needed) for needed in ("dist", "logpdf", "ppf", "support")
            ) or hasattr(law.dist, "pmf"):
                raise TypeError(
                    f"prior of {name} must be a frozen, continuous, univariate scipy.stats law, "
                    f"such as stats.norm(0, 1), or stats.norm([0, 0], 1) for an array; got {law!r}"
                )
            if np.isnan(law.ppf(0.5)).any():
                raise ValueError(f"prior of {name} has parameters that are out of range")
        self._laws = dict(laws)
        shapes = {name: np.shape(law.ppf(0.5)) for name, law in laws.items()}
        self.space = Space(shapes, {name: law.support() for name, law in laws.items()})

    def quantile(self, u: Vector) -> Vector:
        """Return the unbounded vectors whose entries are at the levels `u`."""
        levels = self.space.named(u)
        with np.errstate(all="ignore"):  # a vague law's overflow
            values = {name: law.ppf(levels[name]) for name, law in self._laws.items()}
        return self.space.unbounded(self.space.flatten(values))

    def __call__(self, z: Vector) -> Vector:
        """Return the log-density of each of the (n, p) points."""
        values = self.space.named(flat := self.space.values(z))
        with np.errstate(all="ignore"):
            terms = self.space.flatten({k: law.logpdf(values[k]) for k, law in self._laws.items()})
            totals = (terms + self.space.log_slopes(z)).sum(axis=1)
        return np.where(
            self.space.contains(flat).all(axis=1) & np.isfinite(totals), totals, -np.inf
        )
