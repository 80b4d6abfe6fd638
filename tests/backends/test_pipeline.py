"""The short cuts in compiling the CPU's helpers, against NumPy."""

import itertools

import numba
import numpy as np

from sqmc_xp.backends.cpu.jit import stage


def compiled(function):
    inner = stage(function)
    return numba.njit(lambda x, i, j: inner(x, i, j))


def test_indices_and_slices_are_numpys():
    def parts(x, i, j):
        return x[i:j], x[-1, i:j], x[1, -2, i:], x[0][3][:j], x[i % 3, j % 4], x[i % 3 - 3, 1, -1]

    x, ours = np.arange(60.0).reshape(3, 4, 5), compiled(parts)
    for i, j in itertools.product(range(-7, 8), repeat=2):
        for found, expected in zip(ours(x, i, j), parts(x, i, j), strict=True):
            np.testing.assert_array_equal(found, expected, strict=True)


def test_a_slice_keeps_its_array_alive():
    ours = compiled(lambda x, i, j: x.copy()[i:j])
    parts = [ours(np.full(100, float(k)), 10, 20) for k in range(50)]
    np.testing.assert_array_equal(np.mean(parts, axis=1), np.arange(50))


def test_arithmetic_is_pythons():
    def results(x, i, j):
        return i // j, i % j, i / j, i << 2, i >> 1, i ^ j, x * i - j, x**2, x < i, x // j

    ours = compiled(results)
    for i, j in itertools.product((-7, 0, 9), (-4, 3)):
        assert ours(2.5, i, j) == results(2.5, i, j)
