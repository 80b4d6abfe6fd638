import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sqmc_xp as sx
from sqmc_xp.qmc import hilbert_argsort, hilbert_cells, hilbert_keys


@pytest.mark.float64
@pytest.mark.parametrize(("dim", "bits"), [(1, 5), (2, 5), (3, 4), (4, 3), (5, 2), (6, 2)])
def test_the_curve_visits_each_cell_once_by_unit_steps(backend, dim, bits):
    grid = np.indices([2**bits] * dim).reshape(dim, -1).T
    keys = sx.to_numpy(hilbert_keys(grid, bits))
    assert keys.dtype == np.uint64
    np.testing.assert_array_equal(np.sort(keys), np.arange(len(grid)))
    assert (np.abs(np.diff(grid[np.argsort(keys)], axis=0)).sum(axis=1) == 1).all()
    np.testing.assert_array_equal(sx.to_numpy(hilbert_cells(keys, dim, bits)), grid)


@pytest.mark.parametrize("dim", range(2, 7))
@given(data=st.data())
def test_any_key_inverts_neighbours_its_successor_and_nests(dim, data):
    bits = data.draw(st.integers(2, 64 // dim) | st.just(64 // dim))
    last = 2 ** (dim * bits) - 1
    key = data.draw(st.integers(0, last - 1) | st.integers(1, 9).map(lambda k: last - k))
    cells = hilbert_cells([key, key + 1], dim, bits)
    assert hilbert_keys(cells, bits).tolist() == [key, key + 1]
    assert np.abs(np.diff(cells.astype(np.int64), axis=0)).sum() == 1
    assert hilbert_keys(cells >> 1, bits - 1).tolist() == [key >> dim, (key + 1) >> dim]


@pytest.mark.parametrize("dim", [1, 2, 4, 5, 10, 63, 65, 200])
def test_the_sort_follows_the_curve_in_any_dimension(backend, dim):
    # Corners of a cube are visited in the order of the Gray code that their signs spell.
    signs = np.random.default_rng(dim).integers(2, size=(60, dim))
    signs[:30, : dim - 2] = 1  # these differ only in the last word of a long key
    signs[0], signs[1] = 0, 1
    ranks = [int("".join(map(str, np.cumsum(row) % 2)), 2) for row in signs]
    order = sx.to_numpy(hilbert_argsort(signs))
    assert order.tolist() == sorted(range(60), key=ranks.__getitem__)


def test_neighbours_in_the_order_are_close(backend):
    x = np.random.default_rng(0).random((4096, 2))
    steps = np.linalg.norm(np.diff(x[sx.to_numpy(hilbert_argsort(x))], axis=0), axis=1)
    assert steps.mean() < 1.2 / np.sqrt(len(x))  # a Hilbert tour takes about 1 / sqrt(n) a step


@pytest.mark.float64
def test_the_order_ignores_units_and_survives_a_constant_column(backend):
    x = np.random.default_rng(0).normal(size=(200, 3)) * [1, 1, 0]
    order = sx.to_numpy(hilbert_argsort(x))
    assert sorted(order) == list(range(200))
    moved = x * [1e200, 1e-8, 1] + [0, 0, 0.1]
    np.testing.assert_array_equal(sx.to_numpy(hilbert_argsort(moved)), order)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: hilbert_keys([[0, 4]], 2), ValueError, "cells must lie"),
        (lambda: hilbert_keys([[0, -1]], 2), ValueError, "cells must lie"),
        (lambda: hilbert_keys([[0.5, 1]], 2), TypeError, "integers"),
        (lambda: hilbert_keys([[0] * 5], 13), ValueError, r"d \* bits"),
        (lambda: hilbert_cells([16], 2, 2), ValueError, "keys must lie"),
        (lambda: hilbert_argsort([1.0, 2.0]), ValueError, "shape"),
        (lambda: hilbert_argsort([[1.0, np.nan]]), ValueError, "finite"),
    ],
)
def test_bad_arguments(call, error, words):
    with pytest.raises(error, match=words):
        call()
