"""A shock too far in the tail of a law that is not Gaussian is reported, and a nearer one exact."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from tests import exact

pytestmark = pytest.mark.filterwarnings("ignore:.*effective sample size")


@dataclass(frozen=True)
class Shocked(sx.StateSpaceModel):
    noise: float = 1.0

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, t, x_prev):
        return dist.StudentT(30, 0.5 * x_prev, 1.0)

    def observation(self, t, x):
        return dist.Normal(x, self.noise)


class Simulated(sx.StateSpaceModel):
    noise, initial, observation = 1.0, Shocked.initial, Shocked.observation

    def simulate_transition(self, t, x_prev, draw):
        return 0.5 * x_prev + draw(dist.Normal(0.0, 0.1)) + draw(dist.StudentT(30, 0.0, 1.0))


def jump(size):
    y = np.sin(np.arange(12.0))
    y[6:] += size * 0.5 ** np.arange(6)
    return y


@pytest.mark.parametrize("model", [Shocked(), Simulated()])
def test_it_is_reported_on_every_backend(backend, model):
    size = {"float32": 11, "float64": 20}[backend.dtype_name]
    with pytest.warns(sx.DegeneracyWarning, match=f"t=6 .* {backend.dtype_name} cannot draw"):
        sx.log_likelihood(model, jump(size), n_particles=128, twist=True, seed=0)


@pytest.mark.parametrize(
    "run",
    [
        lambda y: sx.smooth(Shocked(), y, n_particles=128, seed=0),
        lambda y: sx.log_likelihoods(Shocked, y, {"noise": [0.9, 1.0]}, n_particles=128, seed=0),
        lambda y: sx.pmmh(
            Shocked, y, {"noise": stats.uniform(0.9, 0.2)}, n_draws=4, n_particles=64, seed=0
        ),
    ],
)
def test_and_by_the_other_methods(run):
    with pytest.warns(sx.DegeneracyWarning, match="cannot draw"):
        run(jump(20))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [11, -20])
def test_within_reach_the_answer_is_exact(size):
    y = jump(size)
    answers = exact.quadrature(
        (-30, 20),
        len(y),
        stats.norm.pdf,
        lambda x_prev, x: stats.t.pdf(x - 0.5 * x_prev, 30),
        lambda t, x_prev, x: stats.norm.pdf(y[t], x),
    )
    found = sx.log_likelihood(Shocked(), y, seed=0)
    assert found == pytest.approx(answers["log_likelihood"], abs=0.02)
