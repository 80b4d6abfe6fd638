"""Kernels and array operations that follow each other at every step of a filter.

Those here are the definitions. A backend may fuse a stage, since on a small cloud the calls cost
more than the work. They also take a batch, which has a leading axis of rows.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from array_api_compat import device

from sqmc_xp.backends.arrays import Array, array_namespace, sum_last_axis
from sqmc_xp.backends.portable.points import Key
from sqmc_xp.backends.smoother_stages import SmootherStages


class Strata(NamedTuple):
    """Resampling by one tick from each stratum, as the kernel `strata` makes them."""

    key: Key | None
    systematic: bool = False


Resampling: TypeAlias = Strata | Callable[[Array], Array]
"""Any other scheme is a function from the weights to the ancestors."""


Favour: TypeAlias = tuple[Array, Array, Array | None]
"""The log-weights to resample by, their summary, and any look-ahead that they hold."""

Weighed: TypeAlias = tuple[Array, Array, Array, Array | None, Array | None]
"""A cloud's particles, normalised log-weights and summary, its sort order, and its labels."""


class Stages(SmootherStages):
    """The stages, on the kernels of the class that inherits them."""

    __slots__ = ()
    strata: Callable[..., Array]
    standardiser: Callable[..., Array]
    hilbert_keys: Callable[..., Array]
    inverse_cdf: Callable[..., Array]

    def select(
        self,
        x: Array,
        log_weights: Array,
        favour: Favour,
        threshold: Array | float | None,
        n: int,
        scheme: Resampling,
    ) -> tuple[Array, Array, Array | float]:
        """Resample `n` particles, unless the favour's ESS is at least a `threshold` share of them.

        Returns the ancestors, their states, and log-weights that keep the likelihood unbiased.
        """
        favoured, summary, lookahead = favour
        keep: Any = False
        if threshold is not None:
            keep = _known((summary[1] if x.ndim == 2 else summary[:, 1:2]) >= threshold * n)
        if keep is True:
            ancestors = self.live_indices(log_weights)
            return ancestors, self.gather(x, ancestors), log_weights
        new_log_weights = -math.log(n)
        if isinstance(scheme, Strata):
            ancestors, states = self.resample(x, favoured, n, scheme)
        else:
            states = self.gather(x, ancestors := scheme(array_namespace(x).exp(favoured)))
        if lookahead is not None:
            undone = summary[..., 0:1] - self.gather(lookahead, ancestors)
            new_log_weights = new_log_weights + undone
        if keep is False:
            return ancestors, states, new_log_weights
        # Only the device knows, or the rows differ, so both outcomes are computed.
        xp = array_namespace(x)
        ancestors = xp.where(keep, self.live_indices(log_weights), ancestors)
        return ancestors, self.gather(x, ancestors), xp.where(keep, log_weights, new_log_weights)

    def resample(self, x: Array, log_weights: Array, n: int, strata: Strata) -> tuple[Array, Array]:
        """Return `n` ancestors, and their states."""
        weights = array_namespace(x).exp(log_weights)
        ancestors = self.inverse_cdf(weights, self.strata(n, *strata, weights))
        return ancestors, self.gather(x, ancestors)

    def live_indices(self, log_weights: Array) -> Array:
        """Return ``0 .. N - 1``, with the heaviest particle in place of each impossible one."""
        xp = array_namespace(log_weights)
        own = xp.arange(log_weights.shape[-1], dtype=xp.int64, device=device(log_weights))
        if _known(is_dead := log_weights == -math.inf) is False:
            return own
        return xp.where(is_dead, xp.argmax(log_weights, axis=-1, keepdims=True), own)

    def live_particles(self, x: Array, log_weights: Array) -> Array:
        """Return the particles at the `live_indices`."""
        if _known(log_weights == -math.inf) is False:
            return x
        return self.gather(x, self.live_indices(log_weights))

    def weigh(
        self,
        x: Array,
        log_potentials: Array,
        log_weights: Array | float,
        coordinates: Array | None,
        bits: int,
        labels: Array | None,
        ancestors: Array | None,
    ) -> Weighed:
        """Add the two log-weights, sort on the `coordinates` if there are any, and summarise.

        The particles inherit the `labels` of their `ancestors`, if there are any. Those are
        indices of particles, held as reals.
        """
        total = log_weights + log_potentials
        if coordinates is not None:
            return self.sorted_cloud(x, total, coordinates, bits, labels, ancestors)
        inherited = None if labels is None else self.gather(labels, ancestors)
        return x, *self.summarise(x, total), None, inherited

    def sorted_cloud(
        self,
        x: Array,
        log_weights: Array,
        coordinates: Array,
        bits: int,
        labels: Array | None = None,
        ancestors: Array | None = None,
    ) -> Weighed:
        """Do the part of `weigh` that sorts."""
        order = self.hilbert_order(coordinates, bits)
        x = self.gather(x, order)
        if labels is not None:
            labels = self.gather(self.gather(labels, ancestors), order)
        return x, *self.summarise(x, self.gather(log_weights, order)), order, labels

    def hilbert_order(self, x: Array, bits: int) -> Array:
        """Return the order of an (n, d) cloud along the curve, with `bits` digits an axis."""
        return self.key_order(self.hilbert_keys(x, self.standardiser(x), bits), x.shape[1] * bits)

    # The twist. Its vectors are columns, and the rows of a batch may share its matrices.

    def twisted_scores(
        self, e: Array, x: Array, centre: Array, shift: Array, gain: Array, root: Array
    ) -> tuple[Array, Array]:
        """Return ``z = shift + gain (x - centre) + root e``, and ``(|e|^2 - |z|^2) / 2``.

        The `root` is lower triangular, and only as many of its rows are used as `e` has axes.
        """
        k = e.shape[-1]
        z = shift[..., :k, :] + root[..., :k, :k] @ e.mT + gain[..., :k, :] @ (x.mT - centre)
        return z.mT, sum_last_axis((e - z.mT) * (e + z.mT)) / 2

    def quadratic(self, x: Array, centre: Array, slope: Array, curvature: Array) -> Array:
        """Return ``slope . s - s' curvature s / 2`` at ``s = x - centre``."""
        s = x.mT - centre
        return sum_last_axis((s * (slope - curvature @ s / 2)).mT)


def _known(flags: Array) -> Array:
    """Return `flags` as one bool, unless they differ or looking would wait for a device."""
    if type(flags) is np.bool_:
        return bool(flags)
    if not isinstance(flags, np.ndarray):
        return flags
    n_true = np.count_nonzero(flags)  # far quicker than `any` on a small array
    return bool(n_true) and (bool(n_true == flags.size) or flags)
