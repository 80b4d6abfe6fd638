"""Kernels that reduce pairwise weights by a running log-sum-exp, and draw from them.

One side of the pairs is the *owners*, which each get a sum, and the other is summed over.
Block ``(x, y)`` of the grid takes ``2**owner_bits`` owners and *segment* ``y`` of the other
side. If that is fewer owners than threads, several *lanes* share an owner. Each block
writes its partial sums, so there are no atomics and every run gives the same bits.

In the Gaussian kernels a side is its points, its factors and its log-weights. A particle is loaded
as one vector of these. Targets have no factors, and an owner's log-weight is not read.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sqmc_xp.backends.arrays import Array
from sqmc_xp.backends.cuda.compiling import cuda, device_function
from sqmc_xp.backends.cuda.launching import THREADS


class _Running(NamedTuple):
    """Device functions on a sum that is held as ``mass * exp(peak)``."""

    floor: float
    """The peak of an empty sum. It is finite, so that a term of -inf adds zero, not NaN."""
    add: Callable[..., Any]
    logarithm: Callable[..., Any]
    write: Callable[..., None]
    pick: Callable[..., Any]


@cache
def _running(real: Any) -> _Running:
    floor = float(np.finfo(real).min)

    @device_function
    def add(peak: Any, mass: Any, exponent: Any, amount: Any) -> tuple[Any, Any]:
        """Add ``amount * exp(exponent)``, at the cost of one exponential."""
        ratio = real(math.exp(-abs(exponent - peak)))
        rises = exponent > peak
        larger, smaller = (amount if rises else mass), (mass if rises else amount)
        return (exponent if rises else peak), larger + ratio * smaller

    @device_function
    def logarithm(peak: Any, mass: Any) -> Any:
        return real(-math.inf) if mass == real(0) else peak + real(math.log(mass))

    @device_function
    def write(peak: Any, mass: Any, owner: int, owner_bits: int, partial: Array) -> None:
        """Merge the lanes of each owner, and store the block's partial sums."""
        peaks = cuda.shared.array(THREADS, real)
        masses = cuda.shared.array(THREADS, real)
        thread, half = cuda.threadIdx.x, THREADS >> 1
        while half >= 1 << owner_bits:
            if half <= thread < 2 * half:
                peaks[thread], masses[thread] = peak, mass
            cuda.syncthreads()  # each round has its own slots, so one barrier is enough
            if thread < half:
                peak, mass = add(peak, mass, peaks[thread + half], masses[thread + half])
            half >>= 1
        if thread < 1 << owner_bits and owner < partial.shape[1]:
            partial[cuda.blockIdx.y, owner] = logarithm(peak, mass)

    @device_function
    def pick(partial: Array, owner: int, u: Any) -> tuple[int, Any]:
        """Return the segment that `u` selects (-1 if none can be), and how far into it."""
        peak, mass = real(floor), real(0)
        for segment in range(partial.shape[0]):
            peak, mass = add(peak, mass, partial[segment, owner], real(1))
        left, chosen, share = u * mass, -1, real(0)
        for segment in range(partial.shape[0] if mass > real(0) else 0):
            part = real(math.exp(partial[segment, owner] - peak))
            if part > real(0):
                chosen, share = segment, left / part
                if left < part:
                    break
                left -= part
        return chosen, share

    return _Running(floor, add, logarithm, write, pick)


def _gaussian_exponent(real: Any, d: int, n_factors: int) -> Callable[..., Any]:
    is_plain, is_diagonal = n_factors == 0, n_factors == d

    def exponent(source: Array, target: Array) -> Any:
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
def gaussian_kernel(real: Any, d: int, n_factors: int, by_target: bool) -> Callable[..., None]:
    """Sum over sources for each target, or the reverse. The owner's weight is left out."""
    floor, add, _, write, _ = _running(real)
    exponent = _gaussian_exponent(real, d, n_factors)
    own_factors, other_factors = (0, n_factors) if by_target else (n_factors, 0)
    own_rows, rows = d + own_factors, d + other_factors + 1
    load_own, load_other = _loader(d, own_factors), _loader(d, other_factors)

    def gaussian(owners: Any, others: Any, owner_bits: int, span: int, partial: Array) -> None:
        tile = cuda.shared.array((rows, THREADS), real)
        own = cuda.local.array(own_rows, real)
        thread = cuda.threadIdx.x
        owner = (cuda.blockIdx.x << owner_bits) + (thread & ((1 << owner_bits) - 1))
        # A thread past the end repeats the last owner, as it must reach every barrier.
        load_own(owners, min(owner, partial.shape[1] - 1), own)
        peak, mass = real(floor), real(0)
        stop = min((cuda.blockIdx.y + 1) * span, others[2].size)
        for start in range(cuda.blockIdx.y * span, stop, THREADS):
            if start + thread < stop:
                load_other(others, start + thread, tile[:, thread])
                tile[rows - 1, thread] = others[2][start + thread]
            cuda.syncthreads()  # the tile is full
            k, count = thread >> owner_bits, min(stop - start, THREADS)
            # Summed by tile, the small terms of a long segment survive in float32.
            tile_peak, tile_mass = real(floor), real(0)
            while k < count:
                other = tile[:, k]
                term = exponent(other, own) if by_target else exponent(own, other)
                tile_peak, tile_mass = add(tile_peak, tile_mass, term + other[rows - 1], real(1))
                k += THREADS >> owner_bits
            peak, mass = add(peak, mass, tile_peak, tile_mass)
            cuda.syncthreads()  # the tile has been read
        write(peak, mass, owner, owner_bits, partial)

    return gaussian


@cache
def block_kernel(real: Any, by_target: bool) -> Callable[..., None]:
    """Sum the rows, or the columns, of a stored block of log-densities."""
    floor, add, _, write, _ = _running(real)

    def block(block: Array, log_weights: Array, owner_bits: int, span: int, partial: Array) -> None:
        thread = cuda.threadIdx.x
        owner = (cuda.blockIdx.x << owner_bits) + (thread & ((1 << owner_bits) - 1))
        peak, mass = real(floor), real(0)
        k = cuda.blockIdx.y * span + (thread >> owner_bits)
        stop = min((cuda.blockIdx.y + 1) * span, log_weights.shape[0])
        while k < stop and owner < partial.shape[1]:
            if by_target:
                peak, mass = add(peak, mass, block[owner, k] + log_weights[k], real(1))
            elif log_weights[k] != real(-math.inf):  # a row of weight zero may hold anything
                peak, mass = add(peak, mass, block[k, owner] + log_weights[k], real(1))
            k += THREADS >> owner_bits
        write(peak, mass, owner, owner_bits, partial)

    return block


@cache
def merge_kernel(real: Any, by_target: bool) -> Callable[..., None]:
    """Add up the segments. Divide a target's weight by its sum, or multiply a source's."""
    floor, add, logarithm, _, _ = _running(real)

    def merge(partial: Array, weights: Array, out: Array) -> None:
        for owner in range(cuda.grid(1), out.shape[0], cuda.gridsize(1)):
            peak, mass = real(floor), real(0)
            for segment in range(partial.shape[0]):
                peak, mass = add(peak, mass, partial[segment, owner], real(1))
            log_sum = logarithm(peak, mass)
            if not by_target:
                out[owner] = real(math.exp(weights[owner] + log_sum))
            elif weights[owner] == real(0):
                out[owner] = real(-math.inf)
            elif mass > real(0):
                out[owner] = real(math.log(weights[owner])) - log_sum
            else:
                out[owner] = real(math.nan)

    return merge


def _draw_kernel(real: Any, log_weight: Callable[..., Any]) -> Callable[..., None]:
    """Draw a segment from the partial sums, then go through that segment again."""
    pick = _running(real).pick

    def draw(a: Array, b: Array, n: int, span: int, partial: Array, u: Array, out: Array) -> None:
        for path in range(cuda.grid(1), out.shape[0], cuda.gridsize(1)):
            segment, left = pick(partial, path, u[path])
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
def gaussian_draw_kernel(real: Any, d: int, n_factors: int) -> Callable[..., None]:
    exponent = _gaussian_exponent(real, d, n_factors)
    load, size = _loader(d, n_factors), d + n_factors

    def log_weight(targets: Any, sources: Any, path: int, k: int) -> Any:
        source = cuda.local.array(size, real)
        load(sources, k, source)
        return exponent(source, targets[0][path]) + sources[2][k]

    return _draw_kernel(real, device_function(log_weight))


@cache
def block_draw_kernel(real: Any) -> Callable[..., None]:
    def log_weight(block: Array, log_weights: Array, path: int, k: int) -> Any:
        return block[path, k] + log_weights[k]

    return _draw_kernel(real, device_function(log_weight))
