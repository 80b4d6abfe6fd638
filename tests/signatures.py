"""The public interface, as data. At a release, record it with

python -m tests.signatures > tests/data/released-signatures.json
"""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import re
from pathlib import Path

REFERENCE = Path(__file__).parents[1] / "docs" / "api.rst"
NOT_PUBLIC = {"of"}  # members that the reference leaves out


def parameters(function):
    """Return each parameter's name, kind and default, or None if it has no signature."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else shown(p.default)] for p in found
    ]


def shown(default):
    return re.sub(r" at 0x\w+", "", repr(default))


def lookup(path):
    """Return the parameters of what `path` names. It raises if there is no such thing."""
    owner, _, name = path.rpartition(".")
    owner = pkgutil.resolve_name(owner)
    if name in getattr(owner, "__dataclass_fields__", ()):
        return None
    return parameters(getattr(owner, name))


def members(cls):
    fields = getattr(cls, "__dataclass_fields__", ())
    ours = [base for base in cls.__mro__ if base.__module__.startswith("sqmc_xp")]
    names = {*fields, *(name for base in ours for name in vars(base))} - NOT_PUBLIC
    return sorted(name for name in names if not name.startswith("_"))


def public_paths():
    text = REFERENCE.read_text()
    for module in re.findall(r"automodule:: (\S+)", text):
        for name in importlib.import_module(module).__all__:
            yield (path := f"{module}.{name}")
            value = pkgutil.resolve_name(path)
            if inspect.isclass(value) and name != "Backend":  # whose methods are not public
                yield from (f"{path}.{member}" for member in members(value))
    for result in re.findall(r"autoclass:: (\S+)\(\)", text):  # users do not make these
        yield from (f"{result}.{member}" for member in members(pkgutil.resolve_name(result)))


def interface():
    from sqmc_xp.backends.kernels import Kernels

    found = {path: lookup(path) for path in public_paths()}
    for kernel in dataclasses.fields(Kernels):  # the definitions of what a user may register
        function = kernel.default
        found[f"{function.__module__}.{function.__name__}"] = parameters(function)
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(path)}: {json.dumps(value)}" for path, value in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
