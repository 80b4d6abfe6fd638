"""A private copy of a model, with its arrays on a backend."""

import copy
import dataclasses
from contextlib import suppress
from types import FunctionType, SimpleNamespace
from typing import Any, TypeVar, cast

import numpy as np

from sqmc_xp.backends import Backend
from sqmc_xp.backends.arrays import is_device_array
from sqmc_xp.distributions import Distribution
from sqmc_xp.models.base import Model

AnyModel = TypeVar("AnyModel", bound=Model)


def snapshot(model: AnyModel, backend: Backend) -> tuple[AnyModel, list[Any]]:
    """Copy `model`, so that later changes by the caller cannot reach a run.

    Also returns the classes, functions and other objects through which they still might.
    """
    copier = _Copier(backend)
    return cast(AnyModel, copier.copy(model)), copier.shared


class _Copier:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._records: dict[int, Any] = {}  # copies by the original's id, to survive cycles
        self.shared: list[Any] = []

    def copy(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, np.generic):
            # As a Python number it mixes with any array, and does not widen float32.
            return value.item() if value.dtype.kind in "biuf" else value
        if is_numeric_array(value):
            return self._backend.snapshot(value)
        if type(value) in (list, tuple):
            return type(value)(map(self.copy, value))
        if isinstance(value, tuple) and hasattr(value, "_make"):
            return value._make(map(self.copy, value))
        if type(value) is dict:
            return {key: self.copy(entry) for key, entry in value.items()}
        if is_record(value):
            return self._copy_record(value)
        with suppress(TypeError, RuntimeError, copy.Error):  # a lock, say, can only be shared
            value = self._backend.adopt(copy.deepcopy(value))
        self.shared.append(value)
        return value

    def _copy_record(self, record: Any) -> Any:
        if id(record) not in self._records:
            twin = self._records[id(record)] = copy.copy(record)
            self.shared.append(type(record))
            for name, value in fields_of(record).items():
                object.__setattr__(twin, name, self.copy(value))
        return self._records[id(record)]


def is_record(value: Any) -> bool:
    """Tell whether an object is made of its fields."""
    return isinstance(value, Model | Distribution | SimpleNamespace) or (
        dataclasses.is_dataclass(value) and not isinstance(value, type)
    )


def fields_of(record: Any) -> dict[str, Any]:
    """Return an object's attributes, and those arrays that it gets from its class."""
    fields = {}
    for cls in reversed(type(record).__mro__):
        slots = vars(cls).get("__slots__", ())
        for name, value in vars(cls).items():
            if name.startswith("__") or type(value) is FunctionType:
                continue
            is_slot = name in slots and hasattr(record, name)
            if is_slot or (hasattr(record, "__dict__") and is_numeric_array(value)):
                fields[name] = getattr(record, name)
    return fields | getattr(record, "__dict__", {})


def is_numeric_array(value: Any) -> bool:
    return value.dtype.kind in "biuf" if isinstance(value, np.ndarray) else is_device_array(value)
