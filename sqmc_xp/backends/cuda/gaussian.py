"""Gaussian draws, densities and whitening, with a thread for each particle."""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cuda.compiling import block_function, cuda, libdevice
from sqmc_xp.backends.cuda.launching import empty, empty_cloud, launch_over, optional, view
from sqmc_xp.backends.portable import gaussian as portable
from sqmc_xp.backends.portable.backward import GaussianSources
from sqmc_xp.backends.portable.gaussian import HALF_LOG_TWO_PI

_broadcast_shapes = lru_cache(maxsize=64)(np.broadcast_shapes)


def ppf(u: Array, loc: Array, scale: Array | None, lower: Array | None) -> Array:
    if lower is not None and lower.ndim > 2:
        return portable.ppf(u, loc, scale, lower, lambda v: ppf(v, None, None, None))
    shape, operands = _operands(u, loc, scale, lower)
    out = empty_cloud(shape, u)
    launch_over(ppf_kernel(u.dtype.type), math.prod(shape[:-1]), *operands, view(out, 3))
    return out


def logpdf(x: Array, loc: Array, scale: Array | None, whitener: Array | None) -> Array:
    if whitener is not None and whitener.ndim > 2:
        return portable.logpdf(x, loc, scale, whitener)
    shape, operands = _operands(x, loc, scale, whitener)
    out = empty(shape[:-1], x)
    launch_over(gaussian_logpdf_kernel, out.size, *operands, out.reshape(-1))
    return out


def whiten(
    loc: Array, scale: Array | None, whitener: Array | None, log_weights: Array, targets: Array
) -> tuple[GaussianSources, Array]:
    """Do that stage, for a `whitener` that all particles share."""
    (n, d), factors = loc.shape, None
    if scale is not None and scale.ndim > 1:
        factors = empty_cloud((n, d if whitener is None else d * (d + 1) // 2), loc)
    sources = GaussianSources(empty_cloud((n, d), loc), empty(n, loc), factors)
    moved = empty_cloud(targets.shape, loc)
    launch_over(
        whiten_kernel,
        max(n, targets.shape[0]),
        (view(loc, 2), optional(scale, 2, loc.dtype, (n, d)), optional(whitener, 2, loc.dtype)),
        (view(log_weights, 1), view(targets, 2)),
        (view(sources.centres, 2), sources.log_weights, optional(factors, 2, loc.dtype)),
        view(moved, 2),
    )
    return sources, moved


def _operands(x: Array, loc: Array, scale: Array, matrix: Array) -> tuple[tuple[int, ...], Any]:
    shape = _broadcast_shapes(*(each.shape for each in (x, loc, scale) if each is not None))
    clouds = (optional(each, 3, x.dtype, shape) for each in (x, loc, scale))
    return shape, (*clouds, optional(matrix, 2, x.dtype))


@cache
def ppf_kernel(real: Any) -> Callable[..., None]:
    quantile = libdevice.normcdfinvf if real is np.float32 else libdevice.normcdfinv

    def gaussian_ppf(u: Array, loc: Array, scale: Array, lower: Array, out: Array) -> None:
        n_rows, n, d = out.shape
        for flat in range(cuda.grid(1), n_rows * n, cuda.gridsize(1)):
            row, i = flat // n, flat % n
            for j in range(d):
                out[row, i, j] = quantile(u[row, i, j])
            for j in range(d - 1, -1, -1):  # an axis needs only those before it
                noise = real(0) if lower.size else out[row, i, j]
                for k in range(j + 1 if lower.size else 0):
                    noise += lower[j, k] * out[row, i, k]
                if scale.size:
                    noise *= scale[row, i, j] if scale[row, i, j] >= real(0) else real(math.nan)
                out[row, i, j] = loc[row, i, j] + noise if loc.size else noise

    return gaussian_ppf


@block_function
def _whitened(x: Array, origin: Array, scale: Array, whitener: Array, j: int) -> Any:
    """Return axis `j` in standard units. The scale and the whitener may be empty."""
    real = x.dtype.type
    z = real(0)
    for k in range(0 if whitener.size else j, j + 1):
        gap = (x[k] - origin[k]) / scale[k] if scale.size else x[k] - origin[k]
        z += whitener[j, k] * gap if whitener.size else gap
    return z


@block_function
def _log_peak(loc: Array, scale: Array, whitener: Array, j: int) -> Any:
    real = loc.dtype.type
    # Zero times a parameter is NaN just when that parameter is not finite.
    term = real(0) * loc[j] - real(HALF_LOG_TWO_PI)
    if scale.size:
        log_scale = real(math.log(scale[j]))
        term += real(0) * log_scale - log_scale
    return term + real(math.log(whitener[j, j])) if whitener.size else term


def gaussian_logpdf_kernel(x: Array, loc: Array, scale: Array, whitener: Array, out: Array) -> None:
    real, (_, n, d) = x.dtype.type, x.shape
    for flat in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        row, i, total = flat // n, flat % n, real(0)
        for j in range(d):
            z = _whitened(x[row, i], loc[row, i], scale[row, i], whitener, j)
            total += _log_peak(loc[row, i], scale[row, i], whitener, j) - real(0.5) * z * z
        out[flat] = total


def whiten_kernel(laws: Any, given: Any, sources: Any, moved: Array) -> None:
    (loc, scale, whitener), (log_weights, targets) = laws, given
    centres, new_log_weights, factors = sources
    (n, d), m, origin = loc.shape, targets.shape[0], targets[0]
    for i in range(cuda.grid(1), max(n, m), cuda.gridsize(1)):
        for side in range(2):
            points, out = (targets, moved) if side else (loc, centres)
            for j in range(d if i < points.shape[0] else 0):
                if factors.size:
                    out[i, j] = points[i, j] - origin[j]
                else:
                    out[i, j] = _whitened(points[i], origin, scale[0], whitener, j)
        if i < n:
            total, place = log_weights[i], 0
            for j in range(d):
                total += _log_peak(loc[i], scale[i], whitener, j)
                for k in range(0 if whitener.size else j, j + 1 if factors.size else 0):
                    entry = whitener[j, k] if whitener.size else loc.dtype.type(1)
                    factors[i, place] = entry / scale[i, k]
                    place += 1
            new_log_weights[i] = total
