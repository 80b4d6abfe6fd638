"""The multinomial, von Mises' law and the negative binomial by its mean, against SciPy."""

import itertools

import numpy as np
import pytest
from scipy import integrate, special, stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist

PROBS = np.array([0.125, 0.5, 0.0, 0.375])


def close(backend, found, expected):
    tolerance = 1e-9 if backend.itemsize == 8 else 1e-3
    np.testing.assert_allclose(sx.to_numpy(found), expected, rtol=tolerance, atol=tolerance)


def test_the_multinomials_masses_and_margins(backend):
    law, x = dist.Multinomial(4, PROBS), np.array(list(itertools.product(range(6), repeat=4)))
    close(backend, law.logpdf(x), stats.multinomial.logpmf(x, 4, PROBS))
    close(backend, law.logpdf([[-1, 5, 0, 0], [0.5, 3.5, 0, 0]]), -np.inf)
    pairs = x[:36, 2:]
    lumped = np.column_stack([pairs, 4 - pairs.sum(axis=1)])
    margin = law.marginal(np.array([False, True, False, True]))
    close(backend, margin.logpdf(pairs), stats.multinomial.logpmf(lumped, 4, [0.5, 0.375, 0.125]))
    last = margin.marginal(np.array([False, True]))
    close(backend, last.logpdf(pairs[:, 1:]), stats.binom.logpmf(pairs[:, 1], 4, 0.375))


def test_its_draws_have_those_masses(backend):
    n, u = np.tile([[4.0], [0.0]], (2000, 1)), np.random.default_rng(0).random((4000, 4))
    law = dist.Multinomial(n, PROBS)
    x = sx.to_numpy(law.ppf(u))
    np.testing.assert_array_equal(x.sum(axis=1, keepdims=True), n)
    assert (sx.to_numpy(law.cdf(x)) >= u - 1e-5).all()
    values, counts = np.unique(x[::2], axis=0, return_counts=True)
    expected = 2000 * stats.multinomial.pmf(values, 4, PROBS)
    assert expected.sum() > 1985  # what was never drawn is rare
    assert stats.chisquare(counts, expected * 2000 / expected.sum()).pvalue > 1e-4


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: dist.Multinomial(-1, PROBS), ValueError, "n of Multinomial must be a whole"),
        (lambda: dist.Multinomial([1, 2], PROBS), ValueError, "last axis of length 1"),
        (lambda: dist.Multinomial(3, [0.2, 0.3]), ValueError, "sum to one"),
        (lambda: dist.VonMises(0, -1), ValueError, "concentration of VonMises"),
        (lambda: dist.NegativeBinomial(3), TypeError, "mean="),
        (lambda: dist.NegativeBinomial(3, 0.5, mean=2), TypeError, "mean="),
        (lambda: dist.NegativeBinomial(3, mean=-2), ValueError, "mean of NegativeBinomial"),
    ],
)
def test_bad_parameters(make, error, words):
    with pytest.raises(error, match=words):
        make()


@pytest.mark.parametrize("size", [0.5, 30.0, 1e14, 1e30])
def test_a_negative_binomial_by_its_mean_tends_to_poissons(backend, size):
    mean, u = (
        np.array([0.0, 0.3, 40.0, 900.0])[:, None, None],
        np.linspace(0.013, 0.987, 20)[:, None],
    )
    exact = stats.poisson(mean) if size > 1e9 else stats.nbinom(size, size / (size + mean))
    law, k = dist.NegativeBinomial(size, mean=mean), np.maximum(exact.ppf(u), 0)
    middles = exact.cdf(k) - exact.pmf(k) / 2
    np.testing.assert_array_equal(sx.to_numpy(law.ppf(middles)), k)
    tolerance = 1e-9 if backend.itemsize == 8 else 1e-3
    np.testing.assert_allclose(sx.to_numpy(law.logpdf(k)), exact.logpmf(k)[..., 0], atol=tolerance)
    close(backend, law.cdf(k), exact.cdf(k))


@pytest.mark.parametrize("loc", [0.0, 3.0, -8.0])
def test_von_mises(backend, loc):
    kappa = np.array([0, 0.01, 0.7, 2, 4, 9, 15, 30, 400])[:, None, None]
    u = special.expit(np.linspace(-12, 12, 25))[:, None]
    law = dist.VonMises(loc, kappa)
    x = sx.to_numpy(law.ppf(u)).astype(float)
    assert (np.abs(x) <= np.float32(np.pi)).all()
    assert (np.diff(x, axis=1) >= 0).all()

    def density(angle):
        return np.exp(kappa * (np.cos(angle - loc) - 1)) / (2 * np.pi * special.i0e(kappa))

    masses = integrate.quad_vec(lambda s: (x + np.pi) * density(s * (x + np.pi) - np.pi), 0, 1)[0]
    np.testing.assert_allclose(masses - u, 0, atol=1e-10 if backend.itemsize == 8 else 2e-5)
    close(backend, law.cdf(x), masses)
    close(backend, law.logpdf(x + 2 * np.pi), np.log(density(x))[..., 0])


def test_a_huge_concentration_gives_the_normal_law(backend):
    u = np.linspace(0.001, 0.999, 20)[:, None]
    z = 1e6 * sx.to_numpy(dist.VonMises(0.0, 1e12).ppf(u))
    np.testing.assert_allclose(z, stats.norm.ppf(u), atol=1e-4)
