"""Each algorithm on a small problem, for the tests that compare and watch the backends.

A scenario takes the number of steps and a seed, and returns NumPy arrays.
"""

from dataclasses import dataclass
from functools import cache
from unittest import mock

import numpy as np

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from tests import plain
from tests.examples import MATRICES, THREE_D, Autoregression, case

N_PARTICLES = 50


@dataclass(frozen=True)
class WithMatrices(sx.StateSpaceModel):
    """NumPy arrays as fields, as a class attribute, and as constants inside the methods."""

    F: np.ndarray
    Q: np.ndarray
    covariate: np.ndarray
    H = MATRICES["H"]

    def initial(self):
        return dist.Normal([1.0, -1.0, 0.5], 1.0)

    def transition(self, t, x_prev):
        xp = sx.array_namespace(x_prev)
        scale = 0.8 + 0.2 * xp.tanh(x_prev * sx.asarray([1, -1, 2], like=x_prev))
        return dist.MultivariateNormal(x_prev @ self.F.T + self.covariate[t], self.Q, scale)

    def observation(self, t, x):
        return dist.MultivariateNormal(x @ self.H.T, MATRICES["R"])


class VaryingCovariance(WithMatrices):
    def transition(self, t, x_prev):
        outer = x_prev[..., :, None] * x_prev[..., None, :]
        return dist.MultivariateNormal(x_prev @ self.F.T, self.Q + 0.02 * outer)


def with_matrices(n_steps, cls=WithMatrices):
    model = cls(MATRICES["F"], MATRICES["Q"], np.sin(np.arange(n_steps)))
    return model, case("three_d", n_steps).y


def named(name):
    return lambda n_steps: case(name, n_steps)[:2]


def filtered(problem, **options):
    def run(n_steps, seed):
        return sx.particle_filter(*problem(n_steps), n_particles=N_PARTICLES, seed=seed, **options)

    return run


def filtering(problem, **options):
    def scenario(n_steps, seed):
        run = filtered(problem, **options)(n_steps, seed)
        return [run.log_likelihood_steps, run.mean, run.var, run.ess]

    return scenario


def smoothing(problem, smoother, **options):
    def scenario(n_steps, seed):
        result = smoother(filtered(problem, **options)(n_steps, seed), seed)
        return [result.mean, result.var]

    return scenario


def marginals(run, seed):
    return sx.smooth_marginals(run)


def paths(**options):
    return lambda run, seed: sx.sample_paths(run, 37, seed=seed, **options)


def summaries(n_steps, seed):
    run = filtered(with_matrices)(n_steps, seed)
    return [run.quantile([0.1, 0.5]), run.expect(lambda x: x[:, 0] > 0), run.expect(lambda x: x**2)]


class EveryFamily(sx.StateSpaceModel):
    def initial(self):
        return dist.Normal([0.0] * 11, 1.0)

    def transition(self, t, x_prev):
        a = sx.array_namespace(x_prev).tanh(x_prev[..., 0:1])
        return dist.Independent(
            dist.StudentT(5 + a, a, 1),
            dist.Laplace(a, 1),
            dist.LogNormal(a, 0.5),
            dist.TruncatedNormal(a, 1, 0),
            dist.Uniform(-2, 2 + a),
            dist.Gamma(2 + a, rate=2),
            dist.Beta(2 + a, 3),
            dist.Poisson(2 + a),
            dist.Binomial(5, 0.5 + a / 3),
            dist.NegativeBinomial(3, 0.5 + a / 3),
            dist.Categorical([0.2, 0.8]),
        )

    def observation(self, t, x):
        return dist.Normal(x[..., 0:2], 2.0)


class Mixing(sx.StateSpaceModel):
    def initial(self):
        return dist.Dirac([0.0, 1.0])

    def transition(self, t, x_prev):
        return dist.Mixture([0.7, 0.3], [dist.Normal(x_prev / 2, 1), dist.Laplace(-x_prev, 1)])

    def observation(self, t, x):
        return dist.Mixture([0.9, 0.1], [dist.Normal(x, 2), dist.StudentT(3, x, 4)])

    def sort_coordinates(self, x):
        return x[..., 0:1]


def with_gaps(model):
    def problem(n_steps):
        y = case("three_d", n_steps).y.copy()
        y[1::2, 0] = y[4::3] = np.nan
        return model, y

    return problem


def built_in(model):
    return cache(lambda n_steps: (model, sx.simulate(model, n_steps, seed=0)[1]))


def through_a_grid(model):
    def scenario(n_steps, seed):
        run = filtered(built_in(model))(n_steps, seed)
        with mock.patch("sqmc_xp.smoothing.grid.pays", return_value=True):
            return [sx.smooth_marginals(run).mean, sx.sample_paths(run, seed=seed).mean]

    return scenario


def two_filter(method):
    return lambda run, seed: sx.smooth_two_filter(run, method=method, seed=seed)


def one_pass(smoother, name, *arguments, **options):
    def scenario(n_steps, seed):
        problem = case(name, n_steps)[:2]
        result = smoother(*problem, *arguments, n_particles=N_PARTICLES, seed=seed, **options)
        return [result] if smoother is sx.smooth_additive else [result.mean, result.var]

    return scenario


def lagged_product(t, x_prev, x):
    return 0 if x_prev is None else x_prev * x


def gibbs(n_steps, seed):
    return [
        sx.particle_gibbs(*case("guided", n_steps)[:2], n_draws=2, n_particles=9, seed=seed).mean
    ]


def forecasting(n_steps, seed):
    ahead = sx.forecast(filtered(named("leverage"))(2, seed), n_steps, seed=seed)
    return [ahead.states.mean, ahead.observations.var, ahead.observations.quantile(0.3)]


def predicting(n_steps, seed):
    predicted = sx.predictions(filtered(with_gaps(THREE_D))(n_steps, seed), seed=seed)
    return [predicted.states.mean, predicted.observations.var, np.nan_to_num(predicted.pit)]


class Steered(Autoregression):
    def simulate_transition(self, t, x_prev, draw, y_prev):
        return draw(dist.VonMises(x_prev + y_prev, 2.0))


def epidemic(n_steps, seed):
    with mock.patch("sqmc_xp.models.simulators._DAYS", 1):  # the portable binomial draws are slow
        return filtering(lambda n: (sx.models.SIR(1, 0.3, 0.5, 60, 1, 20), np.ones(n)))(
            n_steps, seed
        )


def feedback(n_steps, seed):
    run = filtered(lambda n: (Steered(), case("autoregression", n).y))(n_steps, seed)
    return [run.mean, sx.forecast(run, n_steps, seed=seed).observations.mean]


def batch(**options):
    def scenario(n_steps, seed):
        y = case("autoregression", n_steps).y
        params, panel = {"rho": [0.3, 0.6], "noise": [1.0, 1.5]}, sx.Panel([y, y + 1])
        given = {"n_particles": N_PARTICLES, "seed": seed, **options}
        return [plain.log_likelihoods(Autoregression, panel, params, **given)]

    return scenario


def twisted(n_steps, seed):
    model, y, _ = case("autoregression", n_steps)  # so that every length takes as many rounds
    result = sx.smooth(model, y, n_particles=N_PARTICLES, n_replicates=2, twist=True, seed=seed)
    return [result.mean, result.var]


SCENARIOS = {
    "batch": batch(),
    "twisted": twisted,
    "batch-smc": batch(method="smc"),
    "auxiliary": filtering(named("guided"), method="smc", resampling="stratified"),
    "multinomial": filtering(named("chain"), method="smc", resampling="multinomial"),
    "residual": filtering(named("guided"), method="smc", resampling="residual", ess_threshold=1),
    "gaps": filtering(with_gaps(THREE_D)),
    "families": smoothing(with_gaps(EveryFamily()), marginals, method="smc"),
    "mixtures": filtering(with_gaps(Mixing())),
    "growth": filtering(built_in(sx.models.NonlinearGrowth())),
    "bearings": filtering(built_in(sx.models.BearingsOnly(bearing_sd=0.1))),
    "theta-logistic": filtering(built_in(sx.models.ThetaLogistic())),
    "binomial": filtering(built_in(sx.models.BinomialAR(0, 0.8, 0.5, np.arange(5, 45)))),
    "epidemic": epidemic,
    "heston": filtering(built_in(sx.models.Heston(0, 2, 0.3, 0.5, -0.5, dt=0.1, n_substeps=3))),
    "feedback": feedback,
    "forecast": forecasting,
    "predictions": predicting,
    "gibbs": gibbs,
    "paths-mixed": smoothing(named("nile"), paths(points="mixed"), method="smc"),
    "paths-continuous": smoothing(named("three_d"), paths(method="continuous")),
    "paths-rejection": smoothing(named("heteroscedastic"), paths(method="rejection")),
    "paths-mcmc": smoothing(named("leverage"), paths(method="mcmc")),
    "paths-genealogy": smoothing(named("chain"), paths(method="genealogy")),
    "two-filter": smoothing(
        built_in(sx.models.StochasticVolatility.chan2006()), two_filter("dense")
    ),
    "two-filter-blocks": smoothing(named("leverage"), two_filter("dense"), method="smc"),
    "two-filter-linear": smoothing(named("guided"), two_filter("linear")),
    "forward": one_pass(sx.smooth_forward, "differenced"),
    "fixed-lag": one_pass(sx.smooth_fixed_lag, "three_d", 2),
    "additive": one_pass(sx.smooth_additive, "three_d", lagged_product),
    "paris": one_pass(sx.smooth_additive, "leverage", lagged_product, backward="paris"),
    "grid-line": through_a_grid(sx.models.ThetaLogistic()),
    "grid-plane": through_a_grid(sx.models.StochasticVolatility.chan2006()),
    "sqmc": filtering(with_matrices),
    "smc": filtering(with_matrices, method="smc"),
    "unscrambled": filtering(named("leverage"), points="unscrambled"),
    "summaries": summaries,
    "marginals": smoothing(named("three_d"), marginals),
    "marginals-scaled": smoothing(named("heteroscedastic"), marginals),
    "marginals-triangular": smoothing(with_matrices, marginals),
    "marginals-varying": smoothing(lambda n: with_matrices(n, VaryingCovariance), marginals),
    "marginals-blocks": smoothing(named("leverage"), marginals),
    "paths-sequential": smoothing(with_matrices, paths()),
    "paths-sobol": smoothing(named("nile"), paths(points="sobol")),
    "paths-iid-blocks": smoothing(named("feynman_kac"), paths(), method="smc"),
}
# These read from the device at each step by design, as docs/gpu.md says.
WAITING = {"grid-line", "grid-plane", "paths-rejection"}
