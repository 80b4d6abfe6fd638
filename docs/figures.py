"""Draw the pictures of method.md into the folder ``images`` beside this file."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import sqmc_xp as sx
from sqmc_xp import qmc

IMAGES = Path(__file__).parent / "images"


def two_panels(left: str, right: str) -> Figure:
    figure, axes = plt.subplots(1, 2, figsize=(7, 3.9), layout="constrained")
    for ax, title in zip(axes, (left, right), strict=True):
        ax.set(title=title, xticks=[], yticks=[], box_aspect=1)
    return figure


def points(side: int = 8) -> Figure:
    """Compare two sets of points, on a grid that has as many squares as a set has points."""
    n, edges = side**2, np.linspace(0, 1, side + 1)
    sets = np.random.default_rng(0).random((n, 2)), sx.to_numpy(qmc.sobol(n, 2, seed=0))
    figure = two_panels("Independent points", "Scrambled Sobol' points")
    for ax, u in zip(figure.axes, sets, strict=True):
        is_empty = np.histogram2d(*u.T, bins=(edges, edges))[0].T == 0
        ax.pcolormesh(edges, edges, is_empty, cmap="Greys", vmin=0, vmax=5, ec="0.7", lw=0.4)
        ax.scatter(*u.T, s=16)
    return figure


def hilbert(bits: int = 4, n: int = 256) -> Figure:
    """Show the curve, and a cloud in its order. The colour is the position along the curve."""
    cells = sx.to_numpy(qmc.hilbert_cells(np.arange(4**bits), 2, bits))
    cloud = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], n)
    cloud = cloud[sx.to_numpy(qmc.hilbert_argsort(cloud))]
    figure = two_panels("The Hilbert curve", "Particles joined in its order")
    for ax, x in zip(figure.axes, (cells, cloud), strict=True):
        ax.plot(*x.T, color="0.55", lw=0.8, zorder=1)
        ax.scatter(*x.T, c=np.arange(len(x)), s=12)
    return figure


if __name__ == "__main__":
    points().savefig(IMAGES / "points.png", dpi=100)
    hilbert().savefig(IMAGES / "hilbert.png", dpi=100)
