"""The stages as CUDA kernels, each in one launch for a small cloud or a batch of them."""

from typing import Any

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.batched import BatchKernels
from sqmc_xp.backends.cuda import gaussian, grid, paths, points, selection, weighing
from sqmc_xp.backends.cuda.launching import empty
from sqmc_xp.backends.kernels import Kernels
from sqmc_xp.backends.portable.backward import GaussianSources
from sqmc_xp.backends.stages import Stages, Strata, Weighed


def summarise(x: Array, log_weights: Array) -> tuple[Array, Array]:
    return weighing.weigh(x, log_weights)[1:3]


class _FusedStages(Stages):
    """What a kernel does not serve is left to the definition."""

    def select(self, *arguments: Any) -> tuple[Array, Array, Array | float]:
        return (selection.select if type(arguments[-1]) is Strata else super().select)(*arguments)

    def live_particles(self, x: Array, log_weights: Array) -> Array:
        return selection.select(x, log_weights, None, None, x.shape[-2], Strata(None))[1]

    def weigh(self, *arguments: Any) -> Weighed:
        coordinates, bits = arguments[3:5]
        fits = coordinates is None or weighing.can_sort(coordinates, bits)
        return (weighing.weigh if fits else super().weigh)(*arguments)


class FusedKernels(_FusedStages, Kernels):
    def reweigh(self, x: Array, weights: Array) -> tuple[Array, Array]:
        return weighing.weigh(x, weights, takes_log=True)[1:3]

    def whiten(self, *arguments: Any) -> tuple[GaussianSources, Array]:
        is_shared = arguments[2] is None or arguments[2].ndim == 2
        return (gaussian.whiten if is_shared else super().whiten)(*arguments)

    frame = staticmethod(grid.frame)
    place_paths = staticmethod(paths.place_paths)

    def flush(self, masses: Array, negligible: float) -> Array:
        return masses  # a card is as fast on subnormal numbers

    def unsort(self, values: Array, order: Array) -> Array:
        out = empty(values.shape, values)
        out[order] = values
        return out


class FusedBatchKernels(_FusedStages, BatchKernels):
    sobol = staticmethod(points.sobol)
    uniforms = staticmethod(points.uniforms)
    summarise = staticmethod(summarise)
