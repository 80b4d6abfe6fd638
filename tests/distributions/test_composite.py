import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist

U = np.array([2.0**-24, 1e-3, 0.2, 0.31, 0.6, 0.95, 1 - 2.0**-12])[:, None]


class Exponential(dist.Distribution):
    """As a user would write one."""

    dim = 1

    def __init__(self, rate):
        self.rate = rate

    def logpdf(self, x):
        x, xp = sx.asarray(x), sx.get_backend().xp
        return xp.where(x < 0, -np.inf, float(np.log(self.rate)) - self.rate * x)[..., 0]

    def ppf(self, u):
        return -sx.array_namespace(u).log1p(-u) / self.rate

    def cdf(self, x):
        xp = sx.array_namespace(x)
        return -xp.expm1(-self.rate * xp.where(x > 0, x, 0.0))


def tolerance(backend):
    return {"rtol": 1e-9, "atol": 1e-12} if backend.itemsize == 8 else {"rtol": 5e-4, "atol": 1e-6}


def test_independent_joins_its_parts(backend):
    loc = np.arange(7.0)[:, None]
    law = dist.Independent(dist.Poisson(3), dist.Normal(loc, [1, 2]), Exponential(2))
    references = [stats.poisson(3), stats.norm(loc, 1), stats.norm(loc, 2), stats.expon(0, 0.5)]
    u = np.tile(U, 4)
    x = np.hstack([reference.ppf(U) for reference in references])
    terms = [references[0].logpmf(x[:, :1])]
    terms += [references[j].logpdf(x[:, j : j + 1]) for j in (1, 2, 3)]
    close = tolerance(backend)
    np.testing.assert_allclose(sx.to_numpy(law.ppf(u)), x, **close)
    np.testing.assert_allclose(sx.to_numpy(law.logpdf(x)), sum(terms)[:, 0], **close)
    part = law.marginal(np.array([False, False, True, True]))
    np.testing.assert_allclose(sx.to_numpy(part.logpdf(x[:, 2:])), sum(terms[2:])[:, 0], **close)
    assert law.has_density
    assert not dist.Independent(law, dist.Dirac(0)).has_density


def test_a_continuous_mixture_is_scipys(backend):
    law = dist.Mixture([0.3, 0.7], [dist.Normal(-4, 0.5), dist.Normal(2, 3)])
    parts = [stats.Normal(mu=-4, sigma=0.5), stats.Normal(mu=2, sigma=3)]
    reference = stats.Mixture(parts, weights=[0.3, 0.7])
    x, close = reference.icdf(U), tolerance(backend)
    np.testing.assert_allclose(sx.to_numpy(law.ppf(U)), x, **close)
    np.testing.assert_allclose(sx.to_numpy(law.logpdf(x)), reference.logpdf(x)[:, 0], **close)
    np.testing.assert_allclose(sx.to_numpy(law.cdf(x)), U, **close)
    assert float(law.log_bound()) >= reference.logpdf(np.linspace(-6, 4, 99)).max()


def test_a_users_distribution_mixes_with_weights_that_vary(backend):
    share = np.linspace(0, 1, 7)[:, None]
    law = dist.Mixture(np.hstack([share, 1 - share]), [Exponential(2), dist.StudentT(3, 0, 1)])
    x = sx.to_numpy(law.ppf(U))
    reached = share * stats.expon.cdf(x, 0, 0.5) + (1 - share) * stats.t.cdf(x, 3)
    np.testing.assert_allclose(reached, U, **tolerance(backend))


def test_atoms_are_hit_exactly(backend):
    counts = dist.Mixture([0.3, 0.7], [dist.Poisson(0), dist.Poisson(6)])
    cdf = 0.3 + 0.7 * stats.poisson.cdf(np.arange(40), 6)
    np.testing.assert_array_equal(sx.to_numpy(counts.ppf(U)), np.searchsorted(cdf, U))
    spike = dist.Mixture([0.5, 0.5], [dist.Dirac([0, 5]), dist.Normal([0, 0], 1)])
    draws = sx.to_numpy(spike.ppf([[0.3, 0.9], [0.7, 0.2], [0.1, 0.5]]))
    assert draws[:2].tolist() == [[0, 5], [0, 5]]
    np.testing.assert_allclose(draws[2], [stats.norm.ppf(0.2), 0], atol=1e-5)


@pytest.mark.float64
def test_a_gaussian_mixtures_quantile_has_its_level_in_the_tails_and_valleys(backend):
    rng = np.random.default_rng(0)
    locs, scales = 30 * rng.normal(size=(3, 2000, 1)), 10 ** rng.uniform(-2, 2, (3, 2000, 1))
    weights, tails = rng.dirichlet([0.3] * 3, 2000), rng.uniform(0, 0.5, (2000, 1))
    tails = np.where(np.arange(2000)[:, None] % 2, tails, 2 ** -rng.uniform(1, 33, (2000, 1)))
    law = dist.Mixture(weights, list(map(dist.Normal, locs, scales)))
    for u, tail in ((tails, stats.norm.cdf), (1 - tails, stats.norm.sf)):
        levels = tail(sx.to_numpy(law.ppf(u)), locs, scales)[..., 0]
        np.testing.assert_allclose(np.vecdot(levels.T, weights), np.minimum(u, 1 - u)[:, 0], 1e-9)


def test_a_mixture_of_vectors_has_the_rosenblatt_transform(backend):
    means, covs = np.array([[-2, 1], [1, 0]]), np.array([[[1, 0.8], [0.8, 1]], [[2, -1], [-1, 1]]])
    law = dist.Mixture([0.4, 0.6], list(map(dist.MultivariateNormal, means, covs)))
    u = np.hstack([U, U[::-1]])
    x = sx.to_numpy(law.ppf(u)).astype(float)
    first = stats.norm(means[:, 0], np.sqrt(covs[:, 0, 0]))
    slope = covs[:, 0, 1] / covs[:, 0, 0]
    centre = means[:, 1] + slope * (x[:, :1] - means[:, 0])
    second = stats.norm(centre, np.sqrt(covs[:, 1, 1] - slope * covs[:, 0, 1]))
    posterior = [0.4, 0.6] * first.pdf(x[:, :1])
    given_first = (posterior * second.cdf(x[:, 1:])).sum(axis=1) / posterior.sum(axis=1)
    reached = np.column_stack([first.cdf(x[:, :1]) @ [0.4, 0.6], given_first])
    np.testing.assert_allclose(reached, u, **tolerance(backend))
    np.testing.assert_allclose(sx.to_numpy(law.cdf(x)), u, **tolerance(backend))


def test_a_missing_method_is_named():
    class Bare(Exponential):
        cdf = dist.Distribution.cdf

    with pytest.raises(sx.ModelError, match=r"Bare has no cdf\(x\).*mixture"):
        dist.Mixture([0.5, 0.5], [Bare(1), Bare(2)]).ppf(U)
    with pytest.raises(sx.ModelError, match=r"Bare has no log_bound\(\)"):
        dist.Independent(Bare(1)).log_bound()


@pytest.mark.parametrize("dry", [dist.Dirac(0), dist.Poisson(0)])
@pytest.mark.parametrize("shape", [0.5, 1.0])  # the first has an infinite density at the atom
def test_an_atom_has_its_own_mass_and_a_density_counts_elsewhere(backend, dry, shape):
    law = dist.Mixture([0.3, 0.7], [dry, dist.Gamma(shape, scale=2)])
    expected = [0.3, *0.7 * stats.gamma.pdf([0.4, 2], shape, scale=2)]
    assert law.has_density
    for each in (law, dist.Mixture([0.5, 0.5], [law, law])):
        found = sx.to_numpy(each.logpdf([[0.0], [0.4], [2.0]]))
        np.testing.assert_allclose(np.exp(found), expected, **tolerance(backend))


def test_atoms_count_axis_by_axis(backend):
    level = dist.Normal(0, 1)
    parts = [dist.Dirac([0, 0]), dist.Independent(dist.Dirac(0), level), dist.Normal([0, 0], 1)]
    law, bell = dist.Mixture([0.2, 0.3, 0.5], parts), stats.norm.pdf(1)
    found = np.exp(sx.to_numpy(law.logpdf([[0, 0], [0, 1], [1, 1]])))
    np.testing.assert_allclose(found, [0.2, 0.3 * bell, 0.5 * bell**2], **tolerance(backend))
    given_zero = (0.2 + 0.3 * stats.norm.cdf(1)) / 0.5
    assert float(law.cdf([0, 1])[1]) == pytest.approx(given_zero, rel=1e-5)


def test_an_atom_that_varies_by_particle_mixes_only_with_masses():
    own = dist.Dirac(np.array([[1.0], [2.0]]))
    assert not dist.Mixture([0.5, 0.5], [own, dist.Normal(0, 1)]).has_density
    counts = dist.Mixture([0.5, 0.5], [own, dist.Poisson(1)])
    assert counts.has_density
    np.testing.assert_allclose(np.exp(counts.logpdf([1.0])), (np.array([1, 0]) + np.exp(-1)) / 2)


def test_a_users_law_says_which_kind_it_is():
    own = Exponential(2)
    law = dist.Mixture([0.3, 0.7], [dist.Dirac(0), own])
    with pytest.warns(UserWarning, match="Exponential.*is_discrete"):
        law.logpdf([0.0])
    own.is_discrete = False
    assert np.exp(law.logpdf([0.0])) == pytest.approx(0.3)


def test_an_atom_of_weight_zero_leaves_the_density(backend):
    law = dist.Mixture([0.0, 1.0], [dist.Poisson(2), dist.Normal(0, 1)])
    np.testing.assert_allclose(
        sx.to_numpy(law.logpdf([[1.0]])), stats.norm.logpdf([1]), **tolerance(backend)
    )


def test_a_mass_of_some_particles_outranks_the_density_of_all(backend):
    law = dist.Mixture([0.5, 0.5], [dist.Binomial([[0.0], [1.0]], 0.5), dist.Normal(1.0, 0.1)])
    np.testing.assert_allclose(np.exp(sx.to_numpy(law.logpdf([1.0]))), [0, 0.25], rtol=1e-5)
    density = stats.norm.pdf(1.125, 1, 0.1) / 2
    np.testing.assert_allclose(np.exp(sx.to_numpy(law.logpdf([1.125]))), density, rtol=1e-5)
