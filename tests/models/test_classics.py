import numpy as np
import pytest
from scipy import integrate, special, stats

import sqmc_xp as sx
from tests import exact
from tests.examples import assert_exact

norm = stats.norm.pdf
TRIALS = np.arange(5, 13)
STATIONARY = (stats.norm(1, 0.5).pdf, lambda a, b: norm(b, 1 + 0.8 * (a - 1), 0.3))


@pytest.mark.parametrize(
    ("model", "initial", "transition", "likelihood"),
    [
        (
            sx.models.ThetaLogistic(),
            norm,
            lambda a, b: norm(b, a + 0.15 - 0.12 * np.exp(0.1 * a), 0.47),
            lambda t, y, x: norm(y, x, 0.39),
        ),
        (
            sx.models.PoissonAR(1, 0.8, 0.3),
            *STATIONARY,
            lambda t, y, x: stats.poisson.pmf(y, np.exp(x)),
        ),
        (
            sx.models.BinomialAR(1, 0.8, 0.3, TRIALS),
            *STATIONARY,
            lambda t, y, x: stats.binom.pmf(y, TRIALS[t], special.expit(x)),
        ),
    ],
    ids=["theta-logistic", "poisson", "binomial"],
)
def test_a_scalar_model_agrees_with_quadrature(model, initial, transition, likelihood):
    y = sx.simulate(model, 8, seed=0)[1][:, 0]
    answers = exact.quadrature(
        (-8, 8), 8, initial, transition, lambda t, _, x: likelihood(t, y[t], x)
    )
    assert_exact(model, y, answers)


@pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")  # some series have a surprise
def test_the_growth_model_agrees_with_quadrature():
    y = sx.simulate(sx.models.NonlinearGrowth(), 6, seed=0)[1]
    x, width = np.linspace(-40, 40, 801, retstep=True)
    fit = norm(y, x**2 / 20) * width

    def step(t):
        mean = x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * (t - 1))
        return norm(x, mean[:, None], 10**0.5) * fit[t]

    answers = exact.forward_backward(x, norm(x, 0, 2**0.5) * fit[0], step, 6)
    assert_exact(sx.models.NonlinearGrowth(), y, answers, n_particles=1024)


def test_bearings_wrap_around():
    model = sx.models.BearingsOnly(bearing_sd=1.0)
    law = model.observation(0, np.array([-1.0, 0.01, 0, 0]))  # just short of half a turn
    angles = np.linspace(-np.pi, np.pi, 401)
    density = np.exp(law.logpdf(angles[:, None]))
    assert integrate.trapezoid(density, angles) == pytest.approx(1, abs=1e-7)
    assert abs(angles[density.argmax()]) > 3.1
    np.testing.assert_allclose(law.logpdf(angles[:, None] + 2 * np.pi), np.log(density))


def test_bearings_from_afar_agree_with_the_linearised_model():
    # At a distance of a million, due east, the bearing is north / 1e6 to twelve digits.
    mean, sd = [1e6, 0, 0, 1], np.array([1e-3, 1, 1e-3, 1])
    model = sx.models.BearingsOnly(0.5, 2e-6, mean, sd)
    y = sx.simulate(model, 5, seed=0)[1]
    F = np.array([[1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 0], [0, 0, 0, 1]])
    Q = np.array([[2, 0, 3, 0], [0, 2, 0, 3], [3, 0, 6, 0], [0, 3, 0, 6]]) * 0.25 / 6
    linear = sx.models.LinearGaussian(F, Q, [0, 1e-6, 0, 0], 4e-12, mean, np.diag(sd**2))
    assert_exact(model, y, exact.kalman(linear, y), smoothers=[], n_particles=1024)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sx.models.PoissonAR(0, 1.0, 1), "phi must be"),
        (lambda: sx.models.BinomialAR(0, 0.5, 1, 2.5), "n_trials"),
        (lambda: sx.models.NonlinearGrowth(state_sd=-1), "state_sd"),
        (lambda: sx.models.BearingsOnly(bearing_sd=5), "radian"),
    ],
)
def test_bad_parameters(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_the_binomial_observation_of_a_wider_state_may_be_partly_missing():
    law = sx.models.BinomialAR(0, 0.5, 1, 10).observation(0, np.array([[0.3, -1.0]]))
    found = law.marginal(np.array([False, True])).logpdf([3.0])
    assert found.item() == pytest.approx(stats.binom.logpmf(3, 10, special.expit(-1.0)))


def test_the_growth_models_stated_equation_is_its_own():
    assert "8 cos(1.2 (t - 1))" in sx.models.NonlinearGrowth.__doc__
    law = sx.models.NonlinearGrowth().transition(3, np.zeros((1, 1)))
    assert law.ppf([0.5]).item() == pytest.approx(8 * np.cos(1.2 * 2))


@pytest.mark.parametrize("name", sx.models.__all__)
def test_each_built_in_model_states_its_equations(name):
    text = getattr(sx.models, name).__doc__
    assert "_{t-1}" in text
    assert "y_t" in text
