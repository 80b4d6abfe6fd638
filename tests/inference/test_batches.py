"""Each row of a batch against its own filter, and against Kalman."""

import math
from dataclasses import dataclass

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from sqmc_xp.backends import registry
from sqmc_xp.backends.kernels import Kernels
from sqmc_xp.inference.batching import child_seeds
from tests import plain
from tests.examples import MATRICES, Autoregression, case
from tests.montecarlo import assert_unbiased

pytestmark = pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")
Y = sx.simulate(Autoregression(), 60, seed=0)[1]


def one_by_one(build, y, params, seed=0, **options):
    seeds = child_seeds(seed)
    rows = [dict(zip(params, row, strict=True)) for row in zip(*params.values(), strict=True)]
    return [
        plain.log_likelihood(build(**row), y, seed=seeds(i), **options)
        for i, row in enumerate(rows)
    ]


def assert_as_alone(build, y, params, n_particles=40, **options):
    found = plain.log_likelihoods(build, y, params, n_particles=n_particles, seed=0, **options)
    expected = one_by_one(build, y, params, n_particles=n_particles, **options)
    np.testing.assert_allclose(found, expected, rtol=1e-10)
    return found


@pytest.mark.float64
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ess_threshold": 0.7},
        {"method": "smc"},
        {"method": "smc", "resampling": "multinomial", "ess_threshold": 1},
        {"method": "smc", "resampling": "residual"},
        {"points": qmc.Halton},
        {"n_particles": 1},
        {"n_particles": 3},  # as many as there are rows
    ],
    ids=str,
)
def test_a_row_is_its_own_filter(backend, options):
    params = {"rho": [0.2, 0.5, 0.9], "noise": [1.0, 3.0, 0.7]}
    assert_as_alone(Autoregression, Y[:6], params, **options)


def with_matrices(shrink, noise):
    changed = {"F": shrink * MATRICES["F"], "R": noise * MATRICES["R"]}
    return sx.models.LinearGaussian(**MATRICES | changed)


@dataclass(frozen=True)
class Branching(Autoregression):
    def transition(self, t, x_prev):
        return dist.Normal((self.rho if self.rho > 0 else 0.0) * x_prev + self.drift, 1.0)


@dataclass(frozen=True)
class SummingLate(Autoregression):
    """On a stack, the sum would run over the rows too, without an error."""

    effects: np.ndarray = None

    def transition(self, t, x_prev):
        shift = sx.array_namespace(x_prev).sum(self.effects) if t >= 50 else 0.0
        return dist.Normal(self.rho * x_prev + self.drift + shift, 1.0)


class AnyAbove(Autoregression):
    """On a stack, one row's parameter would decide for all."""

    def observation(self, t, x):
        return dist.Normal(x, 2.0 if np.any(self.rho > 0.1) else 1.0)


def shifted_exact(effects):
    offset = np.zeros(len(Y))
    for t in range(50, len(Y)):
        offset[t] = 0.5 * offset[t - 1] + sum(effects)
    return Autoregression().exact(Y - offset[:, None])["log_likelihood"]


TRAPS = {
    "matrix": (
        with_matrices,
        case("three_d", 10).y,
        {"shrink": [1.0, 0.5, -0.3], "noise": [1.0, 2.0, 0.8]},
        lambda *row: sx.kalman_smoother(with_matrices(*row), case("three_d", 10).y).log_likelihood,
    ),
    "branch": (
        lambda rho: Branching(rho, 3.0),
        Y[:10],
        {"rho": [0.4, -0.5, 0.2]},
        lambda rho: Autoregression(max(rho, 0), 3.0).exact(Y[:10])["log_likelihood"],
    ),
    "late sum": (
        lambda effects: SummingLate(effects=effects),
        Y,
        {"effects": np.array([[0.1, 0.2], [-0.2, 0.1], [0.3, -0.1]])},
        shifted_exact,
    ),
}


@pytest.mark.parametrize("name", TRAPS)
def test_a_model_that_cannot_be_stacked_has_kalmans_likelihood(name):
    build, y, params, exact = TRAPS[name]
    repeated = {key: np.repeat(values, 50, axis=0) for key, values in params.items()}
    found = plain.log_likelihoods(build, y, repeated, n_particles=512, seed=0).reshape(3, -1)
    for estimates, row in zip(found, zip(*params.values(), strict=True), strict=True):
        assert_unbiased(estimates, exact(*row))


@pytest.mark.float64
@pytest.mark.parametrize("name", TRAPS)
def test_and_is_its_own_filter_on_every_backend(backend, name):
    assert_as_alone(*TRAPS[name][:3])


def test_one_odd_row_among_many_is_found():
    assert_as_alone(AnyAbove, Y[:8], {"rho": [0.5] * 20 + [0.0] + [0.6] * 20})


@dataclass(frozen=True)
class Interventions(Autoregression):
    dates: np.ndarray = None

    def transition(self, t, x_prev):
        return dist.Normal(0.5 * x_prev + (4.0 if t in self.dates else 2.0), 1.0)


def leverage(rho):
    return sx.models.StochasticVolatility(rho, 0.9, 0.3, [[1, rho], [rho, 1]])


def guided(sd):
    return sx.models.LinearGaussian(0.5, sd**2, 1, 1, 4, 1)


@pytest.mark.parametrize(
    ("build", "y", "params"),
    [
        (lambda d: Interventions(dates=d), Y[:9], {"d": np.array([[2, 5]] * 5 + [[2, 7], [2, 5]])}),
        (lambda n: sx.models.BinomialAR(0, 0.5, 0.5, n), [3, 4, 2, 5] * 3, {"n": [6, 40, 12]}),
        (leverage, Y[:2], {"rho": [0.0, 0.0, -0.8, 0.0, -0.4, 0.0]}),
        (guided, Y[:2], {"sd": [1.0, 0.5, 0.7, 2.0, 0.0, 0.9]}),
    ],
    ids=["dates", "sizes", "leverage", "noiseless"],
)
def test_rows_that_differ_at_few_steps_or_in_kind(build, y, params):
    assert np.isfinite(assert_as_alone(build, y, params)).all()


def test_a_covariate_that_differs_is_not_read_across_the_rows():
    class Shifted(Interventions):
        def transition(self, t, x_prev):
            return dist.Normal(0.5 * x_prev + self.dates[t], 1.0)

    covariates = np.random.default_rng(0).normal(2, 1, (3, 6))
    assert_as_alone(lambda u: Shifted(dates=u), Y[:6], {"u": covariates})


@pytest.mark.parametrize("through", ["array", "closure", "opaque"])
def test_a_build_that_changes_its_earlier_models_still_gives_each_row_its_own(through):
    shared = np.zeros(1)

    class Reading(Autoregression):
        def transition(self, t, x_prev):
            return dist.Normal(shared * x_prev + self.drift, 1.0)

    class Importing(Reading):
        def transition(self, t, x_prev):
            import math

            return super().transition(math.floor(t), x_prev)

    def build(rho):
        shared[0] = rho
        return {"array": Autoregression(shared), "closure": Reading(), "opaque": Importing()}[
            through
        ]

    given = Y[:3], {"rho": [0.1, 0.1, 0.1, 0.9, 0.1]}
    found, expected = (
        plain.log_likelihoods(each, *given, seed=0) for each in (build, Autoregression)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    with joblib.parallel_config(backend="threading"):
        found = plain.log_likelihoods(build, *given, n_jobs=2, seed=0)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_also_if_it_reuses_a_model_for_all_rows_but_the_first():
    reused = Autoregression(np.zeros(1))

    def build(rho):
        reused.rho[:] = rho
        return reused if rho else Autoregression(np.zeros(1))

    given = Y[:3], {"rho": np.linspace(0, 0.9, 10)}
    found, expected = (
        plain.log_likelihoods(each, *given, seed=0) for each in (build, Autoregression)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_misaligned_covariate_is_noticed_in_any_series():
    class Shifted(Interventions):
        def transition(self, t, x_prev):
            return dist.Normal(0.5 * x_prev + float(self.dates[t]), 1.0)

    rising = pd.Series(np.linspace(1, 2, 6))
    models = [Shifted(dates=each) for each in (rising, rising[::-1], rising)]
    with pytest.warns(UserWarning, match="pandas object dates"):
        plain.log_likelihood(models, sx.Panel([Y[:6]] * 3), seed=0)


@dataclass(frozen=True)
class Guided(Autoregression):
    def proposal(self, t, x_prev, y):
        return dist.Normal((self.rho * x_prev + self.drift + y) / 2, 0.8)

    def log_lookahead(self, t, x_prev, y):
        return dist.Normal(self.rho * x_prev + self.drift, 1.5).logpdf(y)


def local_class(rho):
    class Local(Autoregression):
        def transition(self, t, x_prev):
            return dist.Normal(rho * x_prev + 2, 1.0)

    return Local()


def random_walks(rho):
    eye = np.eye(round(3 * rho))
    return sx.models.LinearGaussian(eye, eye, eye[:1], 1, 0, eye)


class Potentials(sx.FeynmanKac):
    def __init__(self, rho):
        self.rho, self.n_steps = rho, round(10 * rho)

    def initial(self):
        return dist.Normal([0.0, 0.0], 1.0)

    def kernel(self, t, x_prev):
        assert t < np.min(self.n_steps)
        return dist.Normal(self.rho * x_prev, 1.0)

    def log_potential(self, t, x_prev, x):
        return -abs(x[..., 0])

    def sort_coordinates(self, x):
        return x[..., 0:1]


@pytest.mark.parametrize(
    ("build", "y"),
    [
        (Guided, Y[:9]),
        (local_class, Y[:9]),
        (Potentials, None),
        (lambda rho: sx.models.BinomialAR(0.0, rho, 0.5, np.arange(5, 14)), [1, 4, 2, 0, 7]),
        (lambda rho: sx.models.StochasticVolatility([-1, 0], rho, rho / 4), np.c_[Y, -Y][:9] / 4),
        (random_walks, Y[:5]),
        (lambda rho: Autoregression() if rho < 0.5 else sx.models.ThetaLogistic(rho), Y[:5]),
    ],
    ids=["guided", "closure", "potentials", "counts", "covariances", "dimensions", "classes"],
)
def test_other_kinds_of_model(build, y):
    assert_as_alone(build, y, {"rho": [0.3, 0.9, 0.6, 0.4]})


@pytest.mark.parametrize("base", [Autoregression, Guided])
def test_a_stack_is_called_once_for_all_rows(base):
    calls = []

    class Counted(base):
        def observation(self, t, x):
            calls.append(t)
            return super().observation(t, x)

    plain.log_likelihoods(Counted, Y[:9], {"rho": np.linspace(0, 0.9, 50)}, n_particles=16, seed=0)
    assert calls.count(8) == 3  # the stack, and two rows that check it


class Bounded(Autoregression):
    def observation(self, t, x):
        return dist.Uniform(x - self.noise, x + self.noise)


@pytest.mark.float64
def test_a_row_that_no_particle_fits_harms_no_other(backend):
    found = assert_as_alone(Bounded, Y[:6], {"noise": [3.0, 1e-9, 4.0]})
    assert np.isfinite(found).tolist() == [True, False, True]
    assert found[1] == -math.inf


class Faulty(Autoregression):
    def transition(self, t, x_prev):
        return dist.Normal(x_prev, np.sqrt(self.rho - 0.1 * t + 0 * x_prev))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (Faulty, r"in row 1 \(rho=0.35\): Faulty.transition at t=4"),
        (lambda rho: Autoregression(math.log(rho - 0.5)), r"row 1 .*build raised ValueError"),
        (lambda rho: Autoregression(noise=rho - 0.5), r"in row 1 .*scale of Normal"),
    ],
)
def test_a_models_fault_names_its_row(build, words):
    with pytest.raises(sx.ModelError, match=words):
        plain.log_likelihoods(build, Y[:6], {"rho": [0.9, 0.35, 0.8]}, seed=0)


@pytest.mark.exact_seeds
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_rows_value_depends_on_neither_the_pieces_nor_the_workers(monkeypatch, dtype):
    def estimates(**options):
        params = {"rho": np.linspace(0.1, 0.9, 7)}
        return plain.log_likelihoods(Autoregression, Y, params, n_particles=64, seed=1, **options)

    with sx.use_backend("numpy", dtype=dtype):
        whole = estimates()
        np.testing.assert_array_equal(estimates(n_jobs=2), whole)
        monkeypatch.setattr(sx.Backend, "block_size", lambda backend: 3 * 64)
        np.testing.assert_array_equal(estimates(), whole)


def test_a_registered_kernel_gets_one_cloud_at_a_time(monkeypatch):
    shapes = set()

    def inverse_cdf(weights, ticks):
        shapes.add((weights.shape, ticks.dtype.name))
        return Kernels().inverse_cdf(weights, ticks)

    backend = sx.Backend(np, kernels={"inverse_cdf": inverse_cdf})
    monkeypatch.setitem(registry._factories, "own kernel", lambda: backend)
    with sx.use_backend("own kernel"):
        plain.log_likelihoods(Autoregression, Y[:6], {"rho": [0.2, 0.5]}, n_particles=40)
        assert shapes == {((40,), "uint32")}
        assert_as_alone(Autoregression, Y[:6], {"rho": [0.2, 0.5]})


def ragged():
    rng = np.random.default_rng(0)
    series = [case("three_d", 10).y[:n] + rng.normal(size=(n, 2)) for n in (7, 10, 1, 6, 10)]
    return [np.where(rng.random(y.shape) < 0.3, np.nan, y) for y in series]


@dataclass(frozen=True)
class Unit(sx.StateSpaceModel):
    level: float
    n_steps: int = 99

    def initial(self):
        return dist.Normal([0.0, 0.0], 1.0)

    def transition(self, t, x_prev):
        assert t < sx.to_numpy(self.n_steps).min()
        return dist.Normal(0.5 * x_prev + self.level, 1.0)

    def observation(self, t, x):
        return dist.MultivariateNormal(x, MATRICES["R"])


@pytest.mark.float64
@pytest.mark.parametrize("kind", ["one", "each", "guided"])
def test_a_panel_adds_up_its_series(backend, kind):
    series, seeds = ragged(), child_seeds(3)
    models = {
        "one": [Unit(0.2)] * 5,
        "each": [Unit(0.1 * j, len(y)) for j, y in enumerate(series)],
        "guided": [sx.models.LinearGaussian(**MATRICES)] * 5,
    }[kind]
    expected = [
        sx.particle_filter(model, y, n_particles=30, seed=seeds(j)).log_likelihood
        for j, (model, y) in enumerate(zip(models, series, strict=True))
    ]
    given = models if kind == "each" else models[0]
    found = plain.log_likelihood(given, sx.Panel(series), n_particles=30, seed=3)
    assert found == pytest.approx(sum(expected), rel=1e-10)


def test_a_panel_of_named_series_has_kalmans_likelihood():
    table = pd.DataFrame({"unit": list("aaabbbbbbc"), "y": Y[:10, 0]})
    series = dict(list(table.groupby("unit")["y"]))

    def build(rho):
        return {unit: Autoregression(rho, noise=k + 1.0) for k, unit in enumerate("cba")}

    found = plain.log_likelihoods(build, sx.Panel(series), {"rho": [0.4] * 60}, seed=0)
    each = (build(0.4)[unit].exact(y.to_numpy()[:, None]) for unit, y in series.items())
    assert_unbiased(found, sum(exact["log_likelihood"] for exact in each))


def test_rows_that_rest_on_a_few_particles_warn_once():
    with pytest.warns(sx.DegeneracyWarning, match=r"1 of 3 filters.*row 2 \(noise=1e-05") as seen:
        plain.log_likelihoods(Autoregression, Y[:6], {"noise": [1, 2, 1e-5]}, seed=0)
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: plain.log_likelihoods(Autoregression(), Y, {"rho": [1]}), TypeError, "build must"),
        (lambda: plain.log_likelihoods(Autoregression, Y, [[1.0]]), TypeError, "dict of arrays"),
        (lambda: plain.log_likelihoods(Autoregression, Y, {"rho": 1}), ValueError, "leading axis"),
        (lambda: plain.log_likelihoods(Unit, Y, {"a": [1], "b": [1, 2]}), ValueError, "one length"),
        (
            lambda: plain.log_likelihood(Autoregression(), Y, particles=5),
            TypeError,
            "not an option",
        ),
        (lambda: plain.log_likelihood([Unit(0)], sx.Panel([Y, Y])), ValueError, "1 models for"),
        (
            lambda: plain.log_likelihood({"b": Unit(0)}, sx.Panel({"a": Y})),
            ValueError,
            "same names",
        ),
        (
            lambda: plain.log_likelihood(Unit(0), sx.Panel([np.c_[Y, Y], Y])),
            sx.DataError,
            "series 1",
        ),
        (lambda: sx.Panel(Y), TypeError, "list or a dict"),
        (lambda: sx.Panel([]), sx.DataError, "at least one"),
        (lambda: sx.Panel({"a": Y, "b": [1, np.inf]}), sx.DataError, "series 'b'"),
        (lambda: sx.particle_filter(Autoregression(), sx.Panel([Y])), sx.DataError, "is a Panel"),
    ],
)
def test_bad_arguments(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_no_rows_give_no_values():
    assert plain.log_likelihoods(Autoregression, Y, {"rho": []}).shape == (0,)
