"""The filter's log-likelihood as a noisy function of unbounded parameters."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sqmc_xp.errors import DegenerateWeightsError, ModelError
from sqmc_xp.filtering.batch import run_filter
from sqmc_xp.filtering.options import Options
from sqmc_xp.filtering.passes import run_pass
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.uneven import Reinforcement, UnevenFilter
from sqmc_xp.inference.parallel import run_all
from sqmc_xp.inference.parameters import Space, Vector
from sqmc_xp.observations.reading import Observations, read_observations
from sqmc_xp.qmc._streams import Stream


class Evaluation(NamedTuple):
    """One estimate. It is -inf where the data are impossible, or the model refused."""

    log_likelihood: float
    refusal: str | None = None
    terms: Vector | None = None
    """Of a finite estimate, step by step."""


@dataclass(frozen=True)
class Likelihood:
    """Builds a model and filters the data. It is small, and can be sent to a worker."""

    build: Callable[..., Any]
    y: Observations | None
    space: Space
    options: Options
    reinforcement: Reinforcement | None = None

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
        return cls(build, None if y is None else read_observations(y), space, options)

    def strictly(self, z: Vector, seed: int) -> float:
        """Return the estimate, and let every error and warning through."""
        with self._noting_parameters(z):
            return run_filter(self._filter(z, seed), "none", False).log_likelihood

    def __call__(self, z: Vector, seed: int) -> Evaluation:
        """Return the estimate at a point that a search has tried, and which may be absurd."""
        if not self.space.contains(self.space.values(z)).all():
            return Evaluation(-math.inf)  # rounded onto a bound
        try:
            with self._noting_parameters(z), np.errstate(all="ignore"):
                filter = self._filter(z, seed)
                _, tables = run_pass(filter.backend, filter.step, None, range(filter.fk.n_steps))
                return Evaluation(math.fsum(tables[0][:, 0]), terms=tables[0][:, 0].copy())
        except DegenerateWeightsError:
            return Evaluation(-math.inf)
        except (ModelError, ValueError, ArithmeticError) as error:
            return Evaluation(-math.inf, f"{error} {error.__notes__[-1]}")

    def _filter(self, z: Vector, seed: int) -> Filter:
        model = self.build(**self.space.named(self.space.values(z)))
        filter = Filter.prepare(model, self.y, replace(self.options, seed=seed))
        return filter if self.reinforcement is None else UnevenFilter.of(filter, self.reinforcement)

    @contextmanager
    def _noting_parameters(self, z: Vector) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            error.add_note(f"The parameters were {self.space.named(self.space.values(z))}.")
            raise


class Survey:
    """Evaluates batches of points, each under a seed of its own."""

    def __init__(self, stream: Stream, n_jobs: int | None) -> None:
        self._stream, self._n_jobs = stream, n_jobs
        self.count = 0

    def __call__(self, likelihood: Likelihood, points: Vector) -> Vector:
        return np.array([each.log_likelihood for each in self.evaluations(likelihood, points)])

    def evaluations(self, likelihood: Likelihood, points: Vector) -> list[Evaluation]:
        """Return all that is known of each estimate."""
        seeds = map(self._stream.child_seed, range(self.count, self.count + len(points)))
        self.count += len(points)
        jobs = [partial(likelihood, z, seed) for z, seed in zip(points, seeds, strict=True)]
        return run_all(jobs, self._n_jobs)
