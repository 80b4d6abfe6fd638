import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from tests.montecarlo import FALSE_ALARM, assert_agrees, replicates

F, Q = np.array([[0.8, 0.3], [0.0, 0.5]]), np.array([[0.5, 0.1], [0.1, 0.3]])
H, R = np.array([[1.0, 0.0], [1.0, 1.0]]), np.array([[1.0, 0.6], [0.6, 1.5]])
PLANE = sx.models.LinearGaussian(F, Q, H, R, np.array([1.0, -1.0]), np.eye(2))


def predicted(model, y, n_particles=256, seed=0, **options):
    run = sx.particle_filter(model, y, n_particles=n_particles, seed=seed, **options)
    return sx.predictions(run, seed=seed)


def kalman_predictions(y):
    mean, cov, rows = np.array([1.0, -1.0]), np.eye(2), []
    for row in y:
        seen, spread = ~np.isnan(row), H @ cov @ H.T + R
        rows.append((mean, H @ mean, np.diag(spread), (row - H @ mean) / np.diag(spread) ** 0.5))
        gain = cov @ H[seen].T @ np.linalg.inv(spread[np.ix_(seen, seen)])
        mean, cov = mean + gain @ (row - H @ mean)[seen], cov - gain @ H[seen] @ cov
        mean, cov = F @ mean, F @ cov @ F.T + Q
    return dict(
        zip(
            ("states", "mean", "var", "residuals"),
            np.nan_to_num(np.swapaxes(rows, 0, 1)),
            strict=True,
        )
    )


def test_they_are_kalmans(backend):
    y = sx.simulate(PLANE, 6, seed=0)[1]
    y[2, 0] = y[4] = np.nan

    def estimates(seed):
        p = predicted(PLANE, y, seed=seed, history="none")
        np.testing.assert_array_equal(np.isnan(p.pit), np.isnan(y))
        laws = {"states": p.states.mean, "mean": p.observations.mean, "var": p.observations.var}
        return laws | {"residuals": np.nan_to_num(p.residuals)}

    runs, exact = replicates(estimates, 6), kalman_predictions(y)
    assert_agrees(runs, exact)
    assert runs["residuals"].std(axis=0).max() < 0.05


@dataclass
class Seen(sx.StateSpaceModel):
    """An AR(1) that is observed through `law(xp, x)`."""

    law: object
    rho: float = 0.9

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, t, x_prev):
        return dist.Normal(self.rho * x_prev, (1 - self.rho**2) ** 0.5)

    def observation(self, t, x):
        return self.law(sx.array_namespace(x), x)


class CountsWithoutCdf(dist.Poisson):
    cdf = dist.Distribution.cdf


class Censored(dist.Normal):
    """It inherits a `cdf` that is not its own."""

    def ppf(self, u):
        return np.maximum(super().ppf(u), 0)

    def logpdf(self, x):
        at_zero = special.log_ndtr(-self.loc[..., 0] / self.scale)
        return np.where(x[..., 0] > 0, super().logpdf(x), at_zero)


class FedBack(Seen):
    def observation(self, t, x, y_prev):
        xp = sx.array_namespace(x)
        return dist.Normal(x + 0.9 * xp.where(xp.isnan(y_prev), 0.0, y_prev), 1.0)


def rain(xp, x):
    return dist.Mixture([0.6, 0.4], [dist.Dirac(0.0), dist.LogNormal(x, 1.0)])


def shares(xp, x):
    odds = xp.concat([xp.exp(x), 1 + 0 * x, xp.exp(-x)], axis=-1)
    return dist.Multinomial(4, odds / xp.sum(odds, axis=-1, keepdims=True))


MODELS = {
    "rare counts": Seen(lambda xp, x: dist.Poisson(0.5 * xp.exp(x))),
    "no cdf": Seen(lambda xp, x: CountsWithoutCdf(xp.exp(x))),
    "censored": Seen(lambda xp, x: dist.Independent(Censored(x, 1.0))),
    "coin": Seen(lambda xp, x: dist.Binomial(1, 1 / (1 + xp.exp(-2 * x)))),
    "rain": Seen(rain),
    "multinomial": Seen(shares),
    "y_prev": FedBack(None),
    "leverage": sx.models.StochasticVolatility.chan2006(),
    "simulator": sx.models.Heston(0, 2, 0.3, 0.5, -0.5, dt=0.1, n_substeps=2),
}


def lag_one_score(values):
    return np.corrcoef(values[1:], values[:-1])[0, 1] * len(values) ** 0.5


@pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_the_pit_is_uniform_and_independent_under_the_true_model(model):
    p = predicted(model, sx.simulate(model, 600, seed=0)[1])
    for column in p.pit.T:
        assert stats.kstest(column, "uniform").pvalue > FALSE_ALARM
        assert abs(lag_one_score(column)) < stats.norm.isf(FALSE_ALARM / 2)


@pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")
def test_a_wrong_model_shows():
    poisson = Seen(lambda xp, x: dist.Poisson(10 * xp.exp(x / 3)))
    dispersed = Seen(lambda xp, x: dist.NegativeBinomial(2, mean=10 * xp.exp(x / 3)))
    p = predicted(poisson, sx.simulate(dispersed, 600, seed=0)[1])
    assert stats.kstest(p.pit[:, 0], "uniform").pvalue < 1e-10
    p = predicted(Seen(poisson.law, rho=0.0), sx.simulate(poisson, 600, seed=0)[1])
    assert lag_one_score(p.residuals[:, 0]) > 6


def test_a_count_gets_a_share_of_its_own_mass(backend):
    y = np.array([0.0, 0, 0, 1, 3, 3, 7])
    pit = predicted(Seen(lambda xp, x: dist.Poisson(2.5)), y, 8).pit[:, 0]
    assert (stats.poisson.cdf(y - 1, 2.5) - 1e-6 < pit).all()
    assert (pit < stats.poisson.cdf(y, 2.5) + 1e-6).all()
    assert len(set(pit)) == len(y)


def test_an_angle_may_be_given_in_any_turn():
    def law(xp, x):
        return dist.Independent(dist.Normal(0.0, 1.0), dist.VonMises(0.0, 2.0))

    angles = np.array([-1.0, 0.5, 2.0])
    y = np.column_stack([3 * angles, angles + 2 * np.pi])
    expected = np.column_stack([special.ndtr(3 * angles), stats.vonmises.cdf(angles, 2)])
    np.testing.assert_allclose(predicted(Seen(law), y, 8).pit, expected, atol=1e-9)


def test_the_pit_is_never_zero_or_one(backend):
    p = predicted(Seen(lambda xp, x: dist.Normal(0.0, 1.0)), [-60.0, 60.0], 8)
    assert 0 < p.pit[0, 0] < 1e-6 < 1 - 1e-6 < p.pit[1, 0] < 1
    assert np.isfinite(p.residuals).all()


def test_clouds_that_are_not_held_give_the_same_and_pickle(monkeypatch):
    y = sx.simulate(PLANE, 5, seed=0)[1]
    held = predicted(PLANE, y)
    monkeypatch.setattr("sqmc_xp.filtering.forecasting.fits_budget", lambda *_: False)
    replayed = pickle.loads(pickle.dumps(predicted(PLANE, y)))
    np.testing.assert_array_equal(
        replayed.observations.quantile(0.3), held.observations.quantile(0.3)
    )
    np.testing.assert_array_equal(replayed.pit, held.pit)


def test_it_needs_a_filters_run():
    with pytest.raises(TypeError, match="result of particle_filter"):
        sx.predictions(PLANE)


def test_the_picture_shows_the_residuals_and_their_autocorrelations():
    y = sx.simulate(PLANE, 40, seed=0)[1]
    p = predicted(PLANE, y)
    data, quantiles, lags = sx.plot.checks(p, 1, figure=Figure()).axes
    np.testing.assert_array_equal(data.lines[1].get_ydata(), y[:, 1])
    np.testing.assert_array_equal(quantiles.lines[0].get_ydata(), np.sort(p.residuals[:, 1]))
    z = stats.zscore(p.residuals[:, 1])
    assert lags.lines[0].get_ydata()[2] == pytest.approx(np.mean(z[3:] * z[:-3]))


def test_the_picture_skips_lags_without_pairs():
    y = sx.simulate(PLANE, 40, seed=0)[1]
    y[1::2], y[2:, 1] = np.nan, np.nan
    p = predicted(PLANE, y)
    lags = sx.plot.checks(p, figure=Figure()).axes[2].lines[0].get_xdata()
    assert list(lags) == [2, 4, 6, 8, 10]
    with pytest.raises(ValueError, match="at least 3"):
        sx.plot.checks(p, 1, figure=Figure())
