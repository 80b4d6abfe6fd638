"""The twist's two stages, each in one compiled loop. A single cloud is a batch of one row."""

import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cpu.intrinsics import lesser
from sqmc_xp.backends.cpu.jit import by_axis_and_row, contiguous, helper, kernel, wide_vectors


class TwistStages:
    __slots__ = ()

    def twisted_scores(
        self, e: Array, x: Array, centre: Array, shift: Array, gain: Array, root: Array
    ) -> tuple[Array, Array]:
        noise = by_axis_and_row(e)
        z, log_ratio = np.empty_like(noise), np.zeros(noise.shape[1:], e.dtype)
        centre, shift, gain, root = map(_by_row, (centre, shift, gain, root))
        _scores(noise, by_axis_and_row(x), centre, shift, gain, root, z, log_ratio)
        return (z.transpose(1, 2, 0), log_ratio) if e.ndim == 3 else (z[:, 0].T, log_ratio[0])

    def quadratic(self, x: Array, centre: Array, slope: Array, curvature: Array) -> Array:
        axes = by_axis_and_row(x)
        out, spare = np.zeros(axes.shape[1:], x.dtype), np.empty(axes.shape[2], x.dtype)
        _quadratic(axes, _by_row(centre), _by_row(slope), _by_row(curvature), spare, out)
        return out if x.ndim == 3 else out[0]


def _by_row(matrix: Array) -> Array:
    return contiguous(matrix if matrix.ndim == 3 else matrix[None])


@helper
def _add(factor: float, x: Array, origin: float, out: Array) -> None:
    wide_vectors()
    for i in range(out.size):
        out[i] += factor * (x[i] - origin)


@kernel
@helper
def _scores(
    e: Array,
    x: Array,
    centre: Array,
    shift: Array,
    gain: Array,
    root: Array,
    z: Array,
    ratio: Array,
) -> None:
    for row in range(e.shape[1]):
        own, total = lesser(row, len(root) - 1), ratio[row]
        for j in range(len(e)):
            noise, score = e[j, row], z[j, row]
            for i in range(score.size):
                score[i] = shift[own, j, 0]
            for k in range(j + 1):
                _add(root[own, j, k], e[k, row], e.dtype.type(0), score)
            for k in range(len(x)):
                _add(gain[own, j, k], x[k, row], centre[own, k, 0], score)
            for i in range(score.size):
                total[i] += (noise[i] - score[i]) * (noise[i] + score[i]) / 2


@kernel
@helper
def _quadratic(
    x: Array, centre: Array, slope: Array, curvature: Array, factor: Array, out: Array
) -> None:
    half = x.dtype.type(0.5)
    for row in range(x.shape[1]):
        own, total = lesser(row, len(slope) - 1), out[row]
        for j in range(len(x)):
            values, origin = x[j, row], centre[own, j, 0]
            for i in range(total.size):
                factor[i] = slope[own, j, 0] - half * curvature[own, j, j] * (values[i] - origin)
            for k in range(j):  # the matrix is symmetric
                _add(-curvature[own, j, k], x[k, row], centre[own, k, 0], factor)
            for i in range(total.size):
                total[i] += factor[i] * (values[i] - origin)
