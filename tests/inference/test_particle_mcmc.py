import dataclasses
import itertools

import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from sqmc_xp.inference.pmmh import metropolis
from tests.examples import case, smoother_estimates
from tests.inference.problems import (
    Factor,
    NoisyAboveOne,
    Offset,
    local_level,
    local_level_log_likelihood,
)
from tests.montecarlo import assert_agrees


def assert_averages(draws, expected, n_batches=5):
    """Hold (chain, draw, ...) values to their expectation, by the spread of batch means."""
    draws = np.asarray(draws, dtype=float)
    batches = draws.reshape(len(draws) * n_batches, -1, *draws.shape[2:]).mean(axis=1)
    assert_agrees({"mean": batches}, {"mean": expected})


@pytest.mark.slow
def test_the_nile_posterior_is_that_of_kalman_and_quadrature():
    y = sx.datasets.nile()
    prior = {"level": stats.lognorm(1.5, scale=1000), "noise": stats.invgamma(2, scale=10_000)}
    logs = np.meshgrid(np.linspace(1, 11, 201), np.linspace(8, 11, 121))
    level, noise = np.exp(logs)
    log_density = local_level_log_likelihood(y, level, noise) + sum(logs)
    log_density += prior["level"].logpdf(level) + prior["noise"].logpdf(noise)
    weights = np.exp(log_density - log_density.max())
    result = sx.pmmh(local_level, y, prior, n_draws=250, n_warmup=60, seed=0)
    assert result.draws["level"].shape == (4, 250)
    assert result.acceptance_rate > 0.3
    for name, exact in zip(prior, logs, strict=True):
        mean, draws = np.average(exact, weights=weights), np.log(result.draws[name])
        assert_averages(draws, mean)
        assert_averages((draws - mean) ** 2, np.average((exact - mean) ** 2, weights=weights))


@pytest.mark.slow
def test_a_noisy_likelihood_and_an_array_parameter_still_give_the_exact_posterior():
    y, prior = np.array([[1.0, -2], [2, -1]]), {"offset": stats.norm([0, 0], 1)}
    result = sx.pmmh(
        Offset, y, prior, n_draws=600, n_particles=2, method="smc", twist=False, seed=0
    )
    precision = 2 * np.linalg.inv([[2, 1], [1, 2]])
    cov = np.linalg.inv(precision + np.eye(2))
    centred = result.draws["offset"] - cov @ precision @ y.mean(axis=0)
    assert_averages(centred, np.zeros(2))
    assert_averages(centred[..., None] * centred[..., None, :], cov)


@pytest.mark.parametrize("law", [stats.uniform(0.40, 0.05), stats.weibull_max(2, 1), stats.expon()])
@pytest.mark.slow
def test_it_transforms_to_the_support_and_tunes_its_own_step(law):
    result = sx.pmmh(Offset, [1.0], {"offset": law}, n_draws=250, seed=0)
    grid = law.ppf(np.linspace(0, 1, 4001)[1::2])
    weights = stats.norm.pdf(1, grid, np.sqrt(2))
    # Bounded statistics: a short batch of squared draws is too skewed for its spread to be trusted.
    levels = np.interp(
        result.draws["offset"], grid, (weights.cumsum() - weights / 2) / weights.sum()
    )
    assert_averages(levels, 1 / 2)
    assert_averages((levels - 1 / 2) ** 2, 1 / 12)
    assert result.acceptance_rate > 0.3


class Window(Offset):
    def observation(self, t, x):
        return dist.Uniform(self.offset - 1 + 0 * x, self.offset + 1)


def test_a_proposal_that_no_particle_fits_is_a_rejection():
    draws = sx.pmmh(Window, [0.5], {"offset": stats.uniform(-3, 6)}, n_draws=250, seed=0).draws[
        "offset"
    ]
    assert np.abs(draws - 0.5).max() <= 1
    assert_averages((draws - 0.5) ** 2, 1 / 3)


def test_a_model_that_fails_within_the_prior_is_reported():
    def build(offset):
        dist.Normal(0, offset)
        return Offset(offset)

    with pytest.warns(RuntimeWarning, match=r"model failed.*scale of Normal.*'offset': -"):
        sx.pmmh(build, [1.0], {"offset": stats.norm(1, 1)}, n_draws=40, n_warmup=20, seed=0)


def test_a_lone_chain_that_never_moves_is_reported(monkeypatch):
    monkeypatch.setattr(metropolis.Kernel, "run", lambda kernel, states, n, rng: [states] * n)
    with pytest.warns(RuntimeWarning, match="never moved"):
        sx.pmmh(
            Offset, [1.0], {"offset": stats.norm()}, n_draws=100, n_warmup=0, n_chains=1, seed=0
        )


@pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")
def test_the_number_of_particles_follows_the_measured_variance():
    y = sx.simulate(Offset(0.0), 100, seed=0)[1]
    options = {"n_draws": 1, "n_chains": 1, "n_warmup": 0, "seed": 0}
    n_sqmc, n_smc = (
        sx.pmmh(Offset, y, {"offset": stats.norm()}, method=m, twist=False, **options).n_particles
        for m in ("sqmc", "smc")
    )
    assert n_sqmc < n_smc
    runs = [
        sx.particle_filter(Offset(0.0), y, n_particles=n_smc, method="smc", seed=s)
        for s in range(40)
    ]
    assert 0.2 / 4 / 4 < np.var([run.log_likelihood for run in runs]) < 0.2 * 4


def noisy_tail(**options):
    prior = {"offset": stats.norm()}
    return sx.pmmh(NoisyAboveOne, None, prior, method="smc", twist=False, seed=0, **options)


@pytest.mark.slow
def test_a_noisy_tail_gets_more_particles_and_keeps_its_share():
    result = noisy_tail(n_draws=500)
    assert result.n_particles > 64
    assert_averages(result.draws["offset"] > 1.5, stats.norm.sf(1.5))


@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_a_noisy_tail_is_reported_if_the_particles_are_fixed():
    with pytest.warns(RuntimeWarning, match="at the highest draws of offset"):
        assert noisy_tail(n_draws=600, n_particles=12).n_particles == 12


def test_nothing_adapts_after_warm_up(monkeypatch):
    stages, run = [], metropolis.Kernel.run

    def spy(kernel, *arguments):
        stages.append(list(run(dataclasses.replace(kernel, jump_share=0.5), *arguments)))
        return stages[-1]

    monkeypatch.setattr(metropolis.Kernel, "run", spy)
    sx.pmmh(Offset, [1.0], {"offset": stats.norm()}, n_draws=30, n_warmup=60, n_chains=1, seed=0)
    assert [len(stage) for stage in stages] == [15, 15, 30, 30]
    assert [len({state.walk_scale for (state,) in stage}) > 1 for stage in stages[2:]] == [
        True,
        False,
    ]


def test_a_textbook_vague_prior():
    y, prior = np.array([0.3, 4.5, -3.5, 3.8, 5.9, -4.2]), stats.invgamma(0.001, scale=0.001)
    draws = sx.pmmh(Factor.of_variance, y, {"q": prior}, n_draws=250, seed=0).draws["q"]
    q = np.geomspace(1e-6, 1e5, 3000)
    weights = stats.norm.pdf(y[:, None], 0, np.sqrt(q + 1)).prod(axis=0) * prior.pdf(q) * q
    assert_averages(np.interp(draws, q, weights.cumsum() / weights.sum()), 1 / 2)


def test_a_second_mode_is_reported_and_a_start_chooses_one():
    problem = Factor, 3 * stats.norm.ppf(np.linspace(0.02, 0.98, 25)), {"h": stats.norm(0, 5)}
    with pytest.warns(RuntimeWarning, match="modes near.*smc2"):
        sx.pmmh(*problem, n_draws=5, n_warmup=0, seed=0)
    for sign in (1, -1):
        result = sx.pmmh(*problem, n_draws=5, n_warmup=0, start={"h": 2 * sign}, seed=0)
        assert np.median(result.draws["h"]) * sign > 0


def test_each_stage_shows_its_progress(capsys):
    sx.pmmh(Offset, [1.0], {"offset": stats.norm()}, n_draws=2, n_warmup=4, progress=True, seed=0)
    shown = capsys.readouterr().err
    assert shown.index("finding a mode") < shown.index("warming up") < shown.index("sampling")


def interrupted_at(count, function):
    calls = itertools.count(1)

    def counted(*arguments, **options):
        if next(calls) == count:
            raise KeyboardInterrupt
        return function(*arguments, **options)

    return counted


def test_ctrl_c_keeps_the_draws_made_so_far(monkeypatch):
    problem = (Offset, [1.0], {"offset": stats.norm()})
    options = {"n_draws": 20, "n_warmup": 10, "n_chains": 2, "seed": 0}
    whole = sx.pmmh(*problem, **options)
    run, count = metropolis.Kernel.run, interrupted_at(18, lambda states: states)
    monkeypatch.setattr(metropolis.Kernel, "run", lambda *arguments: map(count, run(*arguments)))
    with pytest.warns(RuntimeWarning, match="keeps its 7 draws"):
        part = sx.pmmh(*problem, **options)
    assert part.interrupted
    np.testing.assert_array_equal(part.draws["offset"], whole.draws["offset"][:, :7])


@pytest.mark.filterwarnings("ignore::FutureWarning")  # ArviZ 0.x announces its successor
def test_arviz_reads_the_result(backend):
    import arviz

    prior = {"offset": stats.norm([0], 1)}
    result = sx.pmmh(
        Offset, [1.0], prior, n_draws=8, n_warmup=0, n_chains=2, n_particles=16, seed=0
    )
    data = result.to_arviz()
    np.testing.assert_array_equal(data.posterior["offset"], result.draws["offset"])
    assert data.posterior["offset"].dims[:2] == ("chain", "draw")
    assert len(arviz.summary(data, kind="stats")) == 1


@pytest.mark.parametrize(
    ("prior", "options", "error", "words"),
    [
        ({"offset": stats.norm()}, {"points": "unscrambled"}, ValueError, "biased"),
        ({"offset": stats.norm}, {}, TypeError, "frozen"),
        ({"offset": stats.poisson(3)}, {}, TypeError, "continuous"),
        ({"offset": dist.Normal(0, 1)}, {}, TypeError, "scipy.stats"),
        ({"offset": stats.norm(0, -1)}, {}, ValueError, "out of range"),
        ({"ofset": stats.norm()}, {}, TypeError, "ofset"),
        ({"offset": stats.norm()}, {"start": {"ofset": 0}}, ValueError, "keys"),
        ({"offset": stats.norm()}, {"start": {"offset": [0, 0]}}, ValueError, "shape"),
        ({"offset": stats.expon()}, {"start": {"offset": -1}}, ValueError, "prior's support"),
        ({"offset": stats.norm()}, {"n_particles": "many"}, TypeError, "n_particles"),
    ],
)
def test_bad_calls(prior, options, error, words):
    with pytest.raises(error, match=words):
        sx.pmmh(Offset, [1.0], prior, n_draws=5, **options)


@pytest.mark.filterwarnings("ignore:the chain is stuck")  # as two particles can nearly be
@pytest.mark.parametrize(
    ("name", "n_steps", "n_particles", "n_draws"),
    [("nile", 100, 16, 400), ("guided_differenced", 3, 2, 2000), ("chain", 4, 3, 1000)],
)
@pytest.mark.slow
def test_particle_gibbs_has_the_exact_smoothing_law(name, n_steps, n_particles, n_draws):
    model, y, exact = case(name, n_steps)
    result = sx.particle_gibbs(model, y, n_draws=n_draws, n_particles=n_particles, seed=0)
    centred = result.paths[None] - exact["mean"]
    assert_averages(centred, 0 * exact["mean"], 20)
    assert_averages(centred**2, exact["var"], 20)
    assert_averages(centred[:, :, :-1] * centred[:, :, 1:], exact["lag_one_cov"][..., 0], 20)
    np.testing.assert_allclose(smoother_estimates(result)["mean"], result.paths.mean(axis=0))


def draw_offset(model, path, rng):
    """From its law given the path, under a standard normal prior."""
    return dataclasses.replace(model, offset=rng.normal(np.sum([1, 2] - path[:, 0]) / 3, 3**-0.5))


def test_particle_gibbs_with_a_parameter_update():
    result = sx.particle_gibbs(
        Offset(5.0), [1, 2], n_draws=800, n_particles=8, update=draw_offset, seed=0
    )
    offsets = np.array([[model.offset for model in result.models]])
    assert_averages(offsets, 0.75, 20)
    assert_averages((offsets - 0.75) ** 2, 0.5, 20)


def test_ctrl_c_keeps_the_paths_made_so_far():
    with pytest.warns(RuntimeWarning, match="keeping 4 draws"):
        result = sx.particle_gibbs(
            Offset(0.0), [1, 2], n_draws=9, update=interrupted_at(5, draw_offset)
        )
    assert result.paths.shape == (4, 2, 1)


def test_an_update_may_change_its_model_in_place():
    def update(model, path, rng):
        model.offset[:] = rng.normal()
        return model

    start = Offset(np.zeros(1))
    result = sx.particle_gibbs(start, [1.0], n_draws=5, update=update, seed=0)
    assert len({model.offset.item() for model in (start, *result.models)}) == 6


@pytest.mark.parametrize("name", ["draw", "chain"])
def test_a_name_that_arviz_would_drop_is_refused(name):
    options = {"n_draws": 1, "n_warmup": 0, "n_chains": 1, "n_particles": 16}
    result = sx.pmmh(
        lambda **given: Offset(given[name]), [1.0], {name: stats.norm()}, seed=0, **options
    )
    with pytest.raises(ValueError, match=f"axis '{name}'"):
        result.to_arviz()
