"""Draws of counts beside NumPy's generator, and a step with a binomial observation."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import sqmc_xp as sx
from sqmc_xp import distributions as dist

N_DRAWS = 2**14


class Gaussian(sx.StateSpaceModel):
    def initial(self) -> dist.Distribution:
        return dist.Normal(0.0, 1.0)

    def transition(self, t: int, x_prev: Any) -> dist.Distribution:
        return dist.Normal(0.9 * x_prev, 0.4)

    def observation(self, t: int, x: Any) -> dist.Distribution:
        return dist.Normal(x, 0.5)


class Binomial(Gaussian):
    def observation(self, t: int, x: Any) -> dist.Distribution:
        return dist.Binomial(20, 1 / (1 + sx.array_namespace(x).exp(-x)))


def ratio(first: Callable[[], object], second: Callable[[], object], rounds: int) -> float:
    """Return the median ratio of their times, as they take turns."""
    times = np.empty((rounds, 2))
    for k in np.ndindex(times.shape):
        began = time.perf_counter()
        (first, second)[k[1]]()
        times[k] = time.perf_counter() - began
    return float(np.median(times[:, 0] / times[:, 1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=21)
    rounds, rng = parser.parse_args().rounds, np.random.default_rng(0)
    u = rng.random((N_DRAWS, 1))
    print("Time over NumPy's: mean, Poisson, Binomial, NegativeBinomial of size 0.5, 5 and 50")
    for centre in (0.1, 1, 10, 100, 1000, 10000):
        mean = centre * rng.uniform(0.9, 1.1, u.shape)  # each particle has its own law
        n = np.ceil(5 * mean) + 5
        pairs = [
            (dist.Poisson(mean), partial(rng.poisson, mean)),
            (dist.Binomial(n, mean / n), partial(rng.binomial, n.astype(int), mean / n)),
        ]
        for size in (0.5, 5.0, 50.0):
            p = size / (size + mean)
            pairs.append((dist.NegativeBinomial(size, p), partial(rng.negative_binomial, size, p)))
        ratios = (ratio(partial(law.ppf, u), numpys, rounds) for law, numpys in pairs)
        print(f"{centre:8g}", *(f"{each:5.1f}" for each in ratios), flush=True)
    filters = (
        partial(sx.particle_filter, model, sx.simulate(model, 400, seed=0)[1], history="none")
        for model in (Binomial(), Gaussian())
    )
    print(f"At N = 2^10, a binomial step over a Gaussian one: {ratio(*filters, rounds):.2f}")


if __name__ == "__main__":
    main()
