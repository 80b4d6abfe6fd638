"""A weighted cloud of particles."""

from typing import NamedTuple

from sqmc_xp.backends import Array, Backend, array_namespace
from sqmc_xp.qmc._hilbert import bits_per_axis


class Cloud(NamedTuple):
    """Particles and their weights at one step, on the device.

    In a batch each has a leading axis of rows, and a single number has shape (B, 1).
    """

    particles: Array
    """(N, d)"""
    log_weights: Array
    """(N,), normalised."""
    summary: Array
    """The log of the weights' sum before normalising, the ESS, d means and d variances."""
    ess_threshold: Array | None = None
    """What the filter last measured as its threshold for resampling, if it measures one."""

    @classmethod
    def weighted(cls, backend: Backend, particles: Array, log_weights: Array) -> "Cloud":
        """Make a cloud from log-weights that are not normalised."""
        return cls(particles, *backend.kernels.summarise(particles, log_weights))

    @property
    def weights(self) -> Array:
        return array_namespace(self.log_weights).exp(self.log_weights)

    @property
    def log_total(self) -> Array:
        return self.summary[0] if self.summary.ndim == 1 else self.summary[:, 0:1]

    @property
    def ess(self) -> Array:
        return self.summary[1] if self.summary.ndim == 1 else self.summary[:, 1:2]

    @property
    def summaries(self) -> tuple[Array, ...]:
        return (self.summary,)

    def with_ess(self, backend: Backend, ess: Array) -> "Cloud":
        """Return the cloud with another effective sample size in its summary."""
        is_ess = backend.arange(self.summary.shape[0]) == 1
        return self._replace(summary=backend.xp.where(is_ess, ess, self.summary))

    def live_particles(self, backend: Backend) -> Array:
        """Return particles that are safe to give to a model, which may be undefined elsewhere.

        The heaviest particle stands in for each impossible one.
        """
        return backend.kernels.live_particles(self.particles, self.log_weights)


def hilbert_sorted(
    backend: Backend, x: Array, log_weights: Array, coordinates: Array, key_bits: int | None = None
) -> tuple[Cloud, Array]:
    """Return the weighted cloud in the Hilbert order of its `coordinates`, and that order."""
    n, d = coordinates.shape
    x, log_weights, summary, order, _ = backend.kernels.weigh(
        x, log_weights, 0.0, coordinates, bits_per_axis(n, d, key_bits), None, None
    )
    return Cloud(x, log_weights, summary), order
