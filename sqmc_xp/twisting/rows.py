"""A batch of filters, each with a twist of its own."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import activated, get_backend
from sqmc_xp.filtering.passes import run_pass
from sqmc_xp.filtering.rows import FAULTS, Batch, Row, summaries
from sqmc_xp.filtering.samplers import Sampler
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.targets.rows import RowsTarget, agreed
from sqmc_xp.targets.target import Target
from sqmc_xp.twisting import choice
from sqmc_xp.twisting.learning import pilot_size, refit
from sqmc_xp.twisting.reach import warn_if_out_of_reach
from sqmc_xp.twisting.target import Twist, TwistedTarget

Twists: TypeAlias = list[Twist | None]


@dataclass(frozen=True)
class TwistedBatch(Batch):
    """Its rows learn their twists as `twist` says. With False, they use those that they bring."""

    twist: bool | str

    def learn(self) -> Twists:
        """Return each row's twist, or None where the plain filter is to be used."""
        return self._by_halves(TwistedBatch._learnt)

    def refit(self) -> Twists:
        """Return each row's twist after one more round of learning, or None if that fails."""
        return self._by_halves(TwistedBatch._refitted)

    def _by_halves(self, work: Callable[["TwistedBatch"], Twists]) -> Twists:
        with activated(get_backend()), suppress(*FAULTS, RuntimeError):
            return work(self)
        if len(self.rows) == 1:  # a pilot may go where a model is not defined
            return [None]
        return [twist for half in self._halves() for twist in half._by_halves(work)]

    def _learnt(self) -> Twists:
        if len(self.rows) == 1:
            return [choice.learnt(self._filter(self.rows[0]), self.twist, progress=False)]
        return self._twists(self._targets(get_backend()))

    def _refitted(self) -> Twists:
        blind = self._blind(targets := self._targets(get_backend()))
        brought = Twist.of_rows([row.twist() for row in self.rows], blind.n_steps)
        seeds, n = [row.seed for row in self.rows], pilot_size(blind.dim, fewest=1)
        twist = agreed(lambda: refit(blind, brought, choice.pilot_sampler(blind, seeds, n, 1.0)))
        return [twist.of_row(row, fk.n_steps) for row, fk in enumerate(targets)]

    def _twists(self, targets: Sequence[Target[Any]]) -> Twists:
        tries = {choice.is_worth_trying(fk, self.options, self.twist) for fk in targets}
        if len(tries) > 1:
            raise ValueError("only some rows are worth a twist")
        if not any(tries):
            return [row.twist() for row in self.rows]
        plain, blind = RowsTarget(targets, self.stack, self.places), self._blind(targets)
        k = choice.n_scores(max(targets, key=lambda fk: fk.n_steps))
        seeds = [row.seed for row in self.rows]
        twist, is_used = agreed(
            lambda: choice.choose(plain, blind, k, seeds, self.options, self.twist, lambda _: None)
        )
        return [twist.of_row(j, fk.n_steps) if is_used[j] else None for j, fk in enumerate(targets)]

    def _blind(self, targets: Sequence[Target[Any]]) -> RowsTarget:
        return RowsTarget([fk.unguided() for fk in targets], self.stack, self.places)

    def _together(self, targets: Sequence[Target[Any]], sampler: Sampler) -> NDArray[np.float64]:
        twists = self._twists(targets)
        if not (is_used := np.array([twist is not None for twist in twists])).any():
            return super()._together(targets, sampler)
        if not self.forgives:  # a search tries absurd parameters, and checks only its last
            for fk, twist in zip(targets, twists, strict=True):
                warn_if_out_of_reach(fk, twist)
        blind = self._blind(targets)
        target = TwistedTarget(blind, Twist.of_rows(twists, blind.n_steps))
        table = summaries(target, sampler, by_lookahead=True)
        if is_used.all():
            return table
        return np.where(is_used[:, None], table, super()._together(targets, sampler))

    def _by_itself(self, filter: Filter, row: Row) -> NDArray[np.float64]:
        filter = choice.with_twist(choice.twisted(filter, self.twist, progress=False), row.twist())
        _, tables = run_pass(filter.backend, filter.step, None, range(filter.fk.n_steps))
        if choice.is_twisted(filter):
            tables[0][:, 1] = choice.with_lookahead(tables)[:, 1]
        return tables[0]
