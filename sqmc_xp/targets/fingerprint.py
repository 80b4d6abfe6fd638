"""A digest of what a model's code can read besides its own fields.

A snapshot cannot copy globals, closures or class constants. While their digest stays the same,
a finished run need not be repeated to know that its model is unchanged.
"""

import dis
import hashlib
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, lru_cache
from types import CodeType, FunctionType, MappingProxyType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple


def fingerprint(shared: list[Any], home: str) -> bytes | None:
    """Digest what can be reached from `shared`, or return None if some of that is opaque.

    Installed libraries are taken not to change, except for the package of the module `home`.
    """
    digest = hashlib.blake2b()
    try:
        _Reach(SimpleNamespace(write=digest.update), home).dump(shared)
    except Exception:  # a lock or an open file, say
        return None
    return digest.digest()


class _Reach(pickle.Pickler):
    """Writes the user's functions and classes by content, where pickle writes their names."""

    def __init__(self, file: Any, home: str) -> None:
        super().__init__(file, protocol=5)
        self._home = home.partition(".")[0]

    def reducer_override(self, value: Any) -> Any:
        # As a state, content is written after its owner is known, so that cycles end.
        if isinstance(value, FunctionType):
            return list, (), self._of_function(value)
        if isinstance(value, type) and self._is_users(value.__module__):
            own = {name: each for name, each in vars(value).items() if _may_be_read(name)}
            return list, (), (value.__bases__, own)
        if isinstance(value, property):
            return list, (), value.fget
        if isinstance(value, cached_property):
            return list, (), value.func
        if isinstance(value, ModuleType):
            if self._is_users(value.__name__):
                raise TypeError("it is held, so nothing tells which of its names are read")
            return str, (value.__name__,)
        if isinstance(value, MappingProxyType):
            return dict, (dict(value),)
        if hasattr(type(value), "__get__") and hasattr(
            value, "__wrapped__"
        ):  # staticmethod, a cache
            return list, (), value.__wrapped__
        return NotImplemented

    def _of_function(self, function: FunctionType) -> list[Any]:
        code = function.__code__
        content: list[Any] = [code.co_qualname, function.__defaults__, function.__kwdefaults__]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # it is empty
                content.append(cell.cell_contents)
        if self._is_users(function.__globals__.get("__name__", "")):
            names, attributes, imports = names_in(code)
            if imports or "globals" in names or "eval" in names:
                raise TypeError("what it reads cannot be told from its names")
            content += [
                hash(code),
                vars(function),
                *self._named(function.__globals__, names, attributes, set()),
            ]
        return content

    def _named(
        self, namespace: dict[str, Any], names: list[str], attributes: list[str], seen: set[str]
    ) -> Iterator[Any]:
        """Yield the values of `names`, and the `attributes` of the user's modules among them."""
        for value in (namespace[name] for name in names if name in namespace):
            if not (isinstance(value, ModuleType) and self._is_users(value.__name__)):
                yield value
            elif value.__name__ not in seen:
                seen.add(value.__name__)
                yield from self._named(vars(value), attributes, attributes, seen)

    def _is_users(self, module: str) -> bool:
        package = module.partition(".")[0]
        if package == "sqmc_xp" or (package != self._home and package in sys.stdlib_module_names):
            return False
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        return package == self._home or "-packages" not in file


def _may_be_read(name: str) -> bool:
    return name in ("__call__", "__getattr__", "__getitem__") or not name.startswith(("__", "_abc"))


class Names(NamedTuple):
    """What a function's code mentions."""

    globals: list[str]
    every: list[str]
    """Attributes too."""
    imports: bool


@lru_cache(maxsize=256)
def names_in(code: CodeType) -> Names:
    """Return the names in `code`, and in the functions that it defines."""
    steps = list(dis.get_instructions(code))
    inner = [names_in(each) for each in code.co_consts if isinstance(each, CodeType)]
    read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return Names(
        sorted(read.union(*(names.globals for names in inner))),
        sorted(set(code.co_names).union(*(names.every for names in inner))),
        any(step.opname == "IMPORT_NAME" for step in steps) or any(n.imports for n in inner),
    )
