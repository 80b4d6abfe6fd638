"""The kernels of a filter's step, for a batch of B independent clouds.

They have the names and the arguments of those in `Kernels`. Each array of particles has a leading
axis of *rows*, and each key is an int64 array (B,). A row's result does not depend on the others.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from array_api_compat import device

from sqmc_xp.backends.arrays import Array, array_namespace, to_numpy
from sqmc_xp.backends.kernels import Kernels
from sqmc_xp.backends.portable import hilbert, points, weights
from sqmc_xp.backends.stages import Stages


class BatchKernels(Stages):
    """The portable versions. Where one long cloud can stand for all, `single` does the work."""

    # These definitions take a batch as they are.
    sobol: Callable[..., Array] = staticmethod(points.sobol)
    uniforms: Callable[..., Array] = staticmethod(points.uniforms)
    strata = staticmethod(points.strata)
    summarise = staticmethod(weights.summarise)

    def __init__(self, single: Kernels) -> None:
        self.single, self.gaussian_ppf = single, single.gaussian_ppf

    def gather(self, x: Array, indices: Array) -> Array:
        """`indices` may also be the same for all rows, with shape (n,)."""
        xp, (n_rows, n, *rest) = array_namespace(x), x.shape
        flat = xp.reshape(indices + n * _row_numbers(x), (-1,))
        gathered = self.single.gather(_joined(x), flat)
        return xp.reshape(gathered, (n_rows, indices.shape[-1], *rest))

    def inverse_cdf(self, masses: Array, ticks: Array) -> Array:
        """Bisect in all rows at once, as `searchsorted` takes only one."""
        xp, n = array_namespace(masses), masses.shape[1]
        cdf, targets = weights.fixed_point(masses, ticks)
        passed = xp.zeros_like(targets)
        for bit in reversed(range((n - 1).bit_length())):
            further = xp.where(passed + 2**bit < n, passed + 2**bit, n - 1)
            passed = xp.where(self.gather(cdf, further - 1) <= targets, further, passed)
        return passed

    def hilbert_order(self, x: Array, bits: int) -> Array:
        xp, (n_rows, n, d), single = array_namespace(x), x.shape, self.single
        centre, scale = xp.unstack(hilbert.standardiser(x)[..., None, :])
        z = _joined((x - centre) / scale)
        unit = xp.stack([xp.zeros_like(z[0, :]), xp.ones_like(z[0, :])])
        order = single.key_order(single.hilbert_keys(z, unit, bits), d * bits)
        # A second, stable sort parts the rows again.
        by_row = single.key_order((order // n)[None, :], n_rows.bit_length())
        return xp.reshape(single.gather(order, by_row) % n, (n_rows, n))


class RowByRow(BatchKernels):
    """Calls the kernels of a single cloud for each row. That is how a user's own are honoured."""

    def __init__(self, single: Kernels) -> None:
        super().__init__(single)
        for name in ("sobol", "uniforms", "strata", "inverse_cdf", "summarise", "hilbert_order"):
            setattr(self, name, partial(self._each, name))

    def _each(self, name: str, *arguments: Any) -> Any:
        key_place = {"sobol": 2, "uniforms": 2, "strata": 1}.get(name)
        columns: list[Any] = []
        for place, value in enumerate(arguments):
            if place == key_place:
                columns.append([key % 2**64 for key in to_numpy(value).tolist()])
            elif getattr(value, "ndim", 0) in (2, 3) and name != "sobol":
                columns.append(array_namespace(value).unstack(value))
            else:
                columns.append(itertools.repeat(value))
        return _stacked(list(map(getattr(self.single, name), *columns)))


def _stacked(results: Sequence[Any]) -> Any:
    if isinstance(results[0], tuple):
        return tuple(map(_stacked, zip(*results, strict=True)))
    return array_namespace(results[0]).stack(results)


def _row_numbers(x: Array) -> Array:
    xp = array_namespace(x)
    return xp.arange(x.shape[0], dtype=xp.int64, device=device(x))[:, None]


def _joined(x: Array) -> Array:
    """Return the rows' clouds as one, of shape (B n,) or (B n, d)."""
    return array_namespace(x).reshape(x, (-1, *x.shape[2:]))
