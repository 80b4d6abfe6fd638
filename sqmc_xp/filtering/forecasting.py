"""Forecasts: the filter carried on past the data, with an observation drawn at each step."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sqmc_xp import _arguments
from sqmc_xp.backends import Array
from sqmc_xp.filtering.batch import FilterRun, history_of
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.memory import fits_budget
from sqmc_xp.filtering.online import OnlineFilter, continuation_of
from sqmc_xp.filtering.passes import Table, run_pass
from sqmc_xp.filtering.results import WeightedClouds
from sqmc_xp.filtering.sequence import CloudSequence, Pass, Visitor
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.step import Generation, step
from sqmc_xp.observations.series import Series
from sqmc_xp.qmc._sobol import SobolSet
from sqmc_xp.qmc._streams import SeedLike, Stream, fixed_seed
from sqmc_xp.targets.state_space import StateSpaceTarget


@dataclass(frozen=True, eq=False)
class Forecast:
    """The laws of the coming states and observations, given all the data.

    Each of `states` and `observations` has `mean`, `var`, `quantile` and the rest of a filter's
    summaries, with a row for each step ahead. Their particles have equal weights, and particle
    ``n`` is one path through all the rows of both.
    """

    states: WeightedClouds
    observations: WeightedClouds


class _Ahead(NamedTuple):
    cloud: Cloud
    """The states, in the filter's order."""
    paths: Array | None
    """Which path each of them is on."""
    result: Cloud
    """The states beside the observations, in the order of the paths."""
    drawn: Array | None = None
    """The observations, in the filter's order."""

    @property
    def summaries(self) -> tuple[Array, ...]:
        return self.result.summaries


def forecast(run: FilterRun | OnlineFilter, n_steps: int, *, seed: SeedLike = None) -> Forecast:
    """Predict the steps ``T .. T + n_steps - 1``, in O(n_steps N log N).

    Parameters
    ----------
    run : FilterRun or OnlineFilter
        Of a `StateSpaceModel`, whose covariates must reach that far. It needs no history.
    n_steps : int
    seed : int, SeedSequence, Generator or None

    Returns
    -------
    Forecast
    """
    n_steps = _arguments.integer("n_steps", n_steps)
    if isinstance(run, OnlineFilter):
        return forecast_from(*continuation_of(run, n_steps), seed)
    history = history_of(run)
    return forecast_from(continued(history.filter, n_steps), history.last, seed)


def forecast_from(filter: Filter, last: Cloud, seed: SeedLike) -> Forecast:
    """Carry a filter that is `continued` on from its `last` cloud."""
    filter = always_resampling(filter, seed)
    return Forecast(*states_and_observations(filter, partial(_predict, filter, last))[:2])


def state_space_of(filter: Filter) -> StateSpaceTarget:
    """Return the filter's target, which must have observations to predict."""
    if not isinstance(filter.fk, StateSpaceTarget):
        raise TypeError("run must come from a StateSpaceModel: a FeynmanKac has no observations")
    return filter.fk


def always_resampling(filter: Filter, seed: SeedLike) -> Filter:
    """Return the filter on another seed, with equal weights after a step without data."""
    options = replace(filter.options, seed=fixed_seed(seed), ess_threshold=1.0)
    return filter.with_options(options)


def states_and_observations(
    filter: Filter, run: Pass
) -> tuple[WeightedClouds, WeightedClouds, list[Table]]:
    """Make a pass whose particles are a state and an observation side by side, and part them."""
    fk, backend = state_space_of(filter), filter.backend
    n_numbers = len(fk.y.values) * filter.sampler.n * (fk.dim + fk.y.dim + 3)
    holds = fits_budget(backend, n_numbers * backend.itemsize)
    joint, tables = CloudSequence.record(filter, run, holds=holds)

    def half(columns: slice, names: tuple[str, ...] | None) -> WeightedClouds:
        clouds = joint.mapped(partial(_columns, columns), names)
        return WeightedClouds(backend=backend, seed=filter.options.seed, _clouds=clouds)

    return half(slice(fk.dim), filter.labels.names), half(slice(fk.dim, None), None), tables


def _columns(which: slice, cloud: Cloud) -> Array:
    return cloud.particles[:, which]


def continued(filter: Filter, n_steps: int) -> Filter:
    """Return a filter for which the next `n_steps` observations are missing."""
    fk = state_space_of(filter)
    unseen = Series(fk.backend, np.full((n_steps, fk.y.dim), np.nan), fk.n_steps, fk.y.values[-1])
    labels = filter.labels.continued(fk.n_steps, n_steps)
    return replace(filter, fk=fk.with_data(unseen), labels=labels)


def _predict(filter: Filter, last: Cloud, visit: Visitor, progress: bool | None) -> list[Table]:
    fk, backend, gather = state_space_of(filter), filter.backend, filter.backend.kernels.gather
    noise = SobolSet(backend, filter.sampler.n, fk.y.dim)
    stream = Stream(backend, filter.options.seed, "forecast")

    first, onwards = fk.y.first, copy.copy(filter.sampler)
    onwards.ess_threshold = 0.0  # the weights are equal after the first step, and stay so

    def advance(before: _Ahead, t: int) -> _Ahead:
        feeds_back = fk.taking_y_prev and t > first
        sampler = filter.sampler if t == first else onwards
        generation = step(
            fk.after(before.drawn) if feeds_back else fk, sampler, Generation(before.cloud), t
        )
        cloud, parents = generation.cloud, generation.parents(backend)
        paths = backend.arange(filter.sampler.n) if t == first else gather(before.paths, parents)
        now = fk.after(gather(before.drawn, parents)) if feeds_back else fk
        law = now.observation(t, gather(before.cloud.particles, parents), cloud.particles)
        drawn = law.ppf(noise.by_rank(stream.key(t)))
        values = backend.xp.concat([cloud.particles, drawn], axis=-1)
        by_path = backend.kernels.unsort(values, paths)
        return _Ahead(cloud, paths, Cloud.weighted(backend, by_path, cloud.log_weights), drawn)

    _, tables = run_pass(
        backend,
        advance,
        _Ahead(last, None, last),
        range(first, fk.n_steps),
        visit=lambda t, ahead: visit(t - first, ahead.result),
        progress=progress,
    )
    return tables
