"""What the model expected at each step before it saw the data there, to check it against them."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from sqmc_xp.backends import Array, activated, array_namespace, read_only
from sqmc_xp.distributions import Distribution
from sqmc_xp.errors import ModelError
from sqmc_xp.filtering.batch import FilterRun, history_of
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.forecasting import always_resampling, state_space_of, states_and_observations
from sqmc_xp.filtering.passes import Table, moments, run_pass
from sqmc_xp.filtering.results import WeightedClouds
from sqmc_xp.filtering.sequence import Visitor
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.step import Generation, step
from sqmc_xp.observations.series import Series
from sqmc_xp.qmc._sobol import SobolSet
from sqmc_xp.qmc._streams import SeedLike, Stream


@dataclass(frozen=True, eq=False)
class Predictions:
    """The laws of each step's state and observation, given the data before that step.

    Attributes
    ----------
    states, observations
        Each has `mean`, `var`, `quantile` and the rest of a filter's summaries.
    y : ndarray, shape (T, d_y)
        The data.
    pit : ndarray, shape (T, d_y)
        The probability integral transform: the predicted chance of a value below the one seen,
        for each component by itself. Under the true model a column is independent and uniform.
        A value that has a mass of its own, such as a count, gets a random share of that mass.
        It lies strictly between 0 and 1, and is NaN where `y` is.
    """

    states: WeightedClouds
    observations: WeightedClouds
    y: NDArray[np.float64] = field(repr=False)
    pit: NDArray[np.float64] = field(repr=False)

    @property
    def residuals(self) -> NDArray[np.float64]:
        """The normal scores of `pit`, which are standard normal under the true model."""
        return np.asarray(scipy.special.ndtri(self.pit))


def predictions(run: FilterRun, *, seed: SeedLike = None) -> Predictions:
    """Predict each step from the data before it, in O(T N log N), to see whether the model fits.

    A tail beyond a chance of about 1 / N is known only roughly, so a huge residual marks an
    outlier but does not measure it.

    Parameters
    ----------
    run : FilterRun
        Of a `StateSpaceModel`. It needs no history.
    seed : int, SeedSequence, Generator or None

    Returns
    -------
    Predictions

    References
    ----------
    Czado, Gneiting & Held (2009), Biometrics 65(4), for the transform of counts.
    """
    filter = history_of(run).filter
    fk = state_space_of(filter)
    backend, y = filter.backend, fk.y.values
    with activated(backend):
        unseen = fk.with_data(Series(backend, np.full_like(y, np.nan)))
        blind = always_resampling(replace(filter, fk=unseen), seed)
        rng = np.random.default_rng(Stream(backend, blind.options.seed, "masses").child_seed(0))
    states, observations, tables = states_and_observations(blind, partial(_predict, filter, blind))
    below, up_to = np.split(moments(tables[1])[0], 2, axis=1)
    eps = float(np.finfo(backend.dtype_name).eps)
    pit = np.clip(below + rng.random(y.shape) * (up_to - below), eps, 1 - eps)
    pit[np.isnan(y)] = np.nan
    return Predictions(states, observations, read_only(y), read_only(pit))


class _Predicted(NamedTuple):
    joint: Cloud
    """The states, with the observations beside them."""
    levels: Cloud
    """Each particle's CDF just below each component of the data, and then at each."""
    filtered: Generation

    @property
    def summaries(self) -> tuple[Array, ...]:
        return self.joint.summary, self.levels.summary


def _predict(filter: Filter, blind: Filter, visit: Visitor, progress: bool | None) -> list[Table]:
    """Repeat the `filter`, and branch off from each of its clouds by a step that sees no data."""
    seen, unseen, backend = state_space_of(filter), state_space_of(blind), filter.backend
    xp, noise = backend.xp, SobolSet(backend, filter.sampler.n, seen.y.dim)
    stream = Stream(backend, blind.options.seed, "predictions")

    def advance(before: _Predicted | None, t: int) -> _Predicted:
        fk, previous = unseen.after(seen.y.previous(t)), before and before.filtered
        generation, x_prev = step(fk, blind.sampler, previous, t), None
        if previous is not None:
            x_prev = backend.kernels.gather(previous.cloud.particles, generation.parents(backend))
        x, log_weights, *_ = generation.cloud
        law = fk.observation(t, x_prev, x)
        drawn = law.ppf(noise.by_rank(stream.key(t)))
        y = seen.y.previous(t + 1)
        y = xp.where(xp.isnan(y), drawn[0, :], y)  # any value that the law can take
        pairs = [_levels(law.result, j, y[j : j + 1], drawn) for j in range(seen.y.dim)]
        levels = xp.concat([pair[side] for side in (0, 1) for pair in pairs], axis=-1)
        law.require_finite(levels, "returned a law whose cdf gave")
        return _Predicted(
            Cloud.weighted(backend, xp.concat([x, drawn], axis=-1), log_weights),
            Cloud.weighted(backend, levels, log_weights),
            filter.step(previous, t),
        )

    def show(t: int, new: _Predicted) -> None:
        visit(t, new.joint)

    return run_pass(backend, advance, None, range(seen.n_steps), visit=show, progress=progress)[1]


def _levels(law: Distribution, j: int, y: Array, drawn: Array) -> list[Array]:
    """Return each particle's CDF of component `j` just below `y`, and at it."""
    xp, n = array_namespace(y), drawn.shape[0]
    y, drawn, limits = xp.broadcast_to(y, (n, 1)), drawn[:, j : j + 1], xp.finfo(y.dtype)
    if law._knows_its_marginal_cdfs():
        with suppress(ModelError):  # it lacks one of the methods
            own = law if law.dim == 1 else law.marginal(np.arange(law.dim) == j)
            y = own._as_drawn(y)
            gap = xp.abs(y) * float(limits.eps) + float(limits.smallest_normal)
            return [own.cdf(y - gap), own.cdf(y)]
    # The rank of `y` among the draws and itself is uniform too.
    below, up_to = (xp.astype(side, y.dtype) for side in (drawn < y, drawn <= y))
    return [n * below / (n + 1), (n * up_to + 1) / (n + 1)]
