"""The filter's log-likelihood as a noisy function of unbounded parameters."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sqmc_xp.errors import DegenerateWeightsError, ModelError
from sqmc_xp.filtering.batch import FilterRun, run_filter
from sqmc_xp.filtering.passes import collected_warnings
from sqmc_xp.filtering.setup import Filter, Options
from sqmc_xp.filtering.uneven import Reinforcement, UnevenFilter
from sqmc_xp.inference.parallel import Result, run_all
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
        return cls(build, None if y is None else read_observations(y)[0], space, options)

    def strictly(self, z: Vector, seed: int) -> float:
        """Return the estimate, and let every error and warning through."""
        return self._run(z, seed).log_likelihood

    def __call__(self, z: Vector, seed: int) -> Evaluation:
        """Return the estimate at a point that a search has tried, and which may be absurd."""
        terms, refusal = self._leniently(z, seed)
        return Evaluation(math.fsum(terms), refusal)

    def terms(self, z: Vector, seed: int) -> Vector:
        """Return the same estimate step by step, or else one term of -inf."""
        return self._leniently(z, seed)[0]

    def _leniently(self, z: Vector, seed: int) -> tuple[Vector, str | None]:
        impossible = np.array([-math.inf])
        if not self.space.contains(self.space.values(z)).all():
            return impossible, None  # rounded onto a bound
        try:
            with collected_warnings(), np.errstate(all="ignore"):
                return self._run(z, seed).log_likelihood_steps, None
        except DegenerateWeightsError:
            return impossible, None
        except (ModelError, ValueError, ArithmeticError) as error:
            return impossible, f"{error} {error.__notes__[-1]}"

    def _run(self, z: Vector, seed: int) -> FilterRun:
        parameters = self.space.named(self.space.values(z))
        try:
            model, options = self.build(**parameters), replace(self.options, seed=seed)
            filter = Filter.prepare(model, self.y, options)
            if self.reinforcement is not None:
                filter = UnevenFilter.of(filter, self.reinforcement)
            return run_filter(filter, "none", False)
        except Exception as error:
            error.add_note(f"The parameters were {parameters}.")
            raise


class Survey:
    """Evaluates batches of points, each under a seed of its own."""

    def __init__(self, stream: Stream, n_jobs: int | None) -> None:
        self._stream, self._n_jobs = stream, n_jobs
        self.count = 0

    def __call__(self, likelihood: Likelihood, points: Vector) -> Vector:
        evaluations = self.run([partial(likelihood, z) for z in points])
        return np.array([each.log_likelihood for each in evaluations])

    def run(self, functions: Sequence[Callable[[int], Result]]) -> list[Result]:
        """Call each function with the next seed."""
        seeds = map(self._stream.child_seed, itertools.count(self.count))
        self.count += len(functions)
        return run_all(list(map(partial, functions, seeds)), self._n_jobs)
