import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from tests.examples import MATRICES

COV = MATRICES["Q"]
rng = np.random.default_rng(0)
X, LOC, SCALE = rng.normal(size=(9, 3)), rng.normal(size=(9, 3)), rng.uniform(0.5, 2, (9, 3))
U = rng.random((9, 3))
COVS = COV + LOC[:, :, None] * LOC[:, None, :]


def assert_close(found, expected):
    found = sx.to_numpy(found)
    tolerance = 1e-12 if found.dtype == np.float64 else 2e-5
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def test_normal_is_scipys(backend):
    law = dist.Normal(LOC, [1, 2, 0.5])
    reference = stats.norm(LOC, [1, 2, 0.5])
    assert law.dim == 3
    assert_close(law.logpdf(X), reference.logpdf(X).sum(axis=1))
    assert_close(law.logpdf(X[:4, None]), reference.logpdf(X[:4, None]).sum(axis=-1))
    assert_close(law.ppf(U), reference.ppf(U))
    assert_close(law.cdf(X), reference.cdf(X))


@pytest.mark.parametrize("on_device", [False, True])
@pytest.mark.parametrize(("cov", "scale"), [(COV, None), (COV, SCALE), (COVS, None), (COVS, SCALE)])
def test_multivariate_normal_is_scipys(backend, cov, scale, on_device):
    law = dist.MultivariateNormal(LOC, sx.asarray(cov) if on_device else cov, scale)
    spread = np.ones((9, 3)) if scale is None else scale
    covs = cov * spread[:, :, None] * spread[:, None, :]
    references = [stats.multivariate_normal(m, c) for m, c in zip(LOC, covs, strict=True)]
    assert_close(law.logpdf(X), [r.logpdf(x) for r, x in zip(references, X, strict=True)])
    assert_close(law.log_bound(), [r.logpdf(r.mean) for r in references])
    draws = LOC + np.einsum("nij,nj->ni", np.linalg.cholesky(covs), stats.norm.ppf(U))
    assert_close(law.ppf(U), draws)
    assert_close(law.cdf(draws), U)
    seen = np.array([True, False, True])
    parts = [stats.multivariate_normal(r.mean[seen], r.cov[seen][:, seen]) for r in references]
    expected = [part.logpdf(x[seen]) for part, x in zip(parts, X, strict=True)]
    assert_close(law.marginal(seen).logpdf(X[:, seen]), expected)


@pytest.mark.parametrize("on_device", [False, True])
def test_a_singular_covariance_can_be_sampled_but_has_no_density(backend, on_device):
    cov = np.array([[0.25, 0.5], [0.5, 1]])
    law = dist.MultivariateNormal(0, sx.asarray(cov) if on_device else cov)
    with np.errstate(all="ignore"):
        assert not law.has_density
        assert_close(law.ppf(U[:, :2]), stats.norm.ppf(U[:, :1]) * [0.5, 1])
    assert not dist.Normal(0, [0, 1]).has_density


def test_components_in_very_different_units_still_have_a_density():
    assert dist.MultivariateNormal(0, np.diag([1e-20, 1e12])).has_density


def test_a_covariance_changed_in_place_is_factored_again():
    cov = np.eye(2)
    before = dist.MultivariateNormal(0, cov).logpdf([0, 0])
    cov *= 4
    assert dist.MultivariateNormal(0, cov).logpdf([0, 0]) == pytest.approx(before - np.log(4))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: dist.Normal(0, -1), ValueError, "scale of Normal must be non-negative"),
        (lambda: dist.Normal([0, np.nan], 1), ValueError, "loc of Normal must be finite"),
        (lambda: dist.Normal("a", 1), TypeError, "loc of Normal must be numbers"),
        (lambda: dist.Normal([0, 0], [1, 1, 1]), ValueError, "disagree"),
        (lambda: dist.Normal([0, 0], 1).logpdf(X), ValueError, "length 2"),
        (lambda: dist.MultivariateNormal(0, [1, 1]), ValueError, "square"),
        (lambda: dist.MultivariateNormal(LOC, np.eye(2)), ValueError, "2 x 2"),
        (lambda: dist.MultivariateNormal(0, [[1, 2], [2, 1]]), ValueError, "semi-definite"),
        (lambda: dist.MultivariateNormal(0, [[1, 0], [0.5, 1]]), ValueError, "symmetric"),
    ],
)
def test_bad_parameters(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_scales_whose_product_overflows():
    scale = np.array([[1e90] * 6, [1e-90] * 6, [1e300, 1e-300, 2, 3, 1e200, 1e200]])
    assert_close(
        dist.Normal(0, scale).logpdf(np.zeros(6)), stats.norm.logpdf(0, 0, scale).sum(axis=1)
    )


def test_an_earlier_negative_zero_does_not_turn_a_zero_scale_round():
    dist.parameters._recurring_number.cache_clear()
    dist.Normal(-0.0, 1.0).logpdf([0.0])
    with np.errstate(divide="ignore"):
        assert dist.Normal(1.0, 0.0).cdf([2.0]).tolist() == [1]
