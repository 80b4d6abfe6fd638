"""The Hilbert curve, by the transposed form of Skilling (2004).

A key has ``d * bits`` binary digits. It is held as a column of int64 words, most
significant first; the last word holds what is left over in its low bits. The sign bit of a word
is a digit like the others.
"""

from array_api_compat import device

from sqmc_xp.backends.arrays import Array, array_namespace, by_column
from sqmc_xp.backends.portable.points import shifted_right

# A Gaussian cloud comes out of the logistic map nearly uniform at this slope.
LOGISTIC_SLOPE = 1.3


def standardiser(x: Array) -> Array:
    """Return the centre and the scale of each axis of an (n, d) cloud, shape (2, d).

    The scale follows the mean absolute deviation, which unlike a variance cannot overflow.
    """
    xp = array_namespace(x)
    # Measured from one of the points, a constant axis has a spread of exactly zero.
    centre = x[..., 0, :] + by_column(xp.mean, (x.mT - x[..., 0, :, None]).mT)
    spread = by_column(xp.mean, xp.abs(x.mT - centre[..., None]).mT)
    tiny = float(xp.finfo(x.dtype).smallest_normal)
    return xp.stack([centre, xp.where(spread > tiny, spread / LOGISTIC_SLOPE, 1.0)])


def hilbert_keys(x: Array, standardiser: Array, bits: int) -> Array:
    """Map an (n, d) cloud into the unit cube and return its keys, shape (words, n)."""
    xp = array_namespace(x)
    z = (x - standardiser[0, :]) / standardiser[1, :]
    position = 2.0**bits / (1 + xp.exp(-z))
    cells = xp.astype(xp.where(position >= 0, position, 0.0), xp.int64)
    return keys_of_cells(xp.where(cells < 2**bits, cells, 2**bits - 1), bits)


def key_order(keys: Array, n_bits: int) -> Array:
    """Return the stable permutation that sorts keys of `n_bits` digits, shape (words, n)."""
    xp = array_namespace(keys)
    keys = xp.astype(keys, xp.int64, copy=False)
    keys = keys ^ -(2**63) if n_bits >= 64 else keys  # so that the signed order is the digits'
    order = xp.argsort(keys[-1, :], stable=True)
    for word in reversed(range(keys.shape[0] - 1)):
        order = xp.take(order, xp.argsort(xp.take(keys[word, :], order), stable=True))
    return order


def keys_of_cells(cells: Array, bits: int) -> Array:
    """Return the keys, shape (words, n), of (n, d) int64 cells below ``2**bits``."""
    xp = array_namespace(cells)
    axes = list(xp.unstack(cells, axis=1))
    words = []
    word = digit = xp.zeros_like(axes[0])
    for position in range(bits * len(axes)):
        level, i = bits - 1 - position // len(axes), position % len(axes)
        if position and position % 64 == 0:
            words.append(word)
            word = xp.zeros_like(word)
        # The cell's bits spell the Gray code of the key.
        digit = digit ^ ((axes[i] >> level) & 1)
        word = (word << 1) | digit
        _reorient(axes, i, level)
    return xp.stack([*words, word])


def cells_of_keys(keys: Array, dim: int, bits: int) -> Array:
    """Invert `keys_of_cells` for (n,) keys of one word."""
    xp = array_namespace(keys)
    gray = keys ^ shifted_right(keys, 1)
    axes = [xp.zeros(keys.shape, dtype=xp.int64, device=device(keys))] * dim
    for position in range(bits * dim):
        level, i = position // dim, dim - 1 - position % dim
        axes[i] = axes[i] | (((gray >> position) & 1) << level)
        _reorient(axes, i, level)
    return xp.stack(axes, axis=1)


def _reorient(axes: list[Array], i: int, level: int) -> None:
    """Below `level`, reflect axis 0 if axis `i` has its bit set, and else swap the two."""
    if level == 0:
        return
    below = 2**level - 1
    reflect = ((axes[i] >> level) & 1) * below
    swap = (axes[0] ^ axes[i]) & (reflect ^ below)
    axes[0] = axes[0] ^ reflect ^ swap
    axes[i] = axes[i] ^ swap
