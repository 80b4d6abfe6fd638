"""Functions of single numbers, written once and compiled for both the CPU and CUDA."""

from collections.abc import Callable
from functools import cache
from types import FunctionType, ModuleType
from typing import Any


@cache
def compiled(module: ModuleType, compile: Callable[[Any], Any]) -> Any:
    """Return a twin of one of these modules, whose functions call each other's compiled forms."""
    names = dict(vars(module))
    for name, value in vars(module).items():
        if isinstance(value, FunctionType):
            names[name] = compile(FunctionType(value.__code__, names))
        elif isinstance(value, ModuleType) and value.__package__ == __package__:
            names[name] = compiled(value, compile)
    twin = ModuleType(module.__name__)
    vars(twin).update(names)
    return twin
