"""Error bars from independent randomisations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc_xp import _arguments
from sqmc_xp._warnings import warn_user
from sqmc_xp.backends import Backend, get_backend, read_only, to_numpy
from sqmc_xp.inference.parallel import run_all
from sqmc_xp.qmc._streams import Seed, SeedLike, Stream, fixed_seed


@dataclass(frozen=True, eq=False, repr=False)
class Replicates:
    """Independent estimates of one quantity.

    Attributes
    ----------
    values : ndarray, shape (n, ...)
    backend, seed
        What they were made with.
    """

    values: NDArray[np.float64]
    backend: Backend
    seed: Seed

    @property
    def mean(self) -> Any:
        """Their average."""
        return self.values.mean(axis=0)

    @property
    def std_error(self) -> Any:
        """The standard error of `mean`. It leaves out any bias, which falls as 1 / N."""
        return self.values.std(axis=0, ddof=1) / len(self.values) ** 0.5

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return the ends of Student's confidence interval for the mean."""
        from scipy.special import stdtrit

        multiple = stdtrit(len(self.values) - 1, (1 + _arguments.fraction("level", level)) / 2)
        return self.mean - multiple * self.std_error, self.mean + multiple * self.std_error

    def __repr__(self) -> str:
        if self.values.ndim > 1:
            return f"Replicates(n={len(self.values)}, shape={self.values.shape[1:]})"
        estimate = f"mean={self.mean:.8g}, std_error={self.std_error:.2g}"
        return f"Replicates(n={len(self.values)}, {estimate})"


def replicate(
    fn: Callable[[int], Any], n: int, *, seed: SeedLike = None, n_jobs: int | None = None
) -> Replicates:
    """Repeat an estimate under independent seeds, to learn its Monte Carlo error.

    Parameters
    ----------
    fn : callable
        ``fn(seed)`` returns a number or an array. It runs on the current backend and dtype,
        and must pass its integer `seed` on to everything random.
    n : int
        At least 2; ten or more give a steady error.
    seed : int, SeedSequence, Generator or None
        The values depend on this alone, not on where they are computed.
    n_jobs : int, optional
        As in joblib: -1 takes all cores. Inside ``joblib.parallel_config(backend="dask")`` the
        default is the whole cluster. The jobs of a worker that dies are run again.

    Returns
    -------
    Replicates
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of a seed, got {fn!r}")
    n, seed, backend = _arguments.integer("n", n, least=2), fixed_seed(seed), get_backend()
    stream = Stream(backend, seed, "replicates")
    values = run_all([partial(_value, fn, stream.child_seed(k)) for k in range(n)], n_jobs)
    if len(shapes := {value.shape for value in values}) > 1:
        raise ValueError(f"fn must return the same shape each time, got {sorted(shapes)}")
    if all(np.array_equal(value, values[0]) for value in values[1:]):
        warn_user(
            f"all {n} replicates are identical, so their standard error of zero says nothing. "
            "Pass fn's seed on to the filter, and do not use unscrambled points."
        )
    return Replicates(read_only(np.stack(values)), backend, seed)


def _value(fn: Callable[[int], Any], seed: int) -> NDArray[np.float64]:
    result = fn(seed)
    value = to_numpy(result)
    if value.dtype.kind not in "biuf":
        raise TypeError(
            f"fn must return numbers, such as a result's .mean, got {type(result).__name__}"
        )
    if not np.isfinite(value).all():
        raise ValueError(f"fn returned NaN or infinity for the seed {seed}")
    return value.astype(float)
