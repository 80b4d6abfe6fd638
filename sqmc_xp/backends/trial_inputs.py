"""Awkward inputs for each kernel and stage, from a generator that has its name."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends.backend import Backend
from sqmc_xp.backends.portable import counts, hilbert
from sqmc_xp.backends.portable.backward import GaussianSources, gaussian_block
from sqmc_xp.backends.stages import Strata

Inputs: TypeAlias = Iterator[tuple[Any, ...]]

_KEY = 0xF1234567_89ABCDEF  # the top bit is set, which a signed type would mangle
DTYPE, SPECIAL = object(), object()  # stand for the backend's dtype and special functions
_LIKE = np.zeros(0)


def _log_weights(rng: np.random.Generator, n: int) -> NDArray[Any]:
    """Return log-weights with a long run of impossible particles, and scattered ones."""
    log_weights = np.where(rng.random(n) < 0.2, -np.inf, 2 * rng.normal(size=n))
    log_weights[: n // 3] = -np.inf
    log_weights[n // 2] = 1
    return log_weights


def _weights(rng: np.random.Generator, n: int) -> NDArray[Any]:
    weights = np.exp(_log_weights(rng, n))
    return np.asarray(weights / weights.sum())


def _lower(rng: np.random.Generator, d: int) -> NDArray[Any]:
    return np.tril(rng.uniform(0.3, 1, (d, d)))


def sobol(rng: np.random.Generator, n: int) -> Inputs:
    directions = rng.integers(2**32, size=(3, max((n - 1).bit_length(), 1)))
    yield directions, n, _KEY, True, DTYPE
    yield directions, n, _KEY, False, DTYPE
    yield directions[1:2], n, None, False, DTYPE


def uniforms(rng: np.random.Generator, n: int) -> Inputs:
    yield n, 3, _KEY, _LIKE


def strata(rng: np.random.Generator, n: int) -> Inputs:
    yield from ((n, _KEY, False, _LIKE), (n, _KEY, True, _LIKE), (n, None, False, _LIKE))


def gaussian_ppf(rng: np.random.Generator, n: int) -> Inputs:
    u, loc, scale = rng.random((n, 3)), rng.normal(size=(n, 3)), rng.uniform(0.5, 2, (n, 3))
    yield u, loc, scale, _lower(rng, 3)
    yield u, loc[0], None, None
    yield rng.random((n, 7)), loc[:, :1], None, _lower(rng, 7)
    yield u[0], loc[:, :1], scale[0], _lower(rng, 3)
    yield u[:5, None], loc, scale[:, :1], None
    yield u, loc, -scale[:1, :1], None
    yield u, loc, scale * [-1, -1, 1], None


gaussian_logpdf = gaussian_ppf


def mixture_ppf(rng: np.random.Generator, n: int) -> Inputs:
    u, locs, scales = rng.random((n, 1)), rng.normal(size=(n, 3)), rng.uniform(0.7, 2, (n, 3))
    yield u, np.array([0.25, 0.25, 0.5]), locs, scales, SPECIAL
    yield u**4, rng.dirichlet([4, 4], n), locs[0, :2], scales[:, :1], SPECIAL
    yield u, np.array([0.25, 0, 0.75]), locs * [0, 1, 1], scales * [0, 1, 1], SPECIAL
    yield u[:5, None], np.array([0.5, 0.5]), locs[:, :2], np.sign(u - 0.5), SPECIAL


def _count_laws(rng: np.random.Generator, n: int) -> Iterator[tuple[Any, ...]]:
    """Yield counts within two deviations of their means, and their laws."""
    size, p = np.ceil(10 ** rng.uniform(0, 2.5, (n, 2))), rng.integers(4, 61, (n, 1)) / 64
    for family, mean, var in (
        (counts.BINOMIAL, size * p, size * p * (1 - p)),
        (counts.POISSON, size, size),
        (counts.NEGATIVE_BINOMIAL, size * (1 - p) / p, size * (1 - p) / p**2),
    ):
        k = np.round(mean + rng.uniform(-2, 2, (n, 2)) * var**0.5)
        k = np.clip(k, 0, size if family == counts.BINOMIAL else None)
        yield family, k, size, p, 1 - p, SPECIAL


def count_logpdf(rng: np.random.Generator, n: int) -> Inputs:
    for family, k, size, *rest in _count_laws(rng, n):
        yield family, k, size, *rest
        yield family, np.array([3, 0, -1, 0.5, np.nan])[:, None, None], size - 2, *rest
    p = np.append([0, 1, -0.5, np.nan], rng.random(n))
    for k in (0, 7, 20, 2.5):
        yield counts.BINOMIAL, np.array([k * 1.0]), np.array([20.0]), p, 1 - p, SPECIAL


def count_ppf(rng: np.random.Generator, n: int) -> Inputs:
    special = Backend(np).special
    for family, k, size, p, q, _ in _count_laws(rng, n):
        # Amid the mass of a count, where rounding cannot change the draw.
        u = counts.cdf(family, k, size, p, q, special)
        u -= np.exp(counts.logpdf(family, k, size, p, q, special)) / 2
        yield family, u, np.where(rng.random((n, 2)) < 0.1, -1, size), p, q, SPECIAL


def standardiser(rng: np.random.Generator, n: int) -> Inputs:
    yield (rng.normal(size=(n, 3)) * [1, 1e4, 0] + [5, 0, 0.1],)


def hilbert_keys(rng: np.random.Generator, n: int) -> Inputs:
    for d, bits in ((2, 9), (1, 12), (8, 8), (13, 5), (70, 2)):
        # Points at the centres of their cells, where rounding cannot change the key.
        share = (rng.integers(2**bits, size=(n, d)) + 0.5) / 2**bits
        z = np.log(share / (1 - share))
        z[0], z[-1, 0] = 1e4, -1e4
        standardiser = rng.uniform(0.5, 1, (2, d))
        yield standardiser[0] + standardiser[1] * z, standardiser, bits


def key_order(rng: np.random.Generator, n: int) -> Inputs:
    for n_bits in (5, 26, 40, 64):
        yield rng.integers(2**n_bits, size=(1, n), dtype=np.uint64).view(np.int64), n_bits
    yield hilbert.keys_of_cells(rng.integers(2, size=(n, 40)), 2), 80


def gather(rng: np.random.Generator, n: int) -> Inputs:
    indices = rng.integers(n, size=n + 2)
    yield from ((rng.random((n, 3)), indices), (rng.random(n), indices), (indices[:n], indices))


def summarise(rng: np.random.Generator, n: int) -> Inputs:
    yield rng.normal(size=(n, 3)) + 10, _log_weights(rng, n) - 500
    yield rng.normal(size=(n, 1)), np.full(n, -np.inf)


def inverse_cdf(rng: np.random.Generator, n: int) -> Inputs:
    ticks = np.append(rng.integers(2**32, size=n), [0, 2**32 - 1])
    yield from ((_weights(rng, n), np.sort(ticks)), (_weights(rng, n), ticks))


def _pairs(rng: np.random.Generator, n: int) -> Iterator[tuple[GaussianSources, NDArray[Any]]]:
    for d, n_factors in ((2, 0), (2, 2), (2, 3), (1, 0), (3, 6), (33, 0)):
        factors = rng.uniform(0.5, 1, (n, n_factors)) if n_factors else None
        targets = np.repeat(rng.normal(size=(n // 8 + 2, d)), 2, axis=0)[1:]
        targets[len(targets) // 2] = 40 / d**0.5  # so far off that its row underflows
        yield GaussianSources(rng.normal(size=(n, d)), _log_weights(rng, n), factors), targets


gaussian_log_totals = _pairs


def _safe_uniforms(rng: np.random.Generator, log_rows: NDArray[Any]) -> NDArray[Any]:
    """Return uniforms amid the mass of some source, where rounding cannot change the draw."""
    rows = np.exp(log_rows - log_rows.max(axis=1, keepdims=True))
    rows /= rows.sum(axis=1, keepdims=True)
    picks = ((rows > rows.max(axis=1, keepdims=True) / 20) * rng.random(rows.shape)).argmax(axis=1)
    return np.asarray((rows.cumsum(axis=1) - rows / 2)[np.arange(len(rows)), picks])


def gaussian_sums(rng: np.random.Generator, n: int) -> Inputs:
    for sources, targets in _pairs(rng, n):
        yield sources, targets, _weights(rng, len(targets))


def gaussian_draws(rng: np.random.Generator, n: int) -> Inputs:
    for sources, targets in _pairs(rng, n):
        log_rows = gaussian_block(sources, targets) + sources.log_weights
        yield sources, targets, _safe_uniforms(rng, log_rows)
    sources, targets = next(_pairs(rng, n))
    sources.log_weights[-1] = np.nan
    yield sources, targets, rng.random(len(targets))


def block_sums(rng: np.random.Generator, n: int) -> Inputs:
    block, weights = 3 * rng.normal(size=(5, n)) - 900, np.array([0.3, 0, 0.1, 0.2, 0.4])
    block[1] = -np.inf  # harmless, as its weight is zero
    yield block, _log_weights(rng, n), weights
    yield block, _log_weights(rng, n), weights[::-1].copy()


def block_draws(rng: np.random.Generator, n: int) -> Inputs:
    block, log_weights = 3 * rng.normal(size=(5, n)) - 900, _log_weights(rng, n)
    u = _safe_uniforms(rng, block + log_weights)
    block[1], block[3, -1] = -np.inf, np.nan
    yield block, log_weights, u


def grid_factors(rng: np.random.Generator, n: int) -> Inputs:
    yield rng.integers(20, size=n) / 2 + rng.uniform(0.1, 0.4, n), 21, 6.0


def grid_spread(rng: np.random.Generator, n: int) -> Inputs:
    for shape in ((9, 6), (37,), (5, 7, 8)):
        yield rng.uniform(0, 3, (n, len(shape))), _weights(rng, n), shape, 6.0, 256


def grid_read(rng: np.random.Generator, n: int) -> Inputs:
    for x, _, shape, reach, chunk in grid_spread(rng, n):
        yield x, rng.random(shape), reach, chunk


def column_draws(rng: np.random.Generator, n: int) -> Inputs:
    log_masses = np.array([_log_weights(rng, 9) for _ in range(n + 1)])
    u, masses = _safe_uniforms(rng, log_masses), np.exp(log_masses).T
    masses[:, 0] = 0
    yield masses, u


def select(rng: np.random.Generator, n: int) -> Inputs:
    # Few weights, and of two sizes, so that rounding is most unlikely to change a draw.
    weights, x, lookahead = np.zeros(n), rng.normal(size=(n, 3)), rng.normal(size=n)
    weights[rng.integers(n, size=16)] = np.tile([1, 3], 8)
    log_weights, summary = np.log(weights / weights.sum()), np.array([0.7, 0.6 * n, *x[0], 1, 1, 1])
    own, favour = _log_weights(rng, n), (log_weights, summary, lookahead)
    yield x, own, favour, np.array(0.7), n, Strata(_KEY)
    yield x, own, favour, np.array(0.5), n, Strata(_KEY)
    yield x, log_weights, (log_weights, summary, None), 0.7, n, Strata(_KEY, True)
    yield x, log_weights, (log_weights, summary, None), None, n // 3 + 2, Strata(None)


def live_particles(rng: np.random.Generator, n: int) -> Inputs:
    yield rng.normal(size=(n, 2)), _log_weights(rng, n).round()


def weigh(rng: np.random.Generator, n: int) -> Inputs:
    lineage = rng.permutation(n + 3) * 1.0, rng.integers(n + 3, size=n)
    for d, n_axes, bits in ((2, 2, 4), (3, 1, 6), (9, 9, 3), (1, 40, 2)):
        # Few values, so that rounding is most unlikely to change a cell.
        coordinates = rng.integers(7, size=(n, n_axes)) ** 1.5 * (np.arange(n_axes) != 5)
        x, log_weights = rng.normal(size=(n, d)) + 10, _log_weights(rng, n)
        yield x, log_weights - 500, rng.normal(size=n), coordinates, bits, *lineage
    yield x, log_weights, -3.0, None, 0, *lineage
    yield x, np.where(np.arange(n) == n - 1, np.nan, log_weights), 0.0, None, 0, None, None


def reweigh(rng: np.random.Generator, n: int) -> Inputs:
    yield rng.normal(size=(n, 2)) + 10, _weights(rng, n)


def whiten(rng: np.random.Generator, n: int) -> Inputs:
    loc, scale, lower = rng.normal(size=(n, 3)), rng.uniform(0.5, 2, (n, 3)), _lower(rng, 3)
    for noise in ((scale[0], lower), (None, None), (scale[:, :1], None), (scale, lower)):
        yield loc, *noise, _log_weights(rng, n), rng.normal(size=(n // 2 + 3, 3))


def frame(rng: np.random.Generator, n: int) -> Inputs:
    sources = GaussianSources(rng.normal(size=(n, 2)), _log_weights(rng, n) - 500)
    yield sources, rng.normal(size=(n // 2 + 3, 2)), 3.0


def unsort(rng: np.random.Generator, n: int) -> Inputs:
    yield from ((values, rng.permutation(n)) for values in (np.arange(n), rng.random((n, 2))))


def place_paths(rng: np.random.Generator, n: int) -> Inputs:
    yield from ((rng.normal(size=(9, 2)), rng.integers(least, 9, n)) for least in (-1, 0))
