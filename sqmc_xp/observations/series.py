"""Observations as a filter reads them, one step at a time."""

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, Backend, read_only
from sqmc_xp.errors import DataError


class Series:
    """Observations on the device, from step `first` on. The host knows which are missing."""

    def __init__(self, backend: Backend, values: NDArray[np.float64], first: int = 0) -> None:
        if np.nanmax(np.abs(values), initial=0) > np.finfo(backend.dtype_name).max:
            raise DataError("y is too large for float32. Rescale it, or use dtype='float64'.")
        self.values, self.first, self.dim = values, first, int(values.shape[1])
        self.observed = read_only(~np.isnan(values))
        self._counts: list[int] = self.observed.sum(axis=1).tolist()
        # Each row has its observed entries at the front, so that a slice selects them.
        front = np.argsort(~self.observed, axis=1, kind="stable")
        packed = np.take_along_axis(values, front, axis=1).astype(backend.dtype_name)
        self._packed = backend.upload(packed)

    def count(self, t: int) -> int:
        """Return how many entries of ``y[t]`` were observed."""
        return self._counts[t - self.first]

    def seen(self, t: int) -> Array:
        """Return the observed entries of ``y[t]``."""
        row = t - self.first
        return self._packed[row, : self._counts[row]]
