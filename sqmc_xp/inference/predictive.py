"""Paths and forecasts, pooled over draws of the parameters."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from sqmc_xp.backends import Array, get_backend
from sqmc_xp.errors import DegenerateWeightsError
from sqmc_xp.filtering.batch import run_of
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.forecasting import Forecast, continued, forecast_from, state_space_of
from sqmc_xp.filtering.history import History
from sqmc_xp.filtering.memory import require_room
from sqmc_xp.filtering.reporting import collected_warnings, progress_bar, warn
from sqmc_xp.filtering.results import WeightedClouds, clouds_of
from sqmc_xp.filtering.rows import Row
from sqmc_xp.filtering.sequence import CloudSequence
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.inference.likelihood import Likelihood
from sqmc_xp.observations.panel import Panel, names_of
from sqmc_xp.qmc._streams import Seed, Stream
from sqmc_xp.smoothing.paths import Paths, pooled_paths
from sqmc_xp.smoothing.sampling.driver import sample_paths
from sqmc_xp.twisting.choice import checked_pass, twisted, with_twist

Part = TypeVar("Part")
_MOST_DRAWS, _MOST_TRIES = 256, 20
_FEWEST_PARTICLES = 256  # an unbiased likelihood needs fewer than the states do


def paths(
    likelihood: Likelihood, draws: Mapping[str, Any], n: int, seed: Seed, progress: bool | None
) -> Any:
    """Return `n` paths of each series."""
    backend, n_filters = get_backend(), min(n, _n_filters(draws))

    def at_a_draw(plain: Filter, filter: Filter, own: Seed) -> tuple[Filter, Array]:
        n_bytes = 2 * n * plain.fk.n_steps * plain.fk.dim * backend.itemsize
        require_room(backend, n_bytes, f"holding {n} paths", "Lower n_paths.")
        filter.fk.may_follow_ancestors = True
        run = run_of(History(filter, "auto", False))
        return plain, sample_paths(run, -(-n // n_filters), seed=own, progress=False).paths

    def pooled(parts: list[tuple[Filter, Array]]) -> Paths:
        return pooled_paths(parts[0][0], [own for _, own in parts], n, seed)

    return _over_draws(likelihood, draws, n_filters, seed, progress, at_a_draw, pooled)


def forecasts(
    likelihood: Likelihood,
    draws: Mapping[str, Any],
    n_steps: int,
    seed: Seed,
    progress: bool | None,
) -> Any:
    """Return a forecast of each series."""
    backend, n_filters = get_backend(), _n_filters(draws)
    width = max(likelihood.options.n_particles, _FEWEST_PARTICLES) * n_filters

    def at_a_draw(plain: Filter, filter: Filter, own: Seed) -> Forecast:
        onwards, fk = continued(plain, n_steps), state_space_of(plain)
        n_bytes = 2 * width * n_steps * (fk.dim + fk.y.dim + 2) * backend.itemsize
        require_room(backend, n_bytes, "this forecast", "Lower n_steps.")
        return forecast_from(onwards, checked_pass(filter, False).last, own)

    def half(parts: list[WeightedClouds]) -> WeightedClouds:
        columns = [clouds_of(part).each(lambda cloud: cloud.particles.T) for part in parts]

        def cloud_at(t: int) -> Cloud:
            x = backend.xp.concat([own[t] for own in columns], axis=1).T
            return Cloud.weighted(backend, x, backend.full(width, -math.log(width)))

        clouds = CloudSequence.of(backend, clouds_of(parts[0]).labels, n_steps, cloud_at)
        return WeightedClouds(backend=backend, seed=seed, _clouds=clouds)

    def pooled(parts: list[Forecast]) -> Forecast:
        return Forecast(half([f.states for f in parts]), half([f.observations for f in parts]))

    return _over_draws(likelihood, draws, n_filters, seed, progress, at_a_draw, pooled)


def _n_filters(draws: Mapping[str, Any]) -> int:
    return min(math.prod(next(iter(draws.values())).shape[:2]), _MOST_DRAWS)


def _over_draws(
    likelihood: Likelihood,
    draws: Mapping[str, Any],
    count: int,
    seed: Seed,
    progress: bool | None,
    at_a_draw: Callable[[Filter, Filter, Seed], Part],
    pooled: Callable[[list[Part]], Any],
) -> Any:
    """Hand each series' plain and best filter to `at_a_draw`, for evenly spaced draws."""
    space, stream = likelihood.space, Stream(get_backend(), seed, "posterior")
    likelihood = likelihood.with_particles(max(likelihood.options.n_particles, _FEWEST_PARTICLES))
    values = space.flatten(draws).reshape(-1, len(space.labels))
    rng = np.random.default_rng(stream.key(0))
    chosen = rng.permutation(((np.arange(count) + rng.random()) * len(values) / count).astype(int))

    def of_a_series(row: Row, n_tries: int = _MOST_TRIES) -> Part:
        plain, seed = likelihood.filter(row), stream.child_seed(-1 - row.seed)
        try:
            best = with_twist(twisted(plain, likelihood.learns, False), row.twist())
            return at_a_draw(plain, best, seed)
        except DegenerateWeightsError:  # by chance, since this draw's own filter lived
            if n_tries == 1:
                raise
        return of_a_series(row._replace(seed=seed), n_tries - 1)

    parts, messages = [], []
    with progress_bar(count, progress, "filtering at each draw") as tick:
        for k, z in enumerate(space.unbounded(values[chosen])):
            with collected_warnings() as own, likelihood.noting_parameters(z):
                rows = likelihood.rows(z, stream.child_seed(k + 1))
                parts.append([of_a_series(row) for row in rows])
            messages += own[:1]
            tick(1)
    if len(messages) > count / 10:  # a few draws in the posterior's tails do little harm
        warn(f"at {len(messages)} of {count} draws: {messages[0]}")
    results = [pooled(list(series)) for series in zip(*parts, strict=True)]
    if isinstance(likelihood.y, Panel):
        return dict(zip(names_of(likelihood.y), results, strict=True))
    return results[0]
