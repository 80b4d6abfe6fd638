"""Gaussian sums between points and the nodes of a regular grid, whose first node is at 0.

A point and a node weigh ``exp(-|point - node|^2)``, a product with a factor for each axis, so
the sums are matrix products.
"""

from array_api_compat import device

from sqmc_xp.backends.arrays import Array, array_namespace
from sqmc_xp.backends.portable.backward import draw_from_rows, row_blocks

SPACING = 0.5
"""Between nodes. The trapezoid rule then has a relative error of 5e-9 along each axis."""


def grid_factors(x: Array, n_nodes: int, reach: float) -> Array:
    """Return ``exp(-(x - node)^2)`` for nodes at 0, `SPACING`, ..., shape (n_nodes, n).

    Beyond `reach` it is zero, which keeps slow subnormal numbers out of the products.
    """
    xp = array_namespace(x)
    gaps = x - SPACING * xp.arange(n_nodes, dtype=x.dtype, device=device(x))[:, None]
    return xp.where(xp.abs(gaps) > reach, 0.0, xp.exp(-(gaps * gaps)))


def grid_spread(
    x: Array, weights: Array, shape: tuple[int, ...], reach: float, chunk: int
) -> Array:
    """Return the weight that (n, d) points give to each node, taking `chunk` at a time."""
    total = 0
    for k in row_blocks(x.shape[0], chunk):
        factors = [grid_factors(x[k, j], count, reach) for j, count in enumerate(shape)]
        total = total + leading(factors, weights[k]) @ factors[-1].T
    return array_namespace(x).reshape(total, shape)


def grid_read(x: Array, masses: Array, reach: float, chunk: int) -> Array:
    """Return the weight that the nodes' `masses` give to each of (n, d) points."""
    pieces = []
    for k in row_blocks(x.shape[0], chunk):
        factors = [grid_factors(x[k, j], count, reach) for j, count in enumerate(masses.shape)]
        pieces.append(contract(masses, factors)[0, :])
    return array_namespace(x).concat(pieces)


def leading(factors: list[Array], weights: Array) -> Array:
    """Return `weights` times the factors of all axes but the last, a row for each node."""
    xp, product = array_namespace(weights), weights[None, :]
    for factor in factors[:-1]:
        product = xp.reshape(product[:, None, :] * factor, (-1, factor.shape[1]))
    return product


def contract(masses: Array, factors: list[Array]) -> Array:
    """Sum `masses` against the factors of the last axes. Rows are the other axes' nodes."""
    xp = array_namespace(masses)
    values = xp.reshape(masses, (-1, factors[-1].shape[0])) @ factors[-1]
    for factor in factors[-2::-1]:
        values = xp.sum(xp.reshape(values, (-1, *factor.shape)) * factor, axis=1)
    return values


def column_draws(masses: Array, u: Array) -> Array:
    """Draw a row from each column of (k, n) masses, or -1 from a column that has none."""
    return draw_from_rows(masses.T, u)
