"""The log-likelihoods of many models or series, by filters that run in batches."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import to_numpy
from sqmc_xp.errors import DegenerateWeightsError, ModelError
from sqmc_xp.filtering.options import MethodOptions, Options
from sqmc_xp.filtering.reporting import AFTER_FILTERING, handful, warn
from sqmc_xp.filtering.rows import Outcome, Row
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.inference.batching import built_together, child_seeds, for_each_row, rows_of
from sqmc_xp.inference.parallel import run_apart
from sqmc_xp.observations.panel import Panel
from sqmc_xp.observations.reading import read_observations
from sqmc_xp.qmc._streams import SeedLike
from sqmc_xp.twisting.choice import checked_pass, read_twist, twisted
from sqmc_xp.twisting.rows import TwistedBatch


def log_likelihood(
    model: Any,
    y: Any = None,
    *,
    n_particles: int = Options.n_particles,
    twist: bool | str = "auto",
    seed: SeedLike = None,
    **options: Unpack[MethodOptions],
) -> float:
    """Return the log of an unbiased estimate of ``p(y)``, or -inf if no particle fits.

    Parameters
    ----------
    model : StateSpaceModel or FeynmanKac
        For a `Panel`, also a list or dict with a model for each series.
    y : array_like or Panel
        Omit it for a `FeynmanKac`.
    twist : {"auto", True, False}
        Whether to learn a twist, as `smooth` does. That takes the time of about ten small filters,
        and often cuts the variance a hundredfold or more.
    n_particles, seed, **options
        As in `particle_filter`.
    """
    settings = Options.for_one_pass(dict(options, n_particles=n_particles, seed=seed))
    twist = read_twist(twist)
    if isinstance(y, Panel):
        found = _outcomes(rows_of(model, y, settings.seed, ""), settings, twist, None)
        return math.fsum(_estimates(found, settings))
    try:
        filter = twisted(Filter.prepare(model, y, settings), twist)
        return math.fsum(checked_pass(filter, None).tables[0][:, 0])
    except DegenerateWeightsError:
        return -math.inf


def log_likelihoods(
    build: Callable[..., Any],
    y: Any,
    params: Mapping[str, Any],
    *,
    n_particles: int = Options.n_particles,
    twist: bool | str = "auto",
    n_jobs: int | None = None,
    seed: SeedLike = None,
    **options: Unpack[MethodOptions],
) -> NDArray[np.float64]:
    """Return `log_likelihood` for each of B rows of parameters, far faster than a loop would.

    Parameters
    ----------
    build : callable
        Takes one row's parameters by name, and returns its model. A model's class will do.
    y : array_like, Panel or None
        The data of all rows.
    params : dict
        For each parameter, an array whose leading axis is the rows.
    n_jobs : int, optional
        Spreads the rows over joblib's workers; -1 is all cores.
    seed : int, SeedSequence, Generator or None
        Row ``i`` draws from the seed and ``i`` alone, independently of the other rows.
    n_particles, twist, **options
        As in `log_likelihood`. Each row learns its own twist.

    Returns
    -------
    ndarray, shape (B,)
        -inf for a row that no particle fits.

    Raises
    ------
    ModelError
        If a model is at fault, or `build` raises. It names the row.
    """
    if not callable(build):
        raise TypeError(f"build must be a function from parameters to a model, got {build!r}")
    settings = Options.for_one_pass(dict(options, n_particles=n_particles, seed=seed))
    data = y if y is None or isinstance(y, Panel) else read_observations(y)
    twist, columns, seeds = read_twist(twist), _columns(params), child_seeds(settings.seed)

    def make(i: int) -> list[Row]:
        values = {name: own[i] if own.ndim > 1 else own.item(i) for name, own in columns.items()}
        name = f"row {i} ({', '.join(map(_shown, values.items()))})"
        try:
            model = build(**values)
        except Exception as error:
            raise ModelError(f"in {name}: build raised {type(error).__name__}: {error}") from error
        return rows_of(model, data, seeds(i), name)

    def alone(i: int) -> list[tuple[str, Outcome]]:
        return _outcomes(make(i), settings, twist, 1)

    if (built := built_together(build, columns.values(), make)) is not None:
        found = _outcomes([row for own in built for row in own], settings, twist, n_jobs)
    else:
        n_rows = len(next(iter(columns.values())))
        jobs = [partial(alone, i) for i in range(n_rows)]
        found = [each for own in run_apart(jobs, n_jobs) for each in own]
    terms = _estimates(found, settings).reshape(-1, len(y) if isinstance(y, Panel) else 1)
    return np.array([math.fsum(row) for row in terms])


def _columns(params: Any) -> dict[str, NDArray[Any]]:
    if not hasattr(params, "keys"):
        raise TypeError(f"params must be a dict of arrays, got {type(params).__name__}")
    columns = {name: np.array(to_numpy(values)) for name, values in dict(params).items()}
    shapes = {name: column.shape for name, column in columns.items()}
    if len(lengths := {shape[:1] for shape in shapes.values()}) != 1 or () in lengths:
        raise ValueError(
            f"params must be arrays whose leading axis, the rows, has one length; got {shapes}. "
            "Fix a parameter that all rows share in build, by functools.partial say."
        )
    return columns


def _shown(item: tuple[str, Any]) -> str:
    name, value = item
    return f"{name}={'[...]' if isinstance(value, np.ndarray) else value}"


def _outcomes(
    rows: Sequence[Row], options: Options, twist: bool | str, n_jobs: int | None
) -> list[tuple[str, Outcome]]:
    outcomes = for_each_row(TwistedBatch.run, TwistedBatch(rows, options, twist), n_jobs)
    return [(row.name, outcome) for row, outcome in zip(rows, outcomes, strict=True)]


def _estimates(found: list[tuple[str, Outcome]], options: Options) -> NDArray[np.float64]:
    if few := [each for each in found if each[1].least_ess < handful(options.n_particles)]:
        name, (_, ess, t, *_) = few[0]
        warn(
            f"in {len(few)} of {len(found)} filters the effective sample size falls to a handful, "
            f"so their estimates are unreliable, and probably too low. In {name} it "
            f"is {ess:.1f} of {options.n_particles} at t={t}. {AFTER_FILTERING}"
        )
    return np.array([outcome.log_likelihood for _, outcome in found])
