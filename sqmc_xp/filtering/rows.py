"""Many filters in one pass, each with its own model, data and seed, for their likelihoods."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import Array, Backend, activated, get_backend, to_numpy
from sqmc_xp.errors import DegenerateWeightsError, SqmcError
from sqmc_xp.filtering.options import Options
from sqmc_xp.filtering.passes import STEPS_PER_CHECK, run_pass
from sqmc_xp.filtering.samplers import Sampler
from sqmc_xp.filtering.setup import Filter, target_of
from sqmc_xp.filtering.step import Generation, step
from sqmc_xp.observations.reading import Observations
from sqmc_xp.observations.series import Series
from sqmc_xp.targets.rows import RowsTarget, agreed
from sqmc_xp.targets.stacking import Rows, Stack
from sqmc_xp.targets.target import Target

FAULTS = SqmcError, ValueError, ArithmeticError
"""What a model may raise at absurd parameters."""


class Row(NamedTuple):
    """One filter of a batch."""

    model: Any
    y: Observations | None
    seed: int
    name: str
    """For messages."""
    twist: Callable[[], Any] = lambda: None
    """Makes the one that it brings to a `TwistedBatch`, if any. All rows' might not fit at once."""


class Outcome(NamedTuple):
    """What a row's filter found."""

    log_likelihood: float
    least_ess: float = math.inf
    at: int = 0
    terms: NDArray[np.float64] = np.zeros(0)
    """Of the log-likelihood, step by step, until the filter died if there is a `horizon`."""
    refusal: str | None = None
    """The model's error, in a batch that `forgives`."""

    @classmethod
    def of(cls, table: NDArray[Any]) -> "Outcome":
        """Read the summaries of a filter's steps."""
        terms, ess = table[:, 0].copy(), table[:, 1]
        with np.errstate(over="ignore"):
            return cls(float(terms.sum()), ess.min(), int(ess.argmin()), terms)


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Say which row an error of a model or its data comes from."""
    try:
        yield
    except DegenerateWeightsError:
        raise
    except SqmcError as error:
        if not name:
            raise
        raise type(error)(f"in {name}: {error}") from error


@dataclass(frozen=True)
class Batch:
    """Rows that run together. It can be sent to a worker.

    Attributes
    ----------
    stack : Stack or None
        Of these rows' models and perhaps of others.
    places : ndarray
        Each row's place in `stack`.
    forgives : bool
        Whether a model that fails gives -inf, as suits parameters that a search has tried.
    horizon : int or None
        At most so many steps are made.
    """

    rows: Sequence[Row]
    options: Options
    _: KW_ONLY
    stack: Stack | None = None
    places: Rows = field(default_factory=lambda: np.zeros(0, np.int64))
    forgives: bool = False
    horizon: int | None = None

    def run(self) -> list[Outcome]:
        backend, options = get_backend(), self.options
        if options.points not in (None, "sobol") or options.resampling == "residual":
            return list(map(self._alone, self.rows))
        try:
            with activated(backend):
                targets = self._targets(backend)
                sampler = options.sampler(backend, targets[0].dim)
                table = self._together(targets, sampler.for_rows([row.seed for row in self.rows]))
        except (*FAULTS, RuntimeError):
            # A row is at fault, or has died and left states that its model cannot take, or the
            # rows' shapes differ. By itself a row tells which.
            if len(self.rows) == 1:
                return [self._alone(self.rows[0])]
            return [outcome for half in self._halves() for outcome in half.run()]
        outcomes = []
        for k, (row, fk) in enumerate(zip(self.rows, targets, strict=True)):
            if np.isfinite(own := table[: fk.n_steps, k]).all():
                outcomes.append(Outcome.of(own))
            # By itself the row raises, if the fault is its model's. If it gets through, the stack
            # was wrong. Without a stack only rounding can have saved it, and that must not count.
            elif (alone := self._alone(row)).log_likelihood == -math.inf:
                outcomes.append(alone)
            elif self.stack is not None:
                return replace(self, stack=None).run()
            else:
                outcomes.append(Outcome(-math.inf))
        return outcomes

    def _halves(self) -> list[Self]:
        parts = slice(middle := len(self.rows) // 2), slice(middle, None)
        return [replace(self, rows=self.rows[part], places=self.places[part]) for part in parts]

    def _targets(self, backend: Backend) -> list[Target[Any]]:
        uploaded: dict[int, Series] = {}

        def series(backend: Backend, values: Any) -> Series:
            if id(values) not in uploaded:
                uploaded[id(values)] = Series(backend, values)
            return uploaded[id(values)]

        targets = []
        for row in self.rows:
            with naming(row.name):
                fk, _ = target_of(row.model, row.y, self.options.proposal, backend, series)
            fk.n_steps = min(fk.n_steps, self.horizon or fk.n_steps)
            targets.append(fk)
        return targets

    def _filter(self, row: Row) -> Filter:
        filter = Filter.prepare(row.model, row.y, replace(self.options, seed=row.seed))
        filter.fk.n_steps = min(filter.fk.n_steps, self.horizon or filter.fk.n_steps)
        return filter

    def _alone(self, row: Row) -> Outcome:
        try:
            with naming(row.name):
                return Outcome.of(self._by_itself(self._filter(row), row))
        except DegenerateWeightsError as error:
            if self.horizon is None or not 0 < error.t < self.horizon:
                return Outcome(-math.inf)
            return Outcome(-math.inf, terms=replace(self, horizon=error.t)._alone(row).terms)
        except FAULTS as error:
            if not self.forgives:
                raise
            return Outcome(-math.inf, refusal=str(error))

    def _together(self, targets: Sequence[Target[Any]], sampler: Sampler) -> NDArray[np.float64]:
        return summaries(RowsTarget(targets, self.stack, self.places), sampler)

    def _by_itself(self, filter: Filter, row: Row) -> NDArray[np.float64]:
        return run_pass(filter.backend, filter.step, None, range(filter.fk.n_steps))[1][0]


def summaries(fk: Any, sampler: Sampler, *, by_lookahead: bool = False) -> NDArray[np.float64]:
    """Return each step's and row's log-likelihood term, ESS and sum of means, shape (T, B, 3).

    The ESS may be that of the weights times the next step's look-ahead.
    """

    def run() -> NDArray[np.float64]:
        tables = []
        for table in stretches(fk, sampler, lambda t, now: now.summaries[: 1 + by_lookahead]):
            means = table[..., 2 : 2 + sampler.dim].sum(axis=-1, keepdims=True)  # NaN if a state is
            tables.append(np.concatenate([table[..., :2], means], axis=-1))
        return np.concatenate(tables)

    table = agreed(run)
    if by_lookahead:
        table[:-1, 0, :, 1] = table[1:, 1, :, 1]
    return table[:, 0]


def stretches(
    fk: Any,
    sampler: Sampler,
    read: Callable[[int, Generation], Sequence[Array]],
    tick: Callable[[int], Any] = lambda n_steps: None,
) -> Iterator[NDArray[np.float64]]:
    """Run filters that may fail unchecked, and yield what is `read`, shape (steps, arrays, ...)."""
    generation: Generation | None = None
    for start in range(0, fk.n_steps, STEPS_PER_CHECK):
        times, queued = range(start, min(start + STEPS_PER_CHECK, fk.n_steps)), list[Array]()
        for t in times:
            queued += read(t, generation := step(fk, sampler, generation, t))
        table = to_numpy(fk.backend.xp.stack(queued)).astype(float, copy=False)
        tick(len(times))
        yield table.reshape(len(times), -1, *table.shape[1:])
    fk.require_agreement()
