"""The filter's log-likelihood as a noisy function of unbounded parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sqmc_xp.errors import DegenerateWeightsError, ModelError
from sqmc_xp.filtering.batch import run_filter
from sqmc_xp.filtering.passes import collected_warnings
from sqmc_xp.filtering.setup import Filter, Options
from sqmc_xp.inference.parallel import run_all
from sqmc_xp.inference.parameters import Space, Vector
from sqmc_xp.models.data import read_observations
from sqmc_xp.qmc._streams import Stream


class Evaluation(NamedTuple):
    """One estimate. It is -inf where the data are impossible, or the model refused."""

    log_likelihood: float
    refusal: str | None = None


@dataclass(frozen=True)
class Likelihood:
    """Builds a model and filters the data. It is small, and can be sent to a worker."""

    build: Callable[..., Any]
    y: Vector | None
    space: Space
    options: Options

    @classmethod
    def of(cls, build: Any, y: Any, space: Space, options: Options) -> "Likelihood":
        if not callable(build):
            raise TypeError(
                f"build must be a function from parameters to a model, or a model's class, "
                f"got {build!r}"
            )
        if options.points == "unscrambled":
            raise ValueError(
                "points='unscrambled' gives a biased likelihood whose error cannot be measured. "
                "Leave points at its default."
            )
        return cls(build, None if y is None else read_observations(y)[0], space, options)

    def strictly(self, z: Vector, seed: int) -> float:
        """Return the estimate, and let every error and warning through."""
        parameters = self.space.named(self.space.values(z))
        try:
            filter = Filter.prepare(
                self.build(**parameters), self.y, replace(self.options, seed=seed)
            )
            return run_filter(filter, "none", False).log_likelihood
        except Exception as error:
            error.add_note(f"The parameters were {parameters}.")
            raise

    def __call__(self, z: Vector, seed: int) -> Evaluation:
        """Return the estimate at a point that a search has tried, and which may be absurd."""
        if not self.space.contains(self.space.values(z)).all():
            return Evaluation(-math.inf)  # rounded onto a bound
        try:
            with collected_warnings(), np.errstate(all="ignore"):
                return Evaluation(self.strictly(z, seed))
        except DegenerateWeightsError:
            return Evaluation(-math.inf)
        except (ModelError, ValueError, ArithmeticError) as error:
            return Evaluation(-math.inf, f"{error} {error.__notes__[-1]}")


class Survey:
    """Evaluates batches of points, each under a seed of its own."""

    def __init__(self, stream: Stream, n_jobs: int | None) -> None:
        self._stream, self._n_jobs = stream, n_jobs
        self.count = 0

    def __call__(self, likelihood: Likelihood, points: Vector) -> Vector:
        seeds = map(self._stream.child_seed, range(self.count, self.count + len(points)))
        self.count += len(points)
        jobs = [partial(likelihood, z, seed) for z, seed in zip(points, seeds, strict=True)]
        return np.array([each.log_likelihood for each in run_all(jobs, self._n_jobs)])
