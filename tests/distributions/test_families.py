"""Each family against SciPy, with parameters that vary by particle, far into the tails."""

import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist


def truncated(loc, scale, low, high):
    return stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)


inf = np.inf
# Ours, SciPy's, and a row of parameters for each particle.
FAMILIES = {
    "StudentT": (dist.StudentT, stats.t, [(0.7, 0, 1), (3, -2, 0.5), (40, 1, 2), (400, 0, 1)]),
    "Laplace": (
        dist.Laplace,
        lambda loc, scale: stats.laplace_asymmetric(1, loc, scale),
        [(0, 1), (-3, 0.1)],
    ),
    "LogNormal": (
        dist.LogNormal,
        lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc)),
        [(0, 1), (-3, 0.2), (2, 3)],
    ),
    "TruncatedNormal": (
        dist.TruncatedNormal,
        truncated,
        [(0, 1, -1, 2), (1, 2, 0, inf), (0, 1, -inf, inf), (0, 1, 9, 10), (0, 1, -inf, -45)],
    ),
    "Uniform": (dist.Uniform, lambda a, b: stats.uniform(a, b - a), [(0, 1), (-4, 4)]),
    "Gamma": (
        lambda shape, rate: dist.Gamma(shape, rate=rate),
        lambda shape, rate: stats.gamma(shape, scale=1 / rate),
        [(0.5, 2), (1, 1), (7, 0.25), (60, 4)],
    ),
    "Beta": (dist.Beta, stats.beta, [(0.5, 3), (1, 1), (2, 5), (30, 40)]),
    "Poisson": (dist.Poisson, stats.poisson, [(1e-4,), (0.7,), (14,), (3000,)]),
    "Binomial": (dist.Binomial, stats.binom, [(1, 0.3), (20, 0.875), (5000, 0.001), (900, 0.4)]),
    "NegativeBinomial": (dist.NegativeBinomial, stats.nbinom, [(0.5, 0.3), (5, 0.9), (40, 0.125)]),
}


def build(name):
    ours, theirs, rows = FAMILIES[name]
    parameters = np.array(rows, dtype=float).T[:, :, None, None]  # (particle, point, axis)
    return ours(*parameters), theirs(*parameters), len(rows)


def levels(backend, n_particles):
    """Return uniforms from the most extreme that a run can make."""
    tail = 2.0 ** -np.array([33 if backend.itemsize == 8 else 24, 17, 10, 4])
    u = np.concatenate([tail, [0.21, 0.47, 0.5 + 2**-20, 0.77], 1 - tail])
    return np.tile(u.astype(backend.dtype_name).astype(float)[:, None], (n_particles, 1, 1))


@pytest.mark.filterwarnings("ignore::RuntimeWarning:scipy")
@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_is_scipys(backend, name):
    law, reference, n_particles = build(name)
    is_discrete, is_double = hasattr(reference, "logpmf"), backend.itemsize == 8
    close = {"rtol": 1e-8, "atol": 1e-10} if is_double else {"rtol": 5e-4, "atol": 2e-4}
    u = levels(backend, n_particles)
    quantiles = sx.to_numpy(law.ppf(u))
    assert quantiles.dtype == backend.dtype_name
    if is_discrete and not is_double:
        # A CDF in float32 is good to a few units in its last place near one.
        assert (reference.cdf(quantiles) >= u - 2e-7).all()
        assert (reference.cdf(quantiles - 1) <= u + 2e-7).all()
    else:
        lower, upper = reference.ppf(np.minimum(u, 0.5)), reference.isf(np.minimum(1 - u, 0.5))
        expected = np.where(u < 0.5, lower, upper)
        np.testing.assert_allclose(quantiles, expected, **close)
    x = np.concatenate([quantiles, np.tile([[-1000], [0.5], [1e6]], (n_particles, 1, 1))], axis=1)
    expected = (reference.logpmf if is_discrete else reference.logpdf)(x)[..., 0]
    np.testing.assert_allclose(sx.to_numpy(law.logpdf(x)), expected, **close)
    np.testing.assert_allclose(sx.to_numpy(law.cdf(x)), reference.cdf(x), **close)
    assert (sx.to_numpy(law.log_bound()) >= expected - 1e-3).all()


@pytest.mark.parametrize("name", FAMILIES)
def test_components_are_independent_and_can_be_left_out(backend, name):
    ours, theirs, rows = FAMILIES[name]
    parameters = np.array(rows[:2], dtype=float).T
    law, reference = ours(*parameters.tolist()), theirs(*parameters)
    x = reference.ppf(0.6)
    terms = (reference.logpmf if hasattr(reference, "logpmf") else reference.logpdf)(x)
    assert law.dim == 2
    assert float(law.logpdf(x)) == pytest.approx(terms.sum(), abs=1e-4)
    second = law.marginal(np.array([False, True]))
    assert float(second.logpdf(x[1:])) == pytest.approx(terms[1], abs=1e-4)


@pytest.mark.parametrize("name", FAMILIES)
def test_each_bad_parameter_is_refused_or_gives_nan(backend, name):
    ours, _, rows = FAMILIES[name]
    for k in range(len(rows[0])):
        with pytest.raises(ValueError, match=f"of {name} must be"):
            ours(*rows[0][:k], np.nan, *rows[0][k + 1 :])
        varying = np.array([rows[0]] * 2, dtype=float).T[..., None]
        varying[k, 1] = np.nan
        for values in (ours(*varying).logpdf([-5.0]), ours(*varying).ppf([0.5])):
            assert np.isnan(sx.to_numpy(values)).ravel().tolist() == [False, True]


def test_a_huge_df_is_as_accurate(backend):
    u = levels(backend, 1)[0]
    law = dist.StudentT(1e7, 0, 1)
    np.testing.assert_allclose(sx.to_numpy(law.ppf(u)), stats.t.ppf(u, 1e7), rtol=1e-5)
    np.testing.assert_allclose(sx.to_numpy(law.logpdf(u)), stats.t.logpdf(u[:, 0], 1e7), rtol=1e-5)


def test_large_counts_keep_their_digits(backend):
    rates = np.array([[999_000.0], [1_000_500.0]])
    found = sx.to_numpy(dist.Poisson(rates).logpdf([1e6]))
    np.testing.assert_allclose(found, stats.poisson.logpmf(1e6, rates[:, 0]), rtol=1e-4)


@pytest.mark.parametrize(
    ("law", "value"),
    [
        (dist.Poisson(0), 0),
        (dist.Binomial(4, 0), 0),
        (dist.Binomial(4, 1), 4),
        (dist.Binomial(0, 0.5), 0),
        (dist.NegativeBinomial(2, 1), 0),
        (dist.Dirac(2.5), 2.5),
        (dist.Categorical([0, 1, 0]), 1),
    ],
)
def test_a_certain_outcome(backend, law, value):
    assert (sx.to_numpy(law.ppf(levels(backend, 1)[0])) == value).all()
    assert sx.to_numpy(law.logpdf([[value], [value + 1], [value - 1]])).tolist() == [0, -inf, -inf]


def test_categorical_is_scipys(backend):
    probs = np.array([[0.2, 0, 0.5, 0.3], [0, 0.9, 0.1, 0]])
    law, u = dist.Categorical(probs[:, None]), levels(backend, 2)
    x = np.array([[-1], [0], [1], [1.5], [2], [3], [4]])
    for n, row in enumerate(probs):
        reference = stats.rv_discrete(values=(range(4), row))
        np.testing.assert_array_equal(sx.to_numpy(law.ppf(u))[n], reference.ppf(u[n]))
        np.testing.assert_allclose(sx.to_numpy(law.logpdf(x))[n], reference.logpmf(x[:, 0]), 1e-6)
        np.testing.assert_allclose(sx.to_numpy(law.cdf(x))[n], reference.cdf(x), 1e-6)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: dist.Gamma(2, 3), TypeError, r"Gamma\(shape, scale=...\) or"),
        (lambda: dist.Uniform(1, 0), ValueError, "low of Uniform must be below high"),
        (lambda: dist.Binomial(2.5, 0.5), ValueError, "whole number"),
        (lambda: dist.Binomial(2, 1.5), ValueError, "between 0 and 1"),
        (lambda: dist.Categorical([1, 2]), ValueError, "sum to one"),
        (lambda: dist.Mixture([1], [dist.Poisson(1)] * 2), ValueError, "2 components"),
        (lambda: dist.Independent([dist.Poisson(1)]), TypeError, "distributions, got list"),
        (lambda: dist.Poisson([1, 2]).marginal([0, 1]), ValueError, "boolean mask"),
    ],
)
def test_bad_parameters(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize("df", [29.0, 31.0, 1e3, 1e6, 1e12, 3e15, 1e30])
@pytest.mark.parametrize("as_given", [float, np.atleast_2d])
def test_student_t_keeps_its_constant(backend, df, as_given):
    law, x = dist.StudentT(as_given(df), 0, 1), np.array([[0.0], [-0.5], [-3.0]])
    close = {"rtol": 1e-9 if backend.itemsize == 8 else 1e-4}
    np.testing.assert_allclose(sx.to_numpy(law.logpdf(x)), stats.t.logpdf(x[:, 0], df), **close)
    np.testing.assert_allclose(sx.to_numpy(law.cdf(x)), stats.t.cdf(x, df), **close)


def test_a_rare_event_in_many_trials(backend):
    assert sx.to_numpy(dist.Binomial(10**8, 1e-7).ppf([[0.001], [0.1], [0.5]]))[:, 0].tolist() == [
        2,
        6,
        10,
    ]


def test_huge_shapes_and_a_vague_scale_keep_their_digits(backend):
    n = 2.0 ** (60 if backend.itemsize == 8 else 24)
    # At their means, these two are within 1 / n of their normal limits.
    for law, mean, var in ((dist.Gamma(n, scale=1), n, n), (dist.Beta(n, n), 0.5, 1 / (8 * n))):
        assert float(law.logpdf([mean])) == pytest.approx(
            stats.norm.logpdf(0, 0, var**0.5), abs=1e-5
        )
    flat = dist.TruncatedNormal(0, 1e12, 1, 3)
    assert float(flat.logpdf([2.0])) == pytest.approx(np.log(0.5), abs=1e-5)
    assert float(flat.ppf([0.25])[0]) == pytest.approx(1.5, abs=1e-5)
