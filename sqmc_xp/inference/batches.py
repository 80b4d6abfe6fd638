"""The log-likelihoods of many models or series, by filters that run in batches."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import to_numpy
from sqmc_xp.errors import DegenerateWeightsError, ModelError
from sqmc_xp.filtering.batch import run_filter
from sqmc_xp.filtering.history import History
from sqmc_xp.filtering.options import MethodOptions, Options
from sqmc_xp.filtering.reporting import AFTER_FILTERING, handful, warn, warn_if_degenerate
from sqmc_xp.filtering.rows import Row
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.inference.batching import child_seeds, rows_of, run_rows
from sqmc_xp.observations.panel import Panel
from sqmc_xp.observations.reading import read_observations
from sqmc_xp.qmc._streams import SeedLike
from sqmc_xp.targets.fingerprint import fingerprint
from sqmc_xp.twisting.choice import (
    is_twisted,
    read_twist,
    twisted,
    with_lookahead,
)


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
        return math.fsum(_estimates(rows_of(model, y, settings.seed, ""), settings, twist, None))
    try:
        if not is_twisted(filter := twisted(Filter.prepare(model, y, settings), twist)):
            return run_filter(filter, "none", None).log_likelihood
        tables = History(filter, "none", None).tables
        warn_if_degenerate([with_lookahead(tables)], settings.n_particles)
        return math.fsum(tables[0][:, 0])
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
    seeds, rows = child_seeds(settings.seed), []
    for i, (name, model) in enumerate(_built(build, _by_row(params))):
        rows += rows_of(model, data, seeds(i), name)
    terms = _estimates(rows, settings, read_twist(twist), n_jobs).reshape(
        -1, len(y) if isinstance(y, Panel) else 1
    )
    return np.array([math.fsum(row) for row in terms])


def _built(build: Callable[..., Any], table: list[dict[str, Any]]) -> Iterator[tuple[str, Any]]:
    """Yield each row's name and model. All are built before any runs, so none may change."""
    for i, values in enumerate(table):
        name = f"row {i} ({', '.join(map(_shown, values.items()))})"
        try:
            model = build(**values)
        except Exception as error:
            raise ModelError(f"in {name}: build raised {type(error).__name__}: {error}") from error
        if i == 0:
            first = partial(fingerprint, [model], getattr(build, "__module__", None) or "")
            before = first()
        elif (i.bit_count() == 1 or i == len(table) - 1) and first() != before:
            raise ModelError(
                f"by {name}, build has changed the model that it returned for row 0. It must make "
                "a new model each time, with new arrays, and set no global that the model reads."
            )
        yield name, model


def _by_row(params: Any) -> list[dict[str, Any]]:
    if not hasattr(params, "keys"):
        raise TypeError(f"params must be a dict of arrays, got {type(params).__name__}")
    columns = {name: np.array(to_numpy(values)) for name, values in dict(params).items()}
    shapes = {name: column.shape for name, column in columns.items()}
    if len(lengths := {shape[:1] for shape in shapes.values()}) != 1 or () in lengths:
        raise ValueError(
            f"params must be arrays whose leading axis, the rows, has one length; got {shapes}. "
            "Fix a parameter that all rows share in build, by functools.partial say."
        )
    lists = (column.tolist() if column.ndim == 1 else column for column in columns.values())
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def _shown(item: tuple[str, Any]) -> str:
    name, value = item
    return f"{name}={'[...]' if isinstance(value, np.ndarray) else value}"


def _estimates(
    rows: Sequence[Row], options: Options, twist: bool | str, n_jobs: int | None
) -> NDArray[np.float64]:
    outcomes = run_rows(rows, options, twist, n_jobs)
    if few := [
        k for k, each in enumerate(outcomes) if each.least_ess < handful(options.n_particles)
    ]:
        _, ess, t, *_ = outcomes[first := few[0]]
        warn(
            f"in {len(few)} of {len(rows)} filters the effective sample size falls to a handful, "
            f"so their estimates are unreliable, and probably too low. In {rows[first].name} it "
            f"is {ess:.1f} of {options.n_particles} at t={t}. {AFTER_FILTERING}"
        )
    return np.array([outcome.log_likelihood for outcome in outcomes])
