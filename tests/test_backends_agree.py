import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from tests.scenarios import SCENARIOS

pytestmark = pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")
N_STEPS = 6


@pytest.mark.float64
@pytest.mark.parametrize("name", SCENARIOS)
def test_the_same_seed_gives_the_same_answer(backend, name):
    found = SCENARIOS[name](N_STEPS, 7)
    with sx.use_backend("numpy"):
        expected = SCENARIOS[name](N_STEPS, 7)
    for ours, theirs in zip(found, expected, strict=True):
        assert type(ours) is np.ndarray
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


@pytest.mark.float32
@pytest.mark.parametrize("name", SCENARIOS)
def test_single_precision_is_within_the_monte_carlo_error(backend, name):
    found = SCENARIOS[name](N_STEPS, 0)
    with sx.use_backend("numpy"):
        runs = [SCENARIOS[name](N_STEPS, seed) for seed in range(12)]
    for k, ours in enumerate(found):
        # At worst rounding has sent the run its own way, and it is an independent one.
        others = np.array([run[k] for run in runs])
        variance = 2 * others.var(axis=0, ddof=1).mean() + 1e-9 * np.mean(others**2)
        assert np.mean((ours - others[0]) ** 2) <= variance * stats.f.isf(1e-3, 3, 33)
