import dataclasses
import pickle

import numpy as np
import pytest

import sqmc_xp as sx
from tests.examples import Autoregression, DifferencedPotentials, case


def small_run(**options):
    return sx.particle_filter(*case("three_d", 5)[:2], **{"n_particles": 100, "seed": 0} | options)


def test_the_summaries_are_those_of_the_clouds(backend):
    run = small_run(proposal="bootstrap")  # equal weights would put the quantiles on ties
    assert backend.owns(run.particles)
    assert run.weights.dtype == run.particles.dtype == backend.dtype
    x, w = sx.to_numpy(run.particles).astype(float), sx.to_numpy(run.weights).astype(float)
    assert x.shape == (5, 100, 3)
    close = {"rtol": 1e-4, "atol": 1e-6}
    np.testing.assert_allclose(run.mean, np.einsum("tn,tnd->td", w, x), **close)
    np.testing.assert_allclose(run.var, np.einsum("tn,tnd->td", w, x**2) - run.mean**2, **close)
    np.testing.assert_allclose(run.ess, 1 / (w**2).sum(axis=1), **close)
    np.testing.assert_allclose(run.expect(lambda x: x[:, 1]), run.mean[:, 1], **close)
    levels, weights = [0.05, 0.5, 0.9], np.broadcast_to(w[..., None], x.shape)
    expected = np.quantile(x, levels, axis=1, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(run.quantile(levels), expected)
    np.testing.assert_array_equal(run.quantile(0.5), expected[1])
    assert type(run.log_likelihood) is float
    assert run.log_likelihood == pytest.approx(run.log_likelihood_steps.sum())


def test_a_result_is_immutable_short_to_print_and_can_be_pickled():
    run = small_run()
    with pytest.raises(dataclasses.FrozenInstanceError):
        run.mean = 0
    for array in (run.mean, run.ess, run.particles, run.weights):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    assert repr(run).startswith("FilterRun(T=5, d=3, N=100, method='sqmc'")
    twin = pickle.loads(pickle.dumps(run))
    np.testing.assert_array_equal(sx.smooth_marginals(twin).mean, sx.smooth_marginals(run).mean)


@pytest.mark.parametrize("seed", [None, np.random.default_rng(0), np.random.SeedSequence(4)])
def test_the_remembered_seed_repeats_the_run(seed):
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    run = small_run(seed=seed)
    np.testing.assert_array_equal(small_run(seed=run.seed).particles, run.particles)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_without_a_history_only_the_summaries_remain():
    run = small_run(history="none")
    np.testing.assert_array_equal(run.mean, small_run().mean)
    for use in (
        lambda: run.particles,
        lambda: run.weights,
        lambda: run.quantile(0.5),
        lambda: run.expect(abs),
        lambda: sx.smooth_marginals(run),
        lambda: sx.sample_paths(run),
    ):
        with pytest.raises(ValueError, match="history='all'"):
            use()


def test_a_progress_bar_shows_only_when_wanted(capsys):
    small_run()
    assert capsys.readouterr().err == ""
    small_run(progress=True)
    assert "filtering" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"n_particles": 0}, ValueError),
        ({"n_particles": 1e3}, TypeError),
        ({"method": "qmc"}, ValueError),
        ({"proposal": "best"}, ValueError),
        ({"points": "halton"}, ValueError),
        ({"points": np.zeros(3)}, TypeError),
        ({"points": "sobol", "method": "smc"}, ValueError),
        ({"resampling": "systematic"}, ValueError),
        ({"resampling": "sorted", "method": "smc"}, ValueError),
        ({"ess_threshold": -0.5}, ValueError),
        ({"ess_threshold": 50, "method": "smc"}, ValueError),
        ({"history": True}, ValueError),
        ({"seed": 1.5}, TypeError),
    ],
)
def test_a_bad_option_is_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        small_run(**options)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: sx.particle_filter(Autoregression, [1.0]), TypeError, "not a class"),
        (lambda: sx.particle_filter([1.0], Autoregression()), TypeError, "model must derive"),
        (lambda: sx.particle_filter(Autoregression()), TypeError, "y is missing"),
        (lambda: sx.particle_filter(DifferencedPotentials([1]), [1]), TypeError, "y must be omit"),
        (lambda: sx.particle_filter(Autoregression(), []), sx.DataError, "empty"),
        (lambda: sx.particle_filter(Autoregression(), [1, np.inf]), sx.DataError, "row 1"),
        (lambda: sx.particle_filter(Autoregression(), [[1, 2]]), sx.DataError, r"\(1, 2\)"),
        (lambda: small_run().quantile(95), ValueError, "q must lie"),
        (lambda: small_run().expect(np.sum), ValueError, "for each particle"),
        (lambda: small_run().expect(np.log), ValueError, "NaN"),
        (lambda: sx.smooth_marginals(Autoregression()), TypeError, "run must be"),
        (lambda: sx.smooth_marginals(small_run(), method="fast"), ValueError, "method"),
        (lambda: sx.sample_paths(small_run(), 0), ValueError, "n_paths"),
        (lambda: sx.sample_paths(small_run(), points="halton"), ValueError, "points"),
    ],
)
def test_bad_calls(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_complex_expectation_keeps_its_imaginary_part(backend):
    run, xp = small_run(), backend.xp
    kind = xp.complex128 if backend.itemsize == 8 else xp.complex64

    def wave(x):
        return xp.exp(1j * xp.astype(x, kind))

    expected = run.expect(xp.cos) + 1j * run.expect(xp.sin)
    np.testing.assert_allclose(run.expect(wave), expected, atol=1e-5)
    problem, options = case("three_d", 5)[:2], {"n_particles": 100, "seed": 0}
    total = sx.smooth_additive(*problem, lambda t, _, x: wave(x), **options)
    np.testing.assert_allclose(total, sx.smooth_marginals(run).expect(wave).sum(axis=0), atol=1e-3)
