"""A batch of filters, each with a twist of its own."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.filtering.passes import run_pass
from sqmc_xp.filtering.rows import Batch, summaries
from sqmc_xp.filtering.samplers import Sampler
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.targets.rows import Disagreement, RowsTarget
from sqmc_xp.targets.target import Target
from sqmc_xp.twisting import choice
from sqmc_xp.twisting.target import TwistedTarget


@dataclass(frozen=True)
class TwistedBatch(Batch):
    twist: bool | str

    def _together(self, targets: Sequence[Target[Any]], sampler: Sampler) -> NDArray[np.float64]:
        if (
            len(tries := {choice.is_worth_trying(fk, self.options, self.twist) for fk in targets})
            > 1
        ):
            raise ValueError("only some rows are worth a twist")
        if not any(tries):
            return super()._together(targets, sampler)
        plain = RowsTarget(targets, self.stack, self.places)
        blind = RowsTarget([fk.unguided() for fk in targets], self.stack, self.places)
        k, seeds = (
            choice.n_scores(max(targets, key=lambda fk: fk.n_steps)),
            [row.seed for row in self.rows],
        )
        while True:
            with suppress(Disagreement):
                twist, is_used = choice.choose(
                    plain, blind, k, seeds, self.options, self.twist, lambda steps: None
                )
                break
        table = None if is_used.all() else summaries(plain, sampler)
        if is_used.any():
            twisted = summaries(TwistedTarget(blind, twist), sampler, by_lookahead=True)
            table = twisted if table is None else np.where(is_used[:, None], twisted, table)
        return np.asarray(table)

    def _by_itself(self, filter: Filter) -> NDArray[np.float64]:
        filter = choice.twisted(filter, self.twist, progress=False)
        _, tables = run_pass(filter.backend, filter.step, None, range(filter.fk.n_steps))
        if choice.is_twisted(filter):
            tables[0][:, 1] = choice.with_lookahead(tables)[:, 1]
        return tables[0]
