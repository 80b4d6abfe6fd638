"""Kernels that reduce pairwise weights by a running log-sum-exp, and draw from them.

One side of the pairs is the *owners*, which each get a sum, and the other is summed over.
Block ``(x, y)`` of the grid takes ``2**owner_bits`` owners and *segment* ``y`` of the other
side. If that is fewer owners than threads, several *lanes* share an owner. Each block
writes its partial sums, so there are no atomics and every run gives the same bits.
A running sum is held as ``mass * exp(peak)``.

In the Gaussian kernels a side is its points, its factors and its log-weights. A particle is loaded
as one vector of these. Targets have no factors, and an owner's log-weight is not read.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cuda.compiling import cuda, device_function
from sqmc_xp.backends.cuda.launching import THREADS


@device_function
def _empty_sum(real: Any) -> tuple[Any, Any]:
    """Return a peak and a mass. The peak is finite, so that a term of -inf adds zero, not NaN."""
    return real(np.finfo(real).min), real(0)


@device_function
def _add(peak: Any, mass: Any, exponent: Any, amount: Any) -> tuple[Any, Any]:
    """Add ``amount * exp(exponent)``, at the cost of one exponential."""
    real = type(mass)
    ratio = real(math.exp(-abs(exponent - peak)))
    rises = exponent > peak
    larger, smaller = (amount if rises else mass), (mass if rises else amount)
    return (exponent if rises else peak), larger + ratio * smaller


@device_function
def _logarithm(peak: Any, mass: Any) -> Any:
    real = type(mass)
    return real(-math.inf) if mass == real(0) else peak + real(math.log(mass))


@device_function
def _write(peak: Any, mass: Any, owner: int, owner_bits: int, partial: Array) -> None:
    """Merge the lanes of each owner, and store the block's partial sums."""
    peaks = cuda.shared.array(THREADS, type(mass))
    masses = cuda.shared.array(THREADS, type(mass))
    thread, half = cuda.threadIdx.x, THREADS >> 1
    while half >= 1 << owner_bits:
        if half <= thread < 2 * half:
            peaks[thread], masses[thread] = peak, mass
        cuda.syncthreads()  # each round has its own slots, so one barrier is enough
        if thread < half:
            peak, mass = _add(peak, mass, peaks[thread + half], masses[thread + half])
        half >>= 1
    if thread < 1 << owner_bits and owner < partial.shape[1]:
        partial[cuda.blockIdx.y, owner] = _logarithm(peak, mass)


@device_function
def _pooled(partial: Array, owner: int) -> tuple[Any, Any]:
    """Add up an owner's segments."""
    peak, mass = _empty_sum(partial.dtype.type)
    for segment in range(partial.shape[0]):
        peak, mass = _add(peak, mass, partial[segment, owner], partial.dtype.type(1))
    return peak, mass


@device_function
def _pick(partial: Array, owner: int, u: Any) -> tuple[int, Any]:
    """Return the segment that `u` selects (-1 if none can be), and how far into it."""
    real, (peak, mass) = partial.dtype.type, _pooled(partial, owner)
    left, chosen, share = u * mass, -1, real(0)
    for segment in range(partial.shape[0] if mass > real(0) else 0):
        part = real(math.exp(partial[segment, owner] - peak))
        if part > real(0):
            chosen, share = segment, left / part
            if left < part:
                break
            left -= part
    return chosen, share


def _gaussian_exponent(d: int, n_factors: int) -> Callable[..., Any]:
    is_plain, is_diagonal = n_factors == 0, n_factors == d

    def exponent(source: Array, target: Array) -> Any:
        real = source.dtype.type
        squares = real(0)
        for i in range(d):
            z = target[i] - source[i]
            if is_diagonal:
                z *= source[d + i]
            elif not is_plain:
                row = d + (i * (i + 1) >> 1)
                z *= source[row + i]
                for j in range(d):
                    if j < i:
                        z += source[row + j] * (target[j] - source[j])
            squares += z * z
        return real(-0.5) * squares

    return device_function(exponent)


def _loader(d: int, n_factors: int) -> Callable[..., None]:
    def load(side: Any, i: int, out: Array) -> None:
        for j in range(d):
            out[j] = side[0][i, j]
        for j in range(n_factors):
            out[d + j] = side[1][i, j]

    return device_function(load)


@cache
def gaussian_kernel(d: int, n_factors: int, by_target: bool) -> Callable[..., None]:
    """Sum over sources for each target, or the reverse. The owner's weight is left out."""
    exponent = _gaussian_exponent(d, n_factors)
    own_factors, other_factors = (0, n_factors) if by_target else (n_factors, 0)
    own_rows, rows = d + own_factors, d + other_factors + 1
    load_own, load_other = _loader(d, own_factors), _loader(d, other_factors)

    def gaussian(owners: Any, others: Any, owner_bits: int, span: int, partial: Array) -> None:
        real = partial.dtype.type
        tile = cuda.shared.array((rows, THREADS), real)
        own = cuda.local.array(own_rows, real)
        thread = cuda.threadIdx.x
        owner = (cuda.blockIdx.x << owner_bits) + (thread & ((1 << owner_bits) - 1))
        # A thread past the end repeats the last owner, as it must reach every barrier.
        load_own(owners, min(owner, partial.shape[1] - 1), own)
        peak, mass = _empty_sum(real)
        stop = min((cuda.blockIdx.y + 1) * span, others[2].size)
        for start in range(cuda.blockIdx.y * span, stop, THREADS):
            if start + thread < stop:
                load_other(others, start + thread, tile[:, thread])
                tile[rows - 1, thread] = others[2][start + thread]
            cuda.syncthreads()  # the tile is full
            k, count = thread >> owner_bits, min(stop - start, THREADS)
            # Summed by tile, the small terms of a long segment survive in float32.
            tile_peak, tile_mass = _empty_sum(real)
            while k < count:
                other = tile[:, k]
                term = exponent(other, own) if by_target else exponent(own, other)
                tile_peak, tile_mass = _add(tile_peak, tile_mass, term + other[rows - 1], real(1))
                k += THREADS >> owner_bits
            peak, mass = _add(peak, mass, tile_peak, tile_mass)
            cuda.syncthreads()  # the tile has been read
        _write(peak, mass, owner, owner_bits, partial)

    return gaussian


@cache
def block_kernel(by_target: bool) -> Callable[..., None]:
    """Sum the rows, or the columns, of a stored block of log-densities."""

    def block(block: Array, log_weights: Array, owner_bits: int, span: int, partial: Array) -> None:
        real, thread = partial.dtype.type, cuda.threadIdx.x
        owner = (cuda.blockIdx.x << owner_bits) + (thread & ((1 << owner_bits) - 1))
        peak, mass = _empty_sum(real)
        k = cuda.blockIdx.y * span + (thread >> owner_bits)
        stop = min((cuda.blockIdx.y + 1) * span, log_weights.shape[0])
        while k < stop and owner < partial.shape[1]:
            if by_target:
                peak, mass = _add(peak, mass, block[owner, k] + log_weights[k], real(1))
            elif log_weights[k] != real(-math.inf):  # a row of weight zero may hold anything
                peak, mass = _add(peak, mass, block[k, owner] + log_weights[k], real(1))
            k += THREADS >> owner_bits
        _write(peak, mass, owner, owner_bits, partial)

    return block


def merge_kernel(partial: Array, weights: Array, by_target: int, out: Array) -> None:
    """Add up the segments. Divide a target's weight by its sum, or multiply a source's."""
    real = out.dtype.type
    for owner in range(cuda.grid(1), out.shape[0], cuda.gridsize(1)):
        peak, mass = _pooled(partial, owner)
        log_sum = _logarithm(peak, mass)
        if not by_target:
            out[owner] = real(math.exp(weights[owner] + log_sum))
        elif weights[owner] == real(0):
            out[owner] = real(-math.inf)
        elif mass > real(0):
            out[owner] = real(math.log(weights[owner])) - log_sum
        else:
            out[owner] = real(math.nan)


def _draw_kernel(log_weight: Callable[..., Any]) -> Callable[..., None]:
    """Draw a segment from the partial sums, then go through that segment again."""

    def draw(a: Array, b: Array, n: int, span: int, partial: Array, u: Array, out: Array) -> None:
        real = partial.dtype.type
        for path in range(cuda.grid(1), out.shape[0], cuda.gridsize(1)):
            segment, left = _pick(partial, path, u[path])
            drawn = -1
            if segment >= 0:
                for k in range(segment * span, min((segment + 1) * span, n)):
                    part = real(math.exp(log_weight(a, b, path, k) - partial[segment, path]))
                    if part > real(0):  # so that rounding cannot end on a weight of zero
                        drawn = k
                        left -= part
                        if left < real(0):
                            break
            out[path] = drawn

    return draw


@cache
def gaussian_draw_kernel(d: int, n_factors: int) -> Callable[..., None]:
    exponent = _gaussian_exponent(d, n_factors)
    load, size = _loader(d, n_factors), d + n_factors

    def log_weight(targets: Any, sources: Any, path: int, k: int) -> Any:
        source = cuda.local.array(size, sources[0].dtype.type)
        load(sources, k, source)
        return exponent(source, targets[0][path]) + sources[2][k]

    return _draw_kernel(device_function(log_weight))


block_draw_kernel = _draw_kernel(
    device_function(lambda block, log_weights, path, k: block[path, k] + log_weights[k])
)
