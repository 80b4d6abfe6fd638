"""The log-likelihoods of many models or series, by filters that run in batches."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import activated, get_backend, to_numpy
from sqmc_xp.errors import DegenerateWeightsError, ModelError
from sqmc_xp.filtering.batch import run_filter
from sqmc_xp.filtering.history import History
from sqmc_xp.filtering.options import MethodOptions, Options
from sqmc_xp.filtering.reporting import AFTER_FILTERING, handful, warn, warn_if_degenerate
from sqmc_xp.filtering.rows import Batch, Outcome, Row, naming
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.inference.parallel import count_workers, run_all
from sqmc_xp.observations.panel import Panel, paired
from sqmc_xp.observations.reading import read_observations
from sqmc_xp.qmc._streams import Seed, SeedLike, Stream
from sqmc_xp.targets.alignment import check_alignment
from sqmc_xp.targets.fingerprint import fingerprint
from sqmc_xp.targets.stacking import Stack
from sqmc_xp.twisting.choice import (
    MOST_BYTES,
    is_twisted,
    pilot_bytes,
    read_twist,
    twisted,
    with_lookahead,
)
from sqmc_xp.twisting.rows import TwistedBatch

_MOST_PROBED = 8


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
        return math.fsum(_estimates(_rows(model, y, settings.seed, ""), settings, twist, None))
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
    seeds, rows = _child_seeds(settings.seed), []
    for i, (name, model) in enumerate(_built(build, _by_row(params))):
        rows += _rows(model, data, seeds(i), name)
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


def _child_seeds(seed: Seed) -> Callable[[int], int]:
    with activated(backend := get_backend()):
        return Stream(backend, seed, "rows").child_seed


def _rows(model: Any, y: Any, seed: Any, name: str) -> list[Row]:
    """Return a row for each series."""
    if not isinstance(y, Panel):
        return [Row(model, y, seed, name)]
    seeds, prefix = _child_seeds(seed), f"{name}, " * bool(name)
    return [
        Row(own, series, seeds(j), f"{prefix}series {label!r}")
        for j, (label, own, series) in enumerate(paired(model, y))
    ]


def _estimates(
    rows: Sequence[Row], options: Options, twist: bool | str, n_jobs: int | None
) -> NDArray[np.float64]:
    pieces = list(_batches(rows, options, twist, count_workers(n_jobs)))
    outcomes: dict[int, Outcome] = {}
    for (own, _), found in zip(pieces, run_all([b for _, b in pieces], n_jobs), strict=True):
        outcomes |= zip(own, found, strict=True)
    if few := [k for k, each in outcomes.items() if each.least_ess < handful(options.n_particles)]:
        _, ess, t = outcomes[first := min(few)]
        warn(
            f"in {len(few)} of {len(rows)} filters the effective sample size falls to a handful, "
            f"so their estimates are unreliable, and probably too low. In {rows[first].name} it "
            f"is {ess:.1f} of {options.n_particles} at t={t}. {AFTER_FILTERING}"
        )
    return np.array([outcomes[k].log_likelihood for k in range(len(rows))])


def _batches(
    rows: Sequence[Row], options: Options, twist: bool | str, n_workers: int
) -> Iterator[tuple[list[int], Batch]]:
    """Cut the rows into batches that fit in memory, and yield each with its rows' numbers."""
    kinds = defaultdict(list)
    for k, (model, y, _, _) in enumerate(rows):
        kinds[type(model).__qualname__, y and y.values.shape[1]].append(k)
        check_alignment(model, y and y.labels.index, _length(rows[k]))
    for members in kinds.values():
        stack = Stack.of([rows[k].model for k in members])
        unlike = stack.extremes(np.arange(len(members)))[:_MOST_PROBED] if stack else [0, -1]
        for model, y, _, name in (rows[members[place]] for place in unlike):
            with naming(name):  # preparing a filter looks for mistakes in its model
                fk = Filter.prepare(model, y, options).fk
        # A particle's state is copied many times in a step, and its uniforms are not.
        width = fk.dim + fk.uniforms.last // 8
        fitting = get_backend().block_size() // (options.n_particles * width)
        if twist:
            fitting = min(fitting, MOST_BYTES // pilot_bytes(fk))
        size = max(min(fitting, -(-len(members) // n_workers)), 1)
        lengths = np.array([_length(rows[k]) for k in members])
        waiting = np.argsort(-lengths, kind="stable")
        while waiting.size:
            # A short series would idle beside the long ones.
            places = waiting[:size][2 * lengths[waiting[:size]] >= lengths[waiting[0]]]
            own, waiting = [members[place] for place in places], waiting[len(places) :]
            yield own, TwistedBatch([rows[k] for k in own], options, stack, places, twist)


def _length(row: Row) -> int:
    return 0 if row.y is None else len(row.y.values)
