"""The likelihood that inference runs on, and how it is made precise enough."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from sqmc_xp.filtering.options import Options
from sqmc_xp.inference.likelihood import Evaluator, Likelihood
from sqmc_xp.inference.parameters import Space
from sqmc_xp.inference.tuning import Tuner
from sqmc_xp.qmc._streams import Stream
from tests.inference.problems import Offset, local_level, local_level_log_likelihood
from tests.montecarlo import assert_unbiased


def likelihood_of(build, y, name="offset"):
    return Likelihood.of(
        build, y, Space({name: ()}, {}), Options.read(n_particles=32, seed=0), None
    )


def tuned(likelihood, z, deviation, twist="auto", most=2**13):
    tuner = Tuner(Evaluator(likelihood, Stream(sx.get_backend(), 0, "test")), twist, most)
    tuner(np.array([z]), np.array([[deviation]]), 0.05, None)
    return tuner.evaluator


def test_a_twist_from_other_parameters_leaves_the_estimates_unbiased(backend):
    y = [[3.0, 4.0, 0.0], [-2.0]]
    twisted = likelihood_of(Offset, sx.Panel(y)).twisted_at(np.zeros(1), True, 0)
    assert all(twisted.twists)
    found = twisted.with_particles(8)(np.full((60, 1), 0.8), range(60))
    exact = stats.norm.logpdf(np.concatenate(y), 0.8, 2**0.5).sum()
    assert_unbiased([each.log_likelihood for each in found], exact)


def test_a_twist_that_follows_the_parameters_stays_exact_where_they_move_only_its_mean(backend):
    y = [[3.0, 4.0, 0.0], [-2.0]]
    fixed = likelihood_of(Offset, sx.Panel(y)).twisted_at(np.zeros(1), True, 0).with_particles(8)
    sloped = fixed.sloped(np.array([0.2]), np.array([[0.6]]), 1)

    def errors(likelihood, offset):
        exact = stats.norm.logpdf(np.concatenate(y), offset, 2**0.5).sum()
        found = likelihood(np.full((100, 1), offset), range(100))
        return [each.log_likelihood - exact for each in found]

    assert np.abs(errors(sloped, 1.5)).max() < 0.01 < 0.1 < np.abs(errors(fixed, 1.5)).max()
    assert_unbiased(errors(sloped, 2.3), 0)  # beyond the slopes' reach


def test_its_slopes_in_a_variance_cut_the_noise_and_leave_no_bias():
    y, top = sx.datasets.nile()[:30], np.log([1500.0])
    likelihood = likelihood_of(lambda z: local_level(np.exp(z), 15099), y, "z")
    fixed = likelihood.twisted_at(top, True, 0).with_particles(8)
    points, exact = np.tile(top + 0.4, (200, 1)), local_level_log_likelihood(y, 2237.737, 15099)
    without, within = (
        np.array([each.log_likelihood for each in own(points, range(200))])
        for own in (fixed, fixed.sloped(top, np.array([[0.3]]), 1))
    )
    assert within.var() < without.var() / 10
    assert_unbiased(within, exact)


def test_far_out_its_noise_stays_low_enough_for_a_chain():
    """If not, the chains of `pmmh` would all miss that tail, and so agree."""
    y, top = sx.datasets.nile()[:40], np.log([8000.0])
    likelihood = likelihood_of(lambda z: local_level(15099, np.exp(z)), y, "z")
    fixed = likelihood.twisted_at(top, True, 0).with_particles(16)
    found = fixed.sloped(top, np.array([[0.5]]), 1)(np.tile(top - 3, (200, 1)), range(200))
    assert np.var([each.log_likelihood for each in found]) < 1


OUTLIER = np.where(np.arange(20) == 12, 7.0, 0.0)


def test_an_outlier_is_met_with_a_twist_or_else_with_particles():
    twisted, plain = (
        tuned(likelihood_of(Offset, OUTLIER), 0, 0.1, each) for each in ("auto", False)
    )
    assert twisted.likelihood.twists
    assert not plain.likelihood.is_twisted
    assert (
        twisted.likelihood.options.n_particles <= 64 < 512 <= plain.likelihood.options.n_particles
    )


@pytest.mark.parametrize(("centre", "learnt_at"), [(0.2, 0.0), (1.0, 1.0)])
def test_a_twist_from_afar_is_learnt_again_although_it_looks_precise(centre, learnt_at):
    twisted = likelihood_of(Offset, OUTLIER).twisted_at(np.zeros(1), True, 0)
    tuner = Tuner(Evaluator(twisted, Stream(sx.get_backend(), 0, "test")), "auto", 2**13)
    tuner(np.array([centre]), np.array([[0.1]]), 0.05, known=0.0)
    assert tuner.evaluator.likelihood.twists[0].centre == learnt_at


def test_what_the_user_has_fixed_stays():
    likelihood = likelihood_of(Offset, OUTLIER)
    assert tuned(likelihood, 0, 0.1, False, None).likelihood is likelihood


def test_with_precise_data_each_point_learns_its_own_twist():
    class Precise(Offset):
        def transition(self, t, x_prev):
            return dist.Normal(self.offset, 1.0)

        def observation(self, t, x):
            return dist.Normal(x, 1e-4)

    y = np.array([0.5, 1.0, -1.0, 2.0])
    evaluator = tuned(likelihood_of(Precise, y), 0, 0.5)
    exact = stats.norm.logpdf(y, [0, 0.7, 0.7, 0.7]).sum()
    assert evaluator(np.array([[0.7]]))[0] == pytest.approx(exact, abs=1e-4)


def test_a_model_that_fails_harms_no_other_point():
    def build(level):
        return local_level(level, 15099)

    y = sx.datasets.nile()[:5]
    good, bad = likelihood_of(build, y, "level")(np.array([[1469.0], [-1.0]]), [0, 1])
    assert good.log_likelihood == pytest.approx(local_level_log_likelihood(y, 1469, 15099), abs=0.5)
    assert bad.log_likelihood == -np.inf
    assert "semi-definite" in bad.refusal
    assert "'level': -1.0" in bad.refusal


def test_a_sum_that_overflows_has_no_chance():
    class Sharp(Offset):
        def observation(self, t, x):
            return dist.Normal(0 * x, 1e-154)

    assert likelihood_of(Sharp, np.ones(9))(np.zeros((1, 1)), [0])[0].log_likelihood == -np.inf


@dataclass(frozen=True)
class MixingRows(Offset):
    """On a stack, a large offset in any row changes the noise of all rows at some `times`."""

    times: range = range(0)

    def observation(self, t, x):
        is_wide = t in self.times and np.any(self.offset > 2)
        return dist.Normal(x + self.offset, 2.0 if is_wide else 1.0)


@pytest.mark.parametrize(
    ("times", "tops"), [(range(9, 10), [3, 3, 3, 3]), (range(9, 20), [1, 1, 1, 3])]
)
def test_many_small_batches_of_a_model_that_mixes_its_rows_stay_right(times, tops):
    likelihood = likelihood_of(lambda offset: MixingRows(offset, times=times), np.zeros(20))
    for top in tops:
        points = np.linspace(0, top, 4)[:, None]
        together = [each.log_likelihood for each in likelihood(points, range(4))]
        alone = [likelihood(z[None], [k])[0].log_likelihood for k, z in enumerate(points)]
        np.testing.assert_allclose(together, alone, rtol=1e-9)
        assert likelihood.record.has_failed == (top > 2)
