"""When SQMC resamples."""

import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from tests.examples import assert_exact, case
from tests.montecarlo import FALSE_ALARM, assert_unbiased

pytestmark = pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")


def slow_walk(d, n_steps=100):
    eye = np.eye(d)
    model = sx.models.LinearGaussian(eye, 1e-5 * eye, eye, 400 * eye, np.zeros(d), eye)
    return model, sx.simulate(model, n_steps, seed=1)[1]


@pytest.mark.parametrize("d", [2, 3, 5, 10])
def test_on_a_slow_state_it_is_no_worse_than_smc_where_algorithm_2_is(d):
    model, y = slow_walk(d)
    exact, n_runs = sx.kalman_smoother(model, y).filtered_mean, 12

    def errors(**options):
        runs = (
            sx.particle_filter(model, y, n_particles=256, seed=s, **options) for s in range(n_runs)
        )
        return np.array([np.mean((run.mean - exact) ** 2) for run in runs])

    default, smc = errors(), errors(method="smc")
    assert stats.ttest_ind(default, 1.1 * smc, alternative="greater").pvalue > FALSE_ALARM
    assert default.mean() < errors(ess_threshold=1.0).mean()


@pytest.mark.parametrize("d", [1, 2, 4])
def test_on_the_papers_model_it_gives_up_nothing_to_algorithm_2(d):
    model = sx.models.StochasticVolatility.chan2006(d)
    y = sx.simulate(model, 70, seed=0)[1]
    default, always = (sx.particle_filter(model, y, ess_threshold=e, seed=0) for e in (None, 1.0))
    if d < 4:
        np.testing.assert_array_equal(default.mean, always.mean)
    else:  # its threshold is near 1, so the two may part: then they are independent runs
        other = sx.particle_filter(model, y, ess_threshold=1.0, seed=1)
        assert np.mean((default.mean - always.mean) ** 2) < 4 * np.mean(
            (other.mean - always.mean) ** 2
        )


def test_a_lag_and_a_known_constant_are_not_taken_for_slow():
    class Lagged(sx.StateSpaceModel):
        def initial(self):
            return dist.Normal([0.0, 0.0, 0.1], [1.0, 1.0, 0.0])

        def transition(self, t, x):
            return dist.Normal(x[..., [0, 0, 2]] * [0.5, 1, 1], [1.0, 0.0, 0.0])

        def observation(self, t, x):
            return dist.Normal(x[..., :1], 5.0)

    runs = [sx.particle_filter(Lagged(), np.ones(9), ess_threshold=e, seed=0) for e in (None, 1.0)]
    np.testing.assert_array_equal(runs[0].mean, runs[1].mean)


@pytest.mark.parametrize("proposal", ["bootstrap", "auxiliary"])
@pytest.mark.parametrize("threshold", [0.0, 0.5])
def test_the_filter_and_the_smoothers_are_right_at_any_threshold(proposal, threshold):
    assert_exact(*case("guided", 5), proposal=proposal, ess_threshold=threshold)


def test_the_likelihood_is_unbiased_under_a_measured_threshold():
    model = sx.models.LinearGaussian(np.eye(2), np.eye(2) / 100, [1, 1], 4, 0, np.eye(2))
    y = [0.5, -1, 1.5, 0, 1, 2]
    runs = [sx.particle_filter(model, y, n_particles=5, seed=s) for s in range(600)]
    assert_unbiased(
        [run.log_likelihood for run in runs], sx.kalman_smoother(model, y).log_likelihood
    )


def test_checkpoints_and_a_saved_filter_carry_the_threshold(backend, tmp_path):
    model, y = slow_walk(2, 9)
    options = {"n_particles": 32, "seed": 0}
    whole, sparse = (
        sx.particle_filter(model, y, history=h, **options) for h in ("all", "checkpoints")
    )
    assert not np.array_equal(
        whole.mean, sx.particle_filter(model, y, ess_threshold=1, **options).mean
    )
    np.testing.assert_array_equal(sparse.quantile(0.3), whole.quantile(0.3))
    online = sx.OnlineFilter(model, **options)
    for row in y:
        online.update(row)
        online.save(tmp_path / "filter")
        online = sx.OnlineFilter.load(tmp_path / "filter", model)
    np.testing.assert_array_equal(online.mean, whole.mean[-1])
