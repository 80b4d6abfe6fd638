"""How many launches a step takes, counted on the software GPU. A sort counts as one."""

from dataclasses import dataclass

import numpy as np
import pytest

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from sqmc_xp.filtering.passes import STEPS_PER_CHECK
from sqmc_xp.targets.rows import RowsTarget
from tests import plain

pytestmark = [pytest.mark.cuda, pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")]
ONE_BLOCK, LARGER = 2**11, 2**11 + 1
COV = np.array([[1.0, 0.5], [0.5, 1.0]])


@dataclass(frozen=True)
class Walk(sx.StateSpaceModel):
    """It has no array operations of its own, so its laws' launches count as the library's."""

    noise: float = 1.0

    def initial(self):
        return dist.Normal([0.0, 0.0], 1.0)

    def transition(self, t, x_prev):
        return dist.MultivariateNormal(x_prev, COV)

    def observation(self, t, x):
        return dist.Normal(x, self.noise)


@pytest.fixture
def per_step(device):
    """Return a function that counts the launches which each further step adds to some work."""

    def count(work, short, long, prepare=lambda y: y):
        totals = []
        for n_steps in (short, short, long):  # the first makes the constants
            given = prepare(np.zeros((n_steps, 2)))
            device.launches.clear()
            work(given)
            totals.append(device.launches.total())
        return (totals[2] - totals[1]) / (long - short)

    with sx.use_backend("cupy", dtype="float32"):
        yield count


def over_a_stretch(per_step, work):
    """A whole stretch takes in the work of its check, and one measurement of the threshold."""
    return per_step(work, 17, 17 + STEPS_PER_CHECK)


@pytest.mark.parametrize("method", ["sqmc", "smc"])
@pytest.mark.parametrize(("n", "most"), [(ONE_BLOCK, 6), (LARGER, 14)])
def test_the_filter(per_step, n, most, method):
    def work(y):
        sx.particle_filter(Walk(), y, n_particles=n, method=method, seed=0)

    assert 3 < over_a_stretch(per_step, work) <= most


@pytest.mark.parametrize(("n_rows", "n", "most"), [(2, ONE_BLOCK, 6), (40, 30, 6), (2, LARGER, 14)])
def test_a_batch(per_step, monkeypatch, n_rows, n, most):
    def work(y):
        plain.log_likelihoods(Walk, y, {"noise": np.linspace(1, 2, n_rows)}, n_particles=n, seed=0)

    checked = over_a_stretch(per_step, work)
    monkeypatch.setattr(RowsTarget, "_compare", lambda *arguments: None)
    alone = over_a_stretch(per_step, work)
    assert 3 < alone <= most
    # To check the stack, two rows call their own two laws. Their results are copied in bulk.
    assert checked - alone <= 4.5


@pytest.mark.parametrize(
    ("smoother", "most"),
    [
        (lambda run: sx.smooth_marginals(run, method="dense"), 10),
        (lambda run: sx.sample_paths(run, seed=0), 14),
        (lambda run: sx.smooth_marginals(run, method="grid"), 25),
    ],
    ids=["dense", "paths", "grid"],
)
def test_the_smoothers_also_on_a_large_cloud(per_step, short_segments, smoother, most):
    def filtered(y):
        return sx.particle_filter(Walk(), y, n_particles=130, seed=0)

    assert 3 < per_step(smoother, 9, 11, filtered) <= most


@pytest.mark.parametrize(
    ("law", "most"),
    [
        (dist.Poisson, 3),
        (lambda p: dist.Binomial(20, p), 3),
        (lambda p: dist.NegativeBinomial(2.5, p), 3),
        (lambda p: dist.Mixture([0.9, 0.1], [dist.Normal(p, 1.0), dist.Normal(0.0, 5.0)]), 20),
    ],
)
def test_a_quantile(device, law, most):
    with sx.use_backend("cupy"):
        u = sx.qmc.sobol(100, 1, seed=0)
        law(u).ppf(u)
        device.launches.clear()
        law(u).ppf(u)
    assert device.launches.total() <= most
