"""A filter with more particles at some steps, for a likelihood whose noise arises there."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from sqmc_xp.backends import Array, activated
from sqmc_xp.filtering.samplers import Sampler
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.step import Generation, step
from sqmc_xp.targets.probe import could_hide_an_axis, probe


class Reinforcement(NamedTuple):
    """The steps that take another number of particles."""

    steps: frozenset[int]
    n_particles: int


@dataclass(frozen=True)
class UnevenFilter(Filter):
    """An SQMC filter, whose likelihood is unbiased for any numbers that are fixed beforehand."""

    reinforced_steps: frozenset[int]
    reinforced_sampler: Sampler

    @classmethod
    def of(cls, filter: Filter, reinforcement: Reinforcement) -> "UnevenFilter":
        fk, (steps, n) = filter.fk, reinforcement
        with activated(fk.backend):
            sampler = replace(filter.options, n_particles=n).sampler(fk.backend, fk.dim)
            if could_hide_an_axis(fk, n):
                probe(fk, n)
        return cls(fk, filter.sampler, filter.options, filter.labels, steps, sampler)

    def step(self, previous: Generation | None, t: int, families: Array = None) -> Generation:
        sampler = self.reinforced_sampler if t in self.reinforced_steps else self.sampler
        return step(self.fk, sampler, previous, t, families)
