"""Each built-in law against SciPy, on a dense sweep that reaches far into both tails."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc_xp import distributions as dist
from sqmc_xp.backends import get_backend, to_numpy


class _Family(NamedTuple):
    ours: Callable[..., dist.Distribution]
    theirs: Callable[..., Any]
    """Takes `scipy.stats`, and then our parameters."""
    rows: list[tuple[float, ...]]


FAMILIES = {
    "Normal": _Family(dist.Normal, lambda s, *a: s.norm(*a), [(0, 1), (-3, 0.01)]),
    "StudentT": _Family(
        dist.StudentT,
        lambda s, *a: s.t(*a),
        [(df, 0, 1) for df in (0.7, 1, 2.5, 8, 100, 290, 2000, 30000, 99000, 1e7)],
    ),
    "Laplace": _Family(dist.Laplace, lambda s, *a: s.laplace_asymmetric(1, *a), [(1, 2)]),
    "LogNormal": _Family(
        dist.LogNormal,
        lambda s, loc, scale: s.lognorm(scale, scale=np.exp(loc)),
        [(0, 1), (-3, 0.2), (2, 3)],
    ),
    "TruncatedNormal": _Family(
        lambda low, high: dist.TruncatedNormal(0, 1, low, high),
        lambda s, *a: s.truncnorm(*a),
        [(-1, 2), (-0.5, 0.25), (0, math.inf), (9, 10), (-math.inf, -15)],
    ),
    "Uniform": _Family(dist.Uniform, lambda s, a, b: s.uniform(a, b - a), [(-4, 4)]),
    "Gamma": _Family(
        lambda shape, scale: dist.Gamma(shape, scale=scale),
        lambda s, shape, scale: s.gamma(shape, scale=scale),
        [(0.1, 2), (0.1, 1000), (0.5, 1), (1, 1), (7, 4), (60, 0.25), (20000, 1)],
    ),
    "Beta": _Family(
        dist.Beta,
        lambda s, *a: s.beta(*a),
        [(1, 100), (100, 1), (0.1, 3), (0.5, 0.5), (2, 5), (30, 40), (3, 20000), (5000, 5000)],
    ),
    "Poisson": _Family(
        dist.Poisson, lambda s, *a: s.poisson(*a), [(m,) for m in (1e-4, 0.7, 11, 14, 300, 1e5)]
    ),
    "Binomial": _Family(
        dist.Binomial,
        lambda s, *a: s.binom(*a),
        [(1, 0.3), (20, 0.875), (900, 0.4), (5000, 0.001), (4e6, 0.25), (1e8, 1e-7), (2**31, 1e-4)],
    ),
    "NegativeBinomial": _Family(
        dist.NegativeBinomial,
        lambda s, *a: s.nbinom(*a),
        [(0.5, 0.3), (5, 0.9), (40, 0.125), (2, 0.001), (0.25, 0.001), (4e6, 0.9375)],
    ),
}


def law_mismatch(name: str, n: int) -> str | None:
    """Describe how a law's `ppf` or `logpdf` departs from SciPy's, at `n` levels for each row."""
    from scipy import special, stats  # slow to import

    real, (ours, theirs, rows) = np.dtype(get_backend().dtype_name), FAMILIES[name]
    # As far out as a run's uniforms go, and evenly in the log of either tail.
    edge = math.log(2) * (33 if real == np.float64 else 24)
    u = special.expit(np.linspace(-edge, edge, n)).astype(real).astype(float)[:, None]
    parameters = np.array(rows, real).astype(float).T[:, :, None, None]  # (row, level, axis)
    law, exact = ours(*parameters), theirs(stats, *parameters)
    x = to_numpy(law.ppf(u)).astype(float)
    log_density = to_numpy(law.logpdf(x))[..., None]
    rtol = 1e-7 if real == np.float64 else 1e-3
    if law.is_discrete:
        # Rounding may take a level across a step of the CDF.
        slack = rtol * np.minimum(u, 1 - u) + 4 * np.finfo(real).eps * (real == np.float32)
        from_below = (exact.cdf(x - 1) <= u + slack) & (u - slack <= exact.cdf(x))
        from_above = (exact.sf(x) <= 1 - u + slack) & (1 - u - slack <= exact.sf(x - 1))
        is_quantile = np.where(u < 0.5, from_below, from_above)
        expected = np.log(exact.pmf(x))  # SciPy's own logpmf loses digits for large counts
    else:
        quantiles = np.where(u < 0.5, exact.ppf(u), exact.isf(1 - u))
        is_positive = name in ("LogNormal", "Gamma", "Beta")  # and so is accurate near zero
        floor = 1e4 * np.finfo(real).tiny if is_positive else rtol * 1e-2
        is_quantile, expected = np.isclose(x, quantiles, rtol, floor), exact.logpdf(x)
    is_density = np.isclose(log_density, expected, rtol, rtol)
    return _first(rows, "ppf", u, x, is_quantile) or _first(
        rows, "logpdf", x, log_density, is_density
    )


def _first(
    rows: list[Any], method: str, points: NDArray[Any], found: NDArray[Any], is_right: NDArray[Any]
) -> str | None:
    for place in map(tuple, np.argwhere(~is_right)):
        point = np.broadcast_to(points, found.shape)[place]
        return (
            f"{(~is_right).sum()} of {is_right.size} differ: with parameters {rows[place[0]]}, "
            f"{method}({point}) is {found[place]}"
        )
    return None
