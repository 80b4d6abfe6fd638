"""The filter's log-likelihood as a noisy function of unbounded parameters."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sqmc_xp.errors import DegenerateWeightsError
from sqmc_xp.filtering.batch import run_filter
from sqmc_xp.filtering.options import Options
from sqmc_xp.filtering.rows import FAULTS, Outcome, Row
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.inference.batching import built_together, for_each_row, rows_of
from sqmc_xp.inference.parallel import count_workers, run_apart
from sqmc_xp.inference.parameters import Space, Vector
from sqmc_xp.observations.panel import Panel
from sqmc_xp.observations.reading import Observations, read_observations
from sqmc_xp.qmc._streams import Stream
from sqmc_xp.targets.stacking import Record
from sqmc_xp.twisting.choice import learnt
from sqmc_xp.twisting.local import LocalTwist
from sqmc_xp.twisting.reach import warn_if_out_of_reach
from sqmc_xp.twisting.rows import TwistedBatch, Twists


class Evaluation(NamedTuple):
    """One estimate. It is -inf where the data are impossible, or the model refused."""

    log_likelihood: float
    refusal: str | None = None
    series: Sequence[Outcome] = ()


@dataclass(frozen=True)
class Likelihood:
    """Builds a model for each point, and filters the data with all of them in batches."""

    build: Callable[..., Any]
    y: Observations | Panel | None
    space: Space
    options: Options
    n_jobs: int | None
    twists: Sequence[LocalTwist | None] = ()
    """For each series. One that was learnt at some parameters is unbiased at all of them."""
    learns: bool | str = False
    """Whether each point learns twists of its own instead, as `twist` in `log_likelihoods`."""
    record: Record = field(default_factory=Record)

    @classmethod
    def of(
        cls, build: Any, y: Any, space: Space, options: Options, n_jobs: int | None
    ) -> "Likelihood":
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
        count_workers(n_jobs)
        data = y if y is None or isinstance(y, Panel) else read_observations(y)
        return cls(build, data, space, options, n_jobs)

    @property
    def is_twisted(self) -> bool:
        return bool(self.twists or self.learns)

    @property
    def _record(self) -> Record | None:
        return None if isinstance(self.y, Panel) else self.record

    def with_particles(self, n: int) -> "Likelihood":
        return replace(self, options=replace(self.options, n_particles=n))

    def twisted_at(self, z: Vector, twist: bool | str, seed: int) -> "Likelihood":
        """Return it with the twists that `z` teaches, or with none if they are of no use."""
        found = self._learnt(TwistedBatch.learn, twist, lambda: self.rows(z, seed))
        twists = [each and LocalTwist(each, z) for each in found]
        return replace(self, twists=twists if any(twists) else (), learns=False)

    def sloped(self, centre: Vector, axes: Vector, seed: int) -> "Likelihood":
        """Return it with twists that follow the parameters around `centre`, along the `axes`."""
        points = centre + np.vstack([0 * centre, axes.T])
        twisted = [k for k, twist in enumerate(self.twists) if twist]

        def rows() -> list[Row]:  # they share a seed, so that the differences have little noise
            built = built_together(self.build, points.T, lambda k: self.rows(points[k], seed))
            return [own[k] for k in twisted for own in built or ()]

        if not (found := self._learnt(TwistedBatch.refit, True, rows)):
            return self
        each = (found[k : k + len(points)] for k in range(0, len(found), len(points)))
        twists = [own and own.moved(centre, axes, next(each)) for own in self.twists]
        return replace(self, twists=twists)

    def _learnt(
        self, work: Callable[..., Twists], twist: bool | str, rows: Callable[[], list[Row]]
    ) -> Twists:
        with np.errstate(all="ignore"), suppress(*FAULTS):
            whole = TwistedBatch(rows(), self.options, twist, forgives=True)
            return for_each_row(work, whole, self.n_jobs, self._record)
        return []

    def rows(self, z: Vector, seed: int) -> list[Row]:
        """Build the model at `z`, and return a row for each series."""
        with self.noting_parameters(z):
            rows = rows_of(self.build(**self.named(z)), self.y, seed, "")
        for k, twist in enumerate(self.twists):
            rows[k] = rows[k]._replace(twist=partial(twist.at, z)) if twist else rows[k]
        return rows

    def filter(self, row: Row) -> Filter:
        """Return a row's plain filter."""
        return Filter.prepare(row.model, row.y, replace(self.options, seed=row.seed))

    def check(self, z: Vector, *, may_die: bool = True) -> None:
        """Run the plain filters at `z`, and let warnings and the model's faults through."""
        for row in self.rows(z, 0):
            with suppress(*(DegenerateWeightsError,) * may_die), self.noting_parameters(z):
                run_filter(self.filter(row), "none", False)

    def check_twists(self, z: Vector) -> None:
        """Warn if they cannot reach the data at `z`."""
        for row in self.rows(z, 0) if self.is_twisted else ():
            filter = self.filter(row)
            warn_if_out_of_reach(filter.fk, row.twist() or learnt(filter, self.learns, False))

    def __call__(
        self, points: Vector, seeds: Sequence[int], horizon: int | None = None
    ) -> list[Evaluation]:
        """Return the estimates at (B, p) points, which may be absurd."""
        with np.errstate(all="ignore"):
            if (built := self._built(points, seeds)) is None:
                each = zip(points[:, None], np.c_[seeds].tolist(), strict=True)
                jobs = [partial(self, z, seed, horizon) for z, seed in each]
                return [own for (own,) in run_apart(jobs, self.n_jobs)]
            rows = [row for own in built if isinstance(own, list) for row in own]
            n_jobs = self.n_jobs if len(points) > 1 else 1  # a lone point's build is not checked
            record = None if horizon or self.learns else self._record
            whole = TwistedBatch(rows, self.options, self.learns, forgives=True, horizon=horizon)
            outcomes = iter(for_each_row(TwistedBatch.run, whole, n_jobs, record))
        return [
            self._joined(z, [next(outcomes) for _ in own] if isinstance(own, list) else [own])
            for z, own in zip(points, built, strict=True)
        ]

    def _built(self, points: Vector, seeds: Sequence[int]) -> list[list[Row] | Outcome] | None:
        """Return each point's rows or its failure, unless they must be built one at a time."""
        is_inside = np.all(self.space.contains(self.space.values(points)), axis=1).tolist()

        def make(k: int) -> list[Row] | Outcome:
            try:
                return self.rows(points[k], seeds[k]) if is_inside[k] else Outcome(-math.inf)
            except FAULTS as error:
                return Outcome(-math.inf, refusal=str(error))

        return built_together(self.build, points.T, make)

    def _joined(self, z: Vector, series: list[Outcome]) -> Evaluation:
        refusal = next((f"{each.refusal} {self._note(z)}" for each in series if each.refusal), None)
        return Evaluation(sum(each.log_likelihood for each in series), refusal, series)

    def named(self, z: Vector) -> dict[str, Any]:
        return self.space.named(self.space.values(z))

    def _note(self, z: Vector) -> str:
        return f"The parameters were {self.named(z)}."

    @contextmanager
    def noting_parameters(self, z: Vector) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            error.add_note(self._note(z))
            raise


class Evaluator:
    """Gives each point a seed of its own. Its `likelihood` may be exchanged for a better one."""

    def __init__(self, likelihood: Likelihood, stream: Stream) -> None:
        self.likelihood, self._stream, self.count = likelihood, stream, 0
        self.tick: Callable[[int], Any] = lambda n_points: None
        self.best: tuple[float, Vector] | None = None

    def seeds(self, n: int) -> list[int]:
        self.count += n
        return list(map(self._stream.child_seed, range(self.count - n, self.count)))

    def __call__(
        self, points: Vector, repeats: Vector | None = None, likelihood: Likelihood | None = None
    ) -> Vector:
        """Points with the same number in `repeats` share a seed instead."""
        seeds = self.seeds(len(points))
        seeds = seeds if repeats is None else [seeds[k] for k in repeats]
        found = (likelihood or self.likelihood)(points, seeds)
        values = np.array([each.log_likelihood for each in found])
        if values.max() > (self.best[0] if self.best else -math.inf):
            self.best = values.max(), points[values.argmax()]
        self.tick(len(points))
        return values
