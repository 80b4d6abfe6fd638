"""From a user's arguments to the target and the sampler that a filter runs on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from sqmc_xp.backends import Array, Backend, activated, get_backend
from sqmc_xp.filtering import samplers
from sqmc_xp.filtering.options import Options
from sqmc_xp.filtering.step import Generation, step
from sqmc_xp.models.base import FeynmanKac, StateSpaceModel
from sqmc_xp.observations.labels import Labels
from sqmc_xp.observations.reading import read_observations
from sqmc_xp.observations.series import Series
from sqmc_xp.targets.alignment import check_alignment
from sqmc_xp.targets.probe import probe
from sqmc_xp.targets.state_space import StateSpaceTarget
from sqmc_xp.targets.target import FeynmanKacTarget, Target


@dataclass(frozen=True)
class Filter:
    """A filter that is ready to run, or to run again from any of its clouds."""

    fk: Target[Any]
    sampler: samplers.Sampler
    options: Options
    labels: Labels

    @classmethod
    def prepare(cls, model: object, y: Any, options: Options) -> "Filter":
        """Check the model and the data, and take their snapshots on the current backend."""
        backend = get_backend()
        with activated(backend):
            fk, labels = target_of(model, y, options.proposal, backend)
            sampler = options.sampler(backend, fk.dim)
            check_alignment(model, labels.index, fk.n_steps)
            probe(fk, options.n_particles)
        return cls(fk, sampler, options, replace(labels, names=fk.state_names()))

    @property
    def backend(self) -> Backend:
        return self.fk.backend

    def with_options(self, options: Options) -> "Filter":
        """Return the same model and data under another seed, size or threshold."""
        with activated(self.backend):
            return replace(
                self, options=options, sampler=options.sampler(self.backend, self.fk.dim)
            )

    def step(self, previous: Generation | None, t: int, families: Array = None) -> Generation:
        return step(self.fk, self.sampler, previous, t, families)


def target_of(
    model: object,
    y: Any,
    proposal: str,
    backend: Backend,
    make_series: Callable[[Backend, Any], Series] = Series,
) -> tuple[Target[Any], Labels]:
    """Check the kinds of the model and the data, and join their snapshots."""
    if isinstance(model, StateSpaceModel):
        if y is None:
            raise TypeError("y is missing: a StateSpaceModel needs its observations")
        values, labels = read_observations(y)
        return StateSpaceTarget(model, backend, make_series(backend, values), proposal), labels
    if isinstance(model, FeynmanKac):
        if y is not None:
            raise TypeError("y must be omitted: a FeynmanKac model carries its own data")
        if proposal not in ("auto", "bootstrap"):
            raise ValueError(f"proposal={proposal!r} needs a StateSpaceModel")
        return FeynmanKacTarget(model, backend), Labels()
    if isinstance(model, type):
        raise TypeError(f"model must be an instance, not a class: call {model.__name__}(...)")
    raise TypeError(
        f"model must derive from sx.StateSpaceModel or sx.FeynmanKac, got {type(model).__name__}"
    )
