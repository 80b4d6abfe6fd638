"""What a model's class tells by the names and the signatures of its methods."""

import difflib
import inspect
from functools import lru_cache

from sqmc_xp._warnings import warn_user
from sqmc_xp.errors import ModelError
from sqmc_xp.models.base import FeynmanKac, StateSpaceModel, simulators_of


@lru_cache(maxsize=64)
def check_methods(cls: type) -> None:
    """Look, once for a class, for mistakes in names that would otherwise pass in silence."""
    base = _base(cls)
    public = [name for name in dir(base) if name[0] != "_" and callable(getattr(base, name))]
    idle = {f"simulate_{law}" for law in {"initial", "transition"} - simulators_of(cls)}
    inherited = [name for name in public if getattr(cls, name) is getattr(base, name)]
    for name, function in inspect.getmembers(cls, inspect.isfunction):
        if name in idle:  # beside a law, it is the model's own business
            continue
        if name in public:
            ours = documented_parameters(cls, name)
            theirs = list(inspect.signature(function).parameters)
            if "t" in ours and "t" in theirs[2:]:
                raise ModelError(
                    f"{cls.__name__}.{name} has its arguments in the wrong order. "
                    f"Its signature must be {name}({', '.join(ours)})."
                )
        elif not name.startswith("_"):
            for close in difflib.get_close_matches(name, inherited, n=1, cutoff=0.86):
                warn_user(f"{cls.__name__}.{name} is never called. Should it be named {close}?")


@lru_cache(maxsize=64)
def taking_y_prev(cls: type) -> frozenset[str]:
    """Return the methods that have a parameter `y_prev` after their documented ones."""

    def takes_it(name: str) -> bool:
        ours = documented_parameters(cls, name)
        theirs = inspect.signature(getattr(cls, name)).parameters
        is_bound = isinstance(inspect.getattr_static(cls, name), staticmethod | classmethod)
        return "t" in ours and "y_prev" in list(theirs)[len(ours) - is_bound :]

    names = (name for name, _ in inspect.getmembers(StateSpaceModel, inspect.isfunction))
    own = (name for name in names if name[0] != "_" and inspect.isroutine(getattr(cls, name, 0)))
    return frozenset(filter(takes_it, own))


def _base(cls: type) -> type:
    return StateSpaceModel if issubclass(cls, StateSpaceModel) else FeynmanKac


def documented_parameters(cls: type, method: str) -> list[str]:
    """Return the names that the base class gives to the parameters of `method`."""
    return list(inspect.signature(getattr(_base(cls), method)).parameters)
