"""Dense sweeps of the tails, as a quantile function can go wrong at one point in a million."""

import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from sqmc_xp.cli.laws import FAMILIES, law_mismatch
from sqmc_xp.distributions.parameters import Parametric


def test_the_sweep_has_every_family():
    laws = {name: getattr(dist, name) for name in dist.__all__}
    families = {name for name, law in laws.items() if issubclass(law, Parametric)}
    # Three have no tails of their own. SciPy's von Mises law is too rough, so that has other tests.
    assert families - set(FAMILIES) == {"Dirac", "Multinomial", "MultivariateNormal", "VonMises"}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_law_is_scipys_throughout(backend, name):
    is_slow = backend.name.startswith("strict") and name in (
        "Poisson",
        "Binomial",
        "NegativeBinomial",
    )
    assert law_mismatch(name, 301 if is_slow else 10001) is None


@pytest.mark.parametrize(
    ("name", "method"), [("Beta", "ppf"), ("Poisson", "ppf"), ("Gamma", "logpdf")]
)
def test_the_sweep_notices_one_wrong_value(monkeypatch, name, method):
    right = getattr(getattr(dist, name), method)

    def wrong(law, points):
        values = right(law, points)
        values[2, -3] += 1 if name == "Poisson" else 1e-5
        return values

    monkeypatch.setattr(getattr(dist, name), method, wrong)
    assert f"1 of {101 * len(FAMILIES[name].rows)} differ" in law_mismatch(name, 101)


@pytest.mark.float64
def test_points_where_cupys_own_inverse_goes_astray(backend):
    assert float(dist.Beta(1, 100).ppf([0.999999005])[0]) == pytest.approx(0.12908, abs=1e-5)
    assert float(dist.StudentT(30000, 0, 1).ppf([4.975e-7])[0]) == pytest.approx(-4.8936, abs=1e-4)


@pytest.mark.float32
@pytest.mark.parametrize("scale", [2, 1e6])
def test_the_smallest_gamma_draws_have_a_density(backend, scale):
    law = dist.Gamma(0.1, scale=scale)
    x = sx.to_numpy(law.ppf([[2.0**-24], [1e-5], [1e-4]])).astype(float)
    expected = stats.gamma.logpdf(x[:, 0], 0.1, scale=scale)
    np.testing.assert_allclose(sx.to_numpy(law.logpdf(x)), expected, rtol=1e-5)


@pytest.mark.float64
@pytest.mark.parametrize("family", ["Poisson", "Binomial", "NegativeBinomial"])
def test_counts_of_any_size_are_scipys(backend, family):
    rng, shape = np.random.default_rng(0), (500 if backend.name == "strict" else 20000, 1)
    mean, size = 10 ** rng.uniform(-3, 5, shape), 10 ** rng.uniform(-2, 9, shape)
    p = 10 ** rng.uniform(-7, 0, shape)
    ours, theirs, parameters = {
        "Poisson": (dist.Poisson, stats.poisson, [mean]),
        "Binomial": (dist.Binomial, stats.binom, [np.ceil(size), np.where(mean < 1, 1 - p, p)]),
        "NegativeBinomial": (dist.NegativeBinomial, stats.nbinom, [size, size / (size + mean)]),
    }[family]
    u = rng.random(shape)
    k = sx.to_numpy(ours(*parameters).ppf(u))
    assert (theirs.cdf(k - 1, *parameters) < u + 1e-9).all()
    assert (theirs.cdf(k, *parameters) > u - 1e-9).all()


@pytest.mark.float64
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (dist.Poisson(13.0), stats.poisson(13)),
        (dist.Poisson(2500.5), stats.poisson(2500.5)),
        (dist.Binomial(60, 0.25), stats.binom(60, 0.25)),
        (dist.Binomial(4000, 0.875), stats.binom(4000, 0.875)),
        (dist.NegativeBinomial(30, 0.25), stats.nbinom(30, 0.25)),
        (dist.NegativeBinomial(3, 0.005), stats.nbinom(3, 0.005)),
    ],
)
def test_a_count_changes_just_where_its_cdf_steps(backend, ours, theirs):
    k = np.arange(theirs.ppf(1e-5), theirs.ppf(1 - 1e-5))[:, None]
    for shift, expected in ((-1e-11, k), (1e-11, k + 1)):
        np.testing.assert_array_equal(sx.to_numpy(ours.ppf(theirs.cdf(k) + shift)), expected)


@pytest.mark.float64
def test_huge_means_and_long_tails_take_no_longer(backend):
    u = np.linspace(0.01, 0.99, 50)[:, None]
    found = sx.to_numpy(dist.Poisson(1e28).ppf(u))
    np.testing.assert_allclose((found - 1e28) / 1e14, stats.norm.ppf(u), atol=0.05)
    k = float(dist.NegativeBinomial(1e-7, 1e-9).ppf([1 - 1e-8])[0])
    assert stats.nbinom.sf(k, 1e-7, 1e-9) == pytest.approx(1e-8, rel=1e-6)
    k = float(dist.NegativeBinomial(0.01, 1e-14).ppf([0.97])[0])  # far too many to walk from zero
    assert stats.nbinom.cdf(k, 0.01, 1e-14) == pytest.approx(0.97, rel=1e-9)


@pytest.mark.float64
def test_a_count_keeps_its_left_tail_and_the_digits_of_a_narrow_parameter(backend):
    k = np.array([[0.0], [5.0]])
    found = sx.to_numpy(dist.NegativeBinomial(1e4, 0.995).cdf(k))
    np.testing.assert_allclose(found, stats.nbinom.cdf(k, 1e4, 0.995), rtol=1e-9)
    p = np.full((1, 1), 0.1, np.float16)
    found = sx.to_numpy(dist.Binomial(1000, p).logpdf([70]))
    np.testing.assert_allclose(found, stats.binom.logpmf(70, 1000, p.item()), rtol=1e-10)
