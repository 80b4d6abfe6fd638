"""Noticing a pandas covariate whose rows do not line up with those of `y`.

`y` is read by position, but ``series[t]`` looks up a label, and after a sort the two differ.
"""

import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import is_dataclass
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from sqmc_xp._warnings import warn_user
from sqmc_xp.targets.fingerprint import names_in

_BY_POSITION = {"iloc", "iat", "values", "to_numpy"}
_DEPTH, _MOST_ENTRIES = 2, 100  # of containers around a covariate; a longer one holds data


def check_alignment(model: object, y_index: Any, n_steps: int) -> None:
    """Warn if a method reads a pandas object in another order than `y`, which may have no index."""
    if (pandas := sys.modules.get("pandas")) is None:
        return
    for method in _methods(model):
        is_by_position = not _BY_POSITION.isdisjoint(names_in(method.__code__).every)
        is_out_of_line = _differs_by_position if is_by_position else _differs_by_label
        for name, value in _values_read(model, method):
            if isinstance(value, pandas.Series | pandas.DataFrame) and is_out_of_line(
                value.index, y_index, n_steps
            ):
                problem = (
                    "whose rows are in another order than those of y. Sort the two alike"
                    if is_by_position
                    else "whose labels are not its row numbers, so that [t] picks another row "
                    "than step t of y. Pass its .to_numpy(), or call reset_index(drop=True)"
                )
                warn_user(f"{method.__qualname__} reads the pandas object {name}, {problem}.")
                return


def _differs_by_label(index: Any, y_index: Any, n_steps: int) -> bool:
    if index.dtype.kind not in "iu" or len(index) < n_steps - 1 or _is_plain(index):
        return False
    if y_index is not None and _is_plain(y_index):  # the labels are then y's own
        return False
    # A rising index of its own, from 1 say, may be meant.
    is_doubtful = not index.is_monotonic_increasing or index[:n_steps].equals(y_index)
    return bool(is_doubtful and index.min() < len(index))


def _differs_by_position(index: Any, y_index: Any, n_steps: int) -> bool:
    if y_index is None or len(index) < n_steps or index[:n_steps].equals(y_index):
        return False
    if index.nlevels != y_index.nlevels:
        return False
    is_numbered = index.dtype.kind in "iu" and _is_plain(index)  # it may have been reset
    return not is_numbered and bool(y_index.isin(index).all()) and not _is_run_of(y_index, index)


def _is_run_of(y_index: Any, index: Any) -> bool:
    """Tell whether y's rows are in the covariate's order, which may start earlier."""
    return bool(index[index.isin(y_index)].equals(y_index))


def _is_plain(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _methods(model: object) -> Iterator[FunctionType]:
    replaced = set()
    for cls in type(model).__mro__:
        for name, value in () if cls.__module__.startswith("sqmc_xp.") else vars(cls).items():
            value = value.fget if isinstance(value, property) else value
            if isinstance(value, FunctionType) and name[:2] != "__" and name not in replaced:
                yield value
                if "super" not in names_in(value.__code__).globals:
                    replaced.add(name)


def _values_read(model: object, method: FunctionType) -> Iterator[tuple[str, Any]]:
    """Yield the fields, class constants, globals and closed-over values that `method` names."""
    names, owners = names_in(method.__code__), (model, *type(model).__mro__)
    fields = {k: v for owner in owners[::-1] for k, v in getattr(owner, "__dict__", {}).items()}
    found = {name: fields[name] for name in names.every if name in fields}
    found |= {name: method.__globals__.get(name) for name in names.globals}
    for name, cell in zip(method.__code__.co_freevars, method.__closure__ or (), strict=True):
        with suppress(ValueError):  # it is empty
            found[name] = cell.cell_contents
    for name, value in found.items():
        yield from ((name, each) for each in _contents(value, _DEPTH))


def _contents(value: Any, depth: int) -> Iterator[Any]:
    yield value
    if depth and (
        isinstance(value, SimpleNamespace) or (is_dataclass(value) and not isinstance(value, type))
    ):
        value = getattr(value, "__dict__", ())
    if depth and isinstance(value, dict | tuple | list) and len(value) <= _MOST_ENTRIES:
        for each in value.values() if isinstance(value, dict) else value:
            yield from _contents(each, depth - 1)
