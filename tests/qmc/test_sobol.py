import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sqmc_xp as sx
from sqmc_xp.qmc._sobol import SobolSet
from sqmc_xp.qmc._streams import Stream

seeds = st.integers(0, 2**70)


def box_counts(points, digits):
    cells = np.floor(points * 2.0 ** np.array(digits)).astype(int)
    shape = [2**k for k in digits]
    return np.bincount(np.ravel_multi_index(cells.T, shape), minlength=np.prod(shape))


@given(seeds, st.integers(0, 11), st.sampled_from([(2, 0), (3, 1)]))
def test_scrambled_points_are_a_net(backend, seed, m, dim_and_t):
    dim, t = dim_and_t
    points = sx.to_numpy(sx.qmc.sobol(2**m, dim, seed=seed))
    for digits in itertools.product(range(m + 1), repeat=dim):
        if sum(digits) == m - t:
            assert (box_counts(points, digits) == 2**t).all()


@given(seeds, st.integers(1, 10))
def test_the_filters_points_are_a_net(seed, m):
    ticks = Stream(sx.get_backend(), seed, "test").strata(0, 2**m)
    points = np.column_stack(
        [(ticks + 0.5) / 2**32, SobolSet(sx.get_backend(), 2**m, 2).by_rank(seed % 2**64)]
    )
    for digits in itertools.product(range(m + 1), repeat=3):
        if sum(digits) == m:
            assert (box_counts(points, digits) == 1).all()


@given(st.integers(1, 3000), seeds)
def test_there_is_one_tick_in_each_stratum(n, seed):
    ticks = Stream(sx.get_backend(), seed, "test").strata(3, n).astype(float)
    assert (np.abs(ticks / 2**32 * n - np.arange(n) - 0.5) <= 0.5 + n / 2**31).all()


@pytest.fixture(scope="module")
def many_scrambles():
    return np.array([sx.qmc.sobol(13, 3, seed=seed) for seed in range(3000)])


@given(st.integers(0, 12), st.integers(0, 2), st.integers(0, 20))
def test_each_point_is_uniform_in_all_its_digits(many_scrambles, point, axis, skipped_digits):
    u = many_scrambles[:, point, axis] * 2**skipped_digits % 1
    assert stats.kstest(u, "uniform").pvalue > 1e-5


@given(st.integers(0, 12))
def test_each_point_is_uniform_in_the_cube(many_scrambles, point):
    assert stats.chisquare(box_counts(many_scrambles[:, point], (2, 2, 2))).pvalue > 1e-5


def test_the_variance_is_that_of_owens_scramble():
    # A nested scramble in one dimension is stratified sampling. A digital shift has n times this.
    n, n_runs = 256, 2000
    means = [sx.qmc.sobol(n, 1, seed=seed).mean() for seed in range(n_runs)]
    assert np.var(means) * 12 * n**3 == pytest.approx(1, abs=4 * np.sqrt(2 / n_runs))


@pytest.mark.filterwarnings("ignore:The balance properties")
@pytest.mark.parametrize(("n", "dim"), [(1, 1), (3, 2), (1000, 7), (2049, 40)])
def test_unscrambled_points_are_scipys(backend, n, dim):
    points = sx.to_numpy(sx.qmc.sobol(n, dim, scramble=False))
    expected = stats.qmc.Sobol(dim, scramble=False).random(n)
    np.testing.assert_allclose(points, expected, rtol=0, atol=2.0**-24)
    assert points.min() > 0


def test_the_points_are_the_same_bits_on_every_backend(backend):
    points = sx.to_numpy(sx.qmc.sobol(777, 5, seed=3))
    with sx.use_backend("numpy", dtype=backend.dtype_name):
        np.testing.assert_array_equal(points, sx.qmc.sobol(1024, 5, seed=3)[:777])


def test_seeds_of_every_kind():
    def points(seed):
        return sx.qmc.sobol(4, 2, seed=seed).tolist()

    generator = np.random.default_rng(0)
    assert points(5) == points(np.int32(5)) == points(np.random.SeedSequence(5)) != points(6)
    assert points(generator) == points(np.random.default_rng(0)) != points(generator)
    assert points(None) != points(None)
    first, second = np.random.SeedSequence(5).spawn(2)
    assert points(first) != points(second)


@pytest.mark.parametrize(
    ("arguments", "seed", "error", "words"),
    [
        ((0, 2), 0, ValueError, "n must be at least 1"),
        ((2.5, 2), 0, TypeError, "n must be an integer"),
        ((4, 30000), 0, ValueError, "dim must be at most 21201"),
        ((4, 2), -1, ValueError, "seed"),
        ((4, 2), "a", TypeError, "seed"),
    ],
)
def test_bad_arguments(arguments, seed, error, words):
    with pytest.raises(error, match=words):
        sx.qmc.sobol(*arguments, seed=seed)


@pytest.mark.parametrize(("dim", "n_bits"), [(1, 1), (40, 20), (21201, 9)])
def test_the_directions_from_scipys_file_are_those_of_its_engine(dim, n_bits):
    from sqmc_xp.qmc._sobol import _from_engine, _from_table

    np.testing.assert_array_equal(_from_table(dim, n_bits), _from_engine(dim, n_bits))
