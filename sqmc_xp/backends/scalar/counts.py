"""One count's mass or quantile, in double precision. `portable.counts` has the conventions.

In all three families, ``mass(k + 1) = mass(k) * (a + b k) / (k + 1)``.
"""

import math

from sqmc_xp.backends.portable import gaussian
from sqmc_xp.backends.portable.counts import BINOMIAL, NEGATIVE_BINOMIAL, POISSON
from sqmc_xp.backends.scalar import beta

_SMALL_MEAN = 12.0  # up to which adding masses from zero is the fastest way
_MODERATE_MEAN = 120.0  # up to which it is faster than evaluating the CDF
_MOST_ADDED = 1000.0  # in a long tail
_LONGEST_WALK = 48.0  # from mass to mass, at about the cost of evaluating the CDF again
_SLACK = 1e-3  # of a count's mass, by which a first evaluation of the CDF may err
_TIE = 2e-15  # a CDF that rounding has left this much short of u counts as reaching it


def is_valid(family: int, n: float, p: float, q: float) -> bool:
    if family == POISSON:
        return 0.0 <= n < math.inf
    if family == BINOMIAL:
        return 0.0 <= n < math.inf and n == _floor(n) and p >= 0.0 and q >= 0.0
    return 0.0 < n < math.inf and p > 0.0 and q >= 0.0


def log_peak(family: int, k: float, n: float) -> float:
    """Return the log-mass of `k` in the law whose mean it is. Many particles often share it."""
    if not 0.0 <= k < math.inf or k != _floor(k) or (family == BINOMIAL and k > n):
        return k if math.isnan(k) else -math.inf
    if k == 0.0 or (family == BINOMIAL and k == n):
        return 0.0
    if family == POISSON:
        return -beta.remainder(k) - 0.5 * math.log(k)
    other, total = (n - k, n) if family == BINOMIAL else (n, n + k)
    ratio = total / other if family == BINOMIAL else other / total
    remainders = beta.remainder(total) - beta.remainder(k) - beta.remainder(other)
    return remainders + 0.5 * math.log(ratio / k)


def log_mass(family: int, k: float, n: float, p: float, q: float, peak: float) -> float:
    if not is_valid(family, n, p, q):
        return math.nan
    if peak == -math.inf:
        return peak
    if family == POISSON:
        return peak - beta.deviance(k, n)
    if family == BINOMIAL:
        return peak - beta.deviance(k, n * p) - beta.deviance(n - k, n * q)
    return peak - beta.deviance(n, (n + k) * p) - beta.deviance(k, (n + k) * q)


def quantile(family: int, u: float, n: float, p: float, q: float) -> float:
    """Return the least count whose CDF reaches `u`."""
    if not (is_valid(family, n, p, q) and 0.0 <= u <= 1.0):
        return math.nan
    below, above = u * (1.0 - _TIE), (1.0 - u) * (1.0 + _TIE)
    is_mirrored = family == BINOMIAL and p > q  # then count the failures
    if is_mirrored:
        below, above, p, q = above, below, q, p
    k = _quantile(family, below, above, n, p, q)
    return n - k if is_mirrored else k


def _quantile(family: int, u: float, v: float, n: float, p: float, q: float) -> float:
    """Do so given ``v = 1 - u`` as well."""
    mean = n if family == POISSON else n * p if family == BINOMIAL else n * q / p
    if mean == 0.0 or u == 0.0:
        return 0.0
    if v == 0.0 or mean == math.inf:
        return n if family == BINOMIAL else math.inf
    guess, doubt = mean, math.inf
    if mean > _SMALL_MEAN:
        guess, doubt = _cornish_fisher(family, _normal_quantile(u, v), mean, p, q)
        if doubt == 0.0:
            return guess
    if doubt > 0.5 and mean < _MODERATE_MEAN and v > 1e-9:
        guess = _by_adding(family, u, n, p, q)
        if guess < _MOST_ADDED:
            return guess
    return _by_search(family, u, v, n, p, q, max(_floor(guess), 0.0))


def _recurrence(family: int, n: float, p: float, q: float) -> tuple[float, float]:
    if family == POISSON:
        return n, 0.0
    return (n * (p / q), -p / q) if family == BINOMIAL else (n * q, q)


def _by_adding(family: int, u: float, n: float, p: float, q: float) -> float:
    a, b = _recurrence(family, n, p, q)
    log_first = -n
    if family != POISSON:
        stay, leave = (q, p) if family == BINOMIAL else (p, q)
        log_first = n * (math.log1p(-leave) if leave < 0.5 else math.log(stay))
    k, mass = 0.0, math.exp(log_first)
    total = mass
    while total < u and k < _MOST_ADDED:
        mass *= (a + b * k) / (k + 1.0)
        if not mass > 0.0:  # rounding has left the whole sum short
            break
        k, total = k + 1.0, total + mass
    return k


def _cornish_fisher(family: int, z: float, mean: float, p: float, q: float) -> tuple[float, float]:
    """Return the quantile at the normal score `z`, and 0 if that is sure or else a bound.

    The expansion has a continuity correction. As in Giles (2016), it is sure unless it falls
    within its own error of the border between two counts.
    """
    var = mean if family == POISSON else mean * q if family == BINOMIAL else mean / p
    skew = 1.0 if family == POISSON else q - p if family == BINOMIAL else (1.0 + q) / p
    deviation, zz, size = math.sqrt(var), z * z, max(skew, 1.0)
    third = (3.0 * skew * skew - 1.0) * (zz - 3.0) / 48 - skew * skew * (2.0 * zz - 5.0) / 36
    whole = _floor(mean)  # kept apart, or a huge mean would round the rest
    rest = mean - whole + deviation * z + skew * (zz - 1.0) / 6 + z * (third - 1 / 24) / deviation
    if (abs(z) + 1.0) * size > deviation:  # the terms do not shrink
        # Guess by a gamma law of the same skewness, in Wilson and Hilferty's approximation.
        sixth = size / (6.0 * deviation)
        root = 1.0 + sixth * (z - sixth)
        return mean + deviation * (root * root * root - 1.0) / (3.0 * sixth), math.inf
    error = (0.04 + (0.02 + 0.012 * zz) * zz) * size * size * size / var
    error = error if error > 1e-9 else 0.0  # of a count that has a mass below 1e-4
    k = _floor(rest + 0.5 + error)
    return whole + k, 0.0 if k < rest + 0.5 - error else error


def _by_search(family: int, u: float, v: float, n: float, p: float, q: float, k: float) -> float:
    """From a guess `k`, leap by Newton's method on the log of the tail until a walk will do."""
    a, b = _recurrence(family, n, p, q)
    low, high = -1.0, n if family == BINOMIAL else math.inf  # the answer is in (low, high]
    slack = _SLACK
    for _ in range(2000):
        k = max(min(k, high - 1.0), low + 1.0)
        mass = math.exp(log_mass(family, k, n, p, q, log_peak(family, k, n)))
        at_most, beyond = _tails(family, k, n, p, q, mass, slack * mass)
        tail, wanted = (at_most, u) if u < v else (beyond, v)
        excess = tail - wanted if u < v else wanted - tail  # of the CDF over u
        if abs(excess) < _LONGEST_WALK * mass and 1e-3 * wanted < tail < 1e3 * wanted:
            k, margin = _by_walking(a, b, k, mass, excess)
            if margin >= 4.0 * slack * mass:
                return k
            slack = 0.0  # too near a border to tell, or the walk gave up: go on exactly
            continue
        low, high = (low, k) if excess >= 0.0 else (k, high)
        if not high - low > max(1.0, 1e-15 * low):
            break
        leap = abs(math.log(tail / wanted)) * tail / mass
        k += _floor(leap + 1.0) * (-1.0 if excess >= 0.0 else 1.0)
        if not low < k < high:
            k = _floor(0.5 * (low + high)) if high < math.inf else 2.0 * low + 1.0
    return high


def _by_walking(a: float, b: float, k: float, mass: float, excess: float) -> tuple[float, float]:
    """Return the quantile, and how far `excess` could be off without changing it.

    That margin is negative if the walk gave up, as it must in a tail that falls like ``1 / k``.
    """
    while excess >= mass and k > 0.0:
        excess, k = excess - mass, k - 1.0
        mass *= (k + 1.0) / (a + b * k)
    steps = 0.0
    while excess < 0.0 and steps < 4.0 * _LONGEST_WALK:
        mass *= (a + b * k) / (k + 1.0)
        if not mass > 0.0:
            return k, math.inf
        excess, k, steps = excess + mass, k + 1.0, steps + 1.0
    return k, min(excess, mass - excess) if k > 0.0 else excess


def _tails(
    family: int, k: float, n: float, p: float, q: float, mass: float, slack: float
) -> tuple[float, float]:
    """Return the probabilities of at most `k`, whose mass is given, and of more."""
    if family == POISSON:
        is_lower, ratio, term, j = k < n, 0.0, 1.0, k
        while term > 1e-17 * ratio:  # away from the mean, the masses fall ever faster
            term *= j / n if is_lower else n / (j + 1.0)
            ratio, j = ratio + term, j - 1.0 if is_lower else j + 1.0
        tail = mass * (ratio + 1.0 if is_lower else ratio)
    else:
        a, x, y = (n, p, q) if family == NEGATIVE_BINOMIAL else (n - k, q, p)
        fraction, is_lower = beta.tail_fraction(a, k + 1.0, x, y, slack)
        tail = mass * y * (n + k if family == NEGATIVE_BINOMIAL else a) / fraction
    return (tail, 1.0 - tail) if is_lower else (1.0 - tail, tail)


def _floor(x: float) -> float:
    """On the CPU, `math.floor` gives an int64."""
    return float(math.floor(x)) if abs(x) < 2.0**52 else x


def _normal_quantile(u: float, v: float) -> float:
    x = u - 0.5
    if abs(x) <= 0.425:
        return x * _rational(0.180625 - x * x, gaussian.CENTRE_TOP, gaussian.CENTRE_BOTTOM)
    r = math.sqrt(-math.log(min(u, v)))
    if r <= 5.0:
        return math.copysign(_rational(r - 1.6, gaussian.TAIL_TOP, gaussian.TAIL_BOTTOM), x)
    return math.copysign(_rational(r - 5.0, gaussian.FAR_TOP, gaussian.FAR_BOTTOM), x)


def _rational(x: float, top: tuple[float, ...], bottom: tuple[float, ...]) -> float:
    above = below = 0.0
    for k in range(8):
        above, below = above * x + top[k], below * x + bottom[k]
    return above / below
