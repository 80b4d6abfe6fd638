"""Operations on a weighted cloud."""

from sqmc_xp.backends.arrays import Array, array_namespace, by_column

FIXED_POINT_ONE = 2.0**62


def gather(x: Array, indices: Array) -> Array:
    """Return the rows of an (n,) or (n, d) array that `indices` names."""
    xp = array_namespace(x)
    if x.ndim == 1:
        return xp.take(x, indices)
    # Each axis comes out contiguous, which is the layout that broadcasts fastest.
    return xp.take(x.T, indices, axis=1).T


def summarise(x: Array, log_weights: Array) -> tuple[Array, Array]:
    """Normalise the log-weights of an (n, d) cloud, and summarise it.

    The summary holds the log of the weights' sum, the effective sample size, the `d` means
    and the `d` variances. Its first entry is NaN if the weights cannot be normalised.
    """
    xp = array_namespace(x)
    peak = xp.max(log_weights, axis=-1, keepdims=True)
    shifted = log_weights - peak
    weights = xp.exp(shifted)
    total = xp.sum(weights, axis=-1, keepdims=True)
    weights = weights / total
    mean = by_column(xp.sum, (x.mT * weights[..., None, :]).mT)
    deviations = x.mT - mean[..., None]
    var = by_column(xp.sum, (deviations * weights[..., None, :] * deviations).mT)
    ess = 1 / xp.sum(weights * weights, axis=-1, keepdims=True)
    log_total = xp.log(total)
    return shifted - log_total, xp.concat([peak + log_total, ess, mean, var], axis=-1)


def inverse_cdf(weights: Array, ticks: Array) -> Array:
    """Return the index that each tick selects from weights that sum to about one.

    The CDF is kept in 64-bit fixed point. Unlike a parallel floating-point sum it is
    monotone and repeatable, so a weight of zero is never selected, also in float32.
    """
    xp = array_namespace(weights)
    cdf, targets = fixed_point(weights, ticks)
    indices = xp.astype(xp.searchsorted(cdf, targets, side="right"), xp.int64, copy=False)
    # Only weights that are all NaN reach the end. The caller reports those later.
    return xp.where(indices < weights.shape[0], indices, weights.shape[0] - 1)


def fixed_point(weights: Array, ticks: Array) -> tuple[Array, Array]:
    """Return the CDF along the last axis, and the ticks on its scale."""
    xp = array_namespace(weights)
    usable = xp.where((weights > 0) & (weights < 1.5), weights, 0.0)
    cdf = xp.cumulative_sum(xp.astype(usable * FIXED_POINT_ONE, xp.int64), axis=-1)
    return cdf, (cdf[..., -1:] >> 33) * (2 * xp.astype(ticks, xp.int64, copy=False) + 1)
