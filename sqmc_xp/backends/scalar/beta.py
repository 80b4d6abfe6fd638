"""The incomplete beta function and its inverse, in double precision.

They keep their digits in both tails and for large parameters. `x` always comes with
``y = 1 - x``, since either may be too small to show in the other.
"""

import math

from sqmc_xp.backends.portable.gaussian import HALF_LOG_TWO_PI

_MOST_TERMS = 10**6  # parameters of 1e15 need half as many
_MOST_LOG_ODDS = 708.0  # beyond this, x or y is subnormal


def remainder(k: float) -> float:
    """Return ``log(k!) - (k + 1/2) log(k) + k``, for a real ``k > 0``, by Stirling's series."""
    if k < 15.0:
        return math.lgamma(k + 1.0) - (k + 0.5) * math.log(k) + k
    r = 1.0 / k
    s = r * r
    series = 1 / 12 - (1 / 360 - (1 / 1260 - (1 / 1680 - 1 / 1188 * s) * s) * s) * s
    return HALF_LOG_TWO_PI + series * r


def deviance(k: float, mean: float) -> float:
    """Return ``k log(k / mean) + mean - k``, without terms of size ``k log k`` (Loader 2000)."""
    gap = k - mean
    if abs(gap) < 0.5 * mean:
        return k * math.log1p(gap / mean) - gap
    if k == 0.0:
        return mean
    ratio = k / mean
    return k * (math.log(ratio) if 0.0 < ratio < math.inf else math.log(k) - math.log(mean)) - gap


def log_peak(a: float, b: float) -> float:
    """Return the largest value of ``log(x**a y**b / B(a, b))``."""
    return remainder(a + b) - remainder(a) - remainder(b) + 0.5 * math.log(a * (b / (a + b)))


def log_front(a: float, b: float, x: float, y: float, peak: float) -> float:
    """Return ``log(x**a y**b / B(a, b))``, given its `log_peak`."""
    return peak - deviance(a, (a + b) * x) - deviance(b, (a + b) * y)


def tail_fraction(a: float, b: float, x: float, y: float, slack: float) -> tuple[float, bool]:
    """Return ``x**a y**b / B(a, b)`` over the mass of the nearer tail, and if that is the lower.

    This is the continued fraction of DiDonato & Morris (1992), by Lentz's method. Its relative
    error may be `slack`, which halves the work at 1e-7.
    """
    is_lower = x * (b + 1.0) < y * (a + 1.0)
    if not is_lower:
        a, b, x, y = b, a, y, x
    excess = a * y - b * x + 1.0
    value = upper = a * excess / (a + 1.0)
    lower = 0.0
    for term in range(1, _MOST_TERMS):
        m = float(term)
        share = x / (a + 2.0 * m - 1.0)
        inner = m * (b - m) * share
        top = (a + (m - 1.0)) * (a + b + (m - 1.0)) * share * inner
        bottom = m + inner + (a + m) * (excess + m * (1.0 + y)) / (a + 2.0 * m + 1.0)
        upper, lower = bottom + top / upper, 1.0 / (bottom + top * lower)
        value *= upper * lower
        change = abs(upper * lower - 1.0)
        if not change > 1e-15 or m * change < slack:  # the rest is less than m such changes
            return value, is_lower
    return math.nan, is_lower


def betainc(a: float, b: float, x: float) -> float:
    """Return the CDF of the beta law."""
    return _cdf(a, b, x, 1.0 - x)


def betaincc(a: float, b: float, x: float) -> float:
    """Return one minus that."""
    return _cdf(b, a, 1.0 - x, x)


def _cdf(a: float, b: float, x: float, y: float) -> float:
    if not (0.0 < a < math.inf and 0.0 < b < math.inf and x >= 0.0 and y >= 0.0):
        return math.nan
    fraction, is_lower = tail_fraction(a, b, x, y, 0.0)
    tail = math.exp(log_front(a, b, x, y, log_peak(a, b))) / fraction
    return tail if is_lower else 1.0 - tail


def betaincinv(a: float, b: float, u: float) -> float:
    """Return the quantile of the beta law.

    The log of either tail is concave in the log-odds of x. So after its first step, Newton's
    method closes in from one side and cannot go astray.
    """
    if not (0.0 < a < math.inf and 0.0 < b < math.inf and 0.0 < u < 1.0):
        return u if u == 0.0 or u == 1.0 else math.nan
    is_mirrored = u > 0.5
    if is_mirrored:
        a, b, u = b, a, 1.0 - u
    log_odds, log_u, peak = math.log(a / b), math.log(u), log_peak(a, b)
    resolution = 1e-9 * min(math.sqrt(1.0 / a + 1.0 / b), 1.0) + 1e-15 * abs(log_odds)
    for _ in range(100):
        x, y = 1.0 / (1.0 + math.exp(-log_odds)), 1.0 / (1.0 + math.exp(log_odds))
        fraction, is_lower = tail_fraction(a, b, x, y, 0.0)
        log_density = log_front(a, b, x, y, peak)  # of the log-odds
        log_cdf = log_density - math.log(fraction)
        if not is_lower:
            log_cdf = math.log1p(-math.exp(log_cdf))
        step = (log_u - log_cdf) * math.exp(log_cdf - log_density)
        if math.isnan(step):
            return math.nan
        before, log_odds = log_odds, max(min(log_odds + step, _MOST_LOG_ODDS), -_MOST_LOG_ODDS)
        if abs(log_odds - before) < resolution:
            break
    return 1.0 / (1.0 + math.exp(log_odds if is_mirrored else -log_odds))
