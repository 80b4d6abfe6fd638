"""A sequence of weighted clouds, which is what most functions here return."""

import importlib
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, Backend, array_namespace, read_only
from sqmc_xp.backends.arrays import is_device_array
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.memory import require_room
from sqmc_xp.filtering.passes import Table, moments
from sqmc_xp.filtering.sequence import CloudSequence
from sqmc_xp.qmc._streams import Seed


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Marginals:
    """A law for each time step, known through weighted particles.

    Attributes
    ----------
    backend : Backend
        Where the particles are.
    seed : int or SeedSequence
        Gives this result again.
    """

    backend: Backend
    seed: Seed
    _clouds: CloudSequence

    def __repr__(self) -> str:
        n_steps, d = self.mean.shape
        details = [f"T={n_steps}", f"d={d}", f"N={self._clouds.size}", *self._details()]
        return f"{type(self).__name__}({', '.join(details)}, backend={self.backend.name!r})"

    def _details(self) -> list[str]:
        return []

    @property
    def mean(self) -> NDArray[np.float64]:
        """The mean at each step, shape (T, d)."""
        return moments(self._summaries)[0]

    @property
    def var(self) -> NDArray[np.float64]:
        """The variance of each component at each step, shape (T, d)."""
        return moments(self._summaries)[1]

    def quantile(self, q: Any) -> NDArray[np.float64]:
        """Return quantiles of each component, in O(T N log N).

        Parameters
        ----------
        q : float or sequence of floats
            Probabilities. Each gives the least particle whose CDF reaches it.

        Returns
        -------
        ndarray, shape (T, d) or (len(q), T, d)
        """
        levels = np.asarray(q)
        if levels.dtype.kind not in "iuf" or levels.ndim > 1 or levels.size == 0:
            raise TypeError(f"q must be a number or a sequence of numbers, got {q!r}")
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q must lie between 0 and 1, got {q!r}")
        xp, kernels = self.backend.xp, self.backend.kernels
        below = np.ceil(np.atleast_1d(levels).astype(float) * 2.0**32) - 1
        ticks = self.backend.upload(np.maximum(below, 0).astype(np.int64))

        def quantiles(cloud: Cloud) -> Array:
            weights, columns = cloud.weights, []
            for values in xp.unstack(cloud.particles, axis=1):
                order = xp.argsort(values, stable=False)
                ranks = kernels.inverse_cdf(xp.take(weights, order), ticks)
                columns.append(xp.take(values, xp.take(order, ranks)))
            return xp.stack(columns, axis=1)

        by_level = np.moveaxis(self._clouds.collect(quantiles), 1, 0)
        return by_level if levels.ndim else np.asarray(by_level[0])

    def expect(self, f: Callable[[Array], Array]) -> NDArray[Any]:
        """Return the expectation of ``f(x_t)`` at each step, shape (T, ...).

        Parameters
        ----------
        f : callable
            Maps particles (N, d), on the backend, to real or complex values (N, ...).
        """
        if not callable(f):
            raise TypeError(f"f must be a function of the particles, got {f!r}")
        backend = self.backend

        def average(cloud: Cloud) -> Array:
            values = self._values(f, cloud)
            weights = backend.xp.reshape(cloud.weights, (-1,) + (1,) * (values.ndim - 1))
            return backend.xp.sum(
                weights * (values if is_complex(values) else backend.real(values)), axis=0
            )

        averages = self._clouds.collect(average)
        if np.isnan(averages).any():
            t = np.argwhere(np.isnan(averages))[0, 0]
            raise ValueError(f"f is NaN or infinite for some particles at t={t}")
        return averages

    def to_dataframe(self) -> Any:
        """Return the columns ``mean_0, mean_1, ..., var_0, ...``, on `y`'s index if it had one.

        The model's `state_names` take the place of the numbers.
        The frame is a polars frame if `y` was one, and otherwise a pandas frame.
        """
        labels = self._clouds.labels
        libraries = [labels.library] if labels.library else ["pandas", "polars"]
        library = next(filter(importlib.util.find_spec, libraries), None)
        if library is None:
            raise ImportError("to_dataframe needs pandas or polars: pip install pandas")
        names = labels.names or range(self.mean.shape[1])
        columns = {
            f"{name}_{j}": column.copy()
            for name, table in (("mean", self.mean), ("var", self.var))
            for j, column in zip(names, table.T, strict=True)
        }
        frame = importlib.import_module(library).DataFrame
        first, index = labels.first, labels.index
        if library == "polars":
            return frame(columns)
        return frame(columns, range(first, first + len(self.mean)) if index is None else index)

    def _values(self, f: Callable[[Array], Array], cloud: Cloud) -> Array:
        values = f(read_only(cloud.live_particles(self.backend)))
        if getattr(values, "shape", ())[:1] != (self._clouds.size,):
            raise ValueError(
                f"f must return a value for each particle, shape ({self._clouds.size}, ...), "
                f"got shape {getattr(values, 'shape', ())}; write x[..., 0] for a component"
            )
        return values

    @property
    def _summaries(self) -> Table:
        view: Table = read_only(self._clouds.summaries)
        return view


def is_complex(values: Array) -> bool:
    """Tell whether a user's function has returned complex numbers."""
    if not is_device_array(values):
        return np.iscomplexobj(values)
    return bool(array_namespace(values).isdtype(values.dtype, "complex floating"))


def clouds_of(result: Marginals) -> CloudSequence:
    """Return what is behind a result, for the rest of the library to work on."""
    return result._clouds


def image_of(result: Marginals, f: Callable[[Array], Array], name: str) -> Marginals:
    """Return the laws of ``f(x_t)``, which is one real number."""
    backend = result.backend

    def column(cloud: Cloud) -> Array:
        values = result._values(f, cloud)
        if values.shape[1:] not in ((), (1,)) or is_complex(values):
            raise ValueError(
                f"the function must give one real number for each particle, and gave "
                f"{values.dtype} of shape {values.shape}"
            )
        return backend.xp.reshape(backend.real(values), (-1, 1))

    image = Marginals(
        backend=backend, seed=result.seed, _clouds=result._clouds.mapped(column, (name,))
    )
    if not (is_finite := np.isfinite(image.mean[:, 0])).all():
        raise ValueError(
            f"the function is NaN or infinite for some particles at t={is_finite.argmin()}"
        )
    return image


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WeightedClouds(Marginals):
    """Marginals whose particles and weights differ from step to step."""

    @property
    def ess(self) -> NDArray[np.float64]:
        """The effective sample size at each step, shape (T,)."""
        return self._summaries[:, 1]

    @cached_property
    def particles(self) -> Array:
        """The particles, shape (T, N, d), on the backend."""
        return self._stacked("particles", self.mean.shape[1])

    @cached_property
    def weights(self) -> Array:
        """The normalised weights, shape (T, N), on the backend."""
        return self._stacked("weights", 1)

    def _stacked(self, name: str, width: int) -> Array:
        if not self._clouds.is_held:
            raise ValueError(
                f"the {name} are not held in memory. Filter with history='all' to keep them."
            )
        n_bytes = len(self.mean) * self._clouds.size * width * self.backend.itemsize
        require_room(self.backend, n_bytes, f"a copy of the {name}", "Use expect or quantile.")
        return read_only(self._clouds.stacked(lambda cloud: getattr(cloud, name)))
