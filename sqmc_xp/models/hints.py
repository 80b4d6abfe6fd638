"""Words that lead from a common mistake in a model to its cure."""

import difflib
import inspect
import warnings
from functools import lru_cache

from sqmc_xp.errors import ModelError
from sqmc_xp.models.base import FeynmanKac, Model, StateSpaceModel

SHAPE_RULE = (
    "States have shape (..., d), with any number of leading axes: write x[..., 0:1] for a "
    "coordinate, x @ F.T for a linear map, and axis=-1 in reductions."
)
_USE_THE_NAMESPACE = (
    "A state is an array of many particles, perhaps on a GPU. In place of math or NumPy "
    "functions use those of xp = sx.array_namespace(x), such as xp.exp(x), and move "
    "constants with sx.asarray(value, like=x)."
)
_CURES = (
    (("truth value",), "A state holds many particles: in place of `if`, use xp.where(test, a, b)."),
    (("read-only",), "The arguments and the model's arrays must not be changed in place."),
    (("scalar", "dimensional arrays", "device", "Implicit conversion"), _USE_THE_NAMESPACE),
    (("broadcast", "matmul", "not aligned", "too many", "unpack", "same shape"), SHAPE_RULE),
    (("out of bounds",), f"Time runs from 0 to T - 1, and on in a forecast. {SHAPE_RULE}"),
)


def explain(error: Exception, function: object, model: Model, method: str) -> str:
    """Describe an exception from `function`: a model's method, or one of the law it returned."""
    text = str(error).rstrip(". ")
    if isinstance(error, ModelError):
        return f"failed: {text}."
    cure = next((cure for signs, cure in _CURES if any(sign in text for sign in signs)), "")
    never_entered = error.__traceback__ is not None and error.__traceback__.tb_next is None
    if isinstance(error, TypeError) and never_entered and function == getattr(model, method):
        base = StateSpaceModel if isinstance(model, StateSpaceModel) else FeynmanKac
        parameters = ", ".join(inspect.signature(getattr(base, method)).parameters)
        cure = f"Its signature must be {method}({parameters})."
    return f"raised {type(error).__name__}: {text}. {cure}".rstrip()


def not_a_distribution(result: object) -> str:
    """Describe a result that should have been a distribution."""
    if result is None:
        return "returned None. Is its `return` missing?"
    if type(result).__module__.startswith("scipy"):
        return (
            "returned a SciPy distribution, which cannot run on every backend. Use one from "
            "sqmc_xp.distributions, or subclass its Distribution."
        )
    return (
        f"returned {type(result).__name__}, but must return a law, not a draw or a density: "
        "for instance dist.Normal(loc, scale), from sqmc_xp.distributions."
    )


@lru_cache(maxsize=64)
def warn_of_misspelt_methods(cls: type) -> None:
    """Warn, once for a class, of a method that would be ignored for want of its right name."""
    base = StateSpaceModel if issubclass(cls, StateSpaceModel) else FeynmanKac
    public = [name for name in dir(base) if not name.startswith("_")]
    inherited = [name for name in public if getattr(cls, name) is getattr(base, name)]
    for name, _ in inspect.getmembers(cls, inspect.isfunction):
        close = difflib.get_close_matches(name, inherited, n=1, cutoff=0.86)
        if close and name not in public and not name.startswith("_"):
            message = f"{cls.__name__}.{name} is never called. Should it be named {close[0]}?"
            warnings.warn(message, stacklevel=2)
