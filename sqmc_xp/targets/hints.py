"""Words that lead from a common mistake in a model to its cure."""

from typing import Any

from sqmc_xp.errors import ModelError
from sqmc_xp.models.base import Model
from sqmc_xp.targets.methods import documented_parameters

SHAPE_RULE = (
    "States have shape (..., d), with any number of leading axes: write x[..., 0:1] for a "
    "coordinate, x @ F.T for a linear map, and axis=-1 in reductions."
)
_USE_THE_NAMESPACE = (
    "A state is an array of many particles, perhaps on a GPU. In place of math or NumPy "
    "functions use those of xp = sx.array_namespace(x), such as xp.exp(x), and move "
    "constants with sx.asarray(value, like=x)."
)
USE_DRAW = (
    "In place of a random generator of your own, define simulate_transition(self, t, x_prev, draw) "
    "and call draw(law)."
)
_CURES = (
    (("truth value",), "A state holds many particles: in place of `if`, use xp.where(test, a, b)."),
    (("read-only",), "The arguments and the model's arrays must not be changed in place."),
    (("must be Tensor",), "A model that holds a PyTorch network needs sx.set_backend('torch')."),
    (("scalar", "dimensional arrays", "device", "Implicit conversion"), _USE_THE_NAMESPACE),
    (
        ("used as indices",),
        "A discrete state is held as a real. Look it up by table[xp.astype(x[..., 0], xp.int64)].",
    ),
    (
        ("KeyError",),
        "If that is a pandas series, store its .to_numpy(), which t can index on any backend.",
    ),
    (
        ("unexpected keyword",),
        "Distributions take `loc` for the mean and `scale` for the standard deviation.",
    ),
)
_SHAPE_WORDS = ("broadcast", "matmul", "not aligned", "too many", "unpack", "same shape")


def explain(error: Exception, function: Any, model: Model, method: str, given: Any) -> str:
    """Describe an exception from `function`: a model's method, or one of the law it returned."""
    text = str(error).rstrip(". ")
    if isinstance(error, ModelError):
        return f"failed: {text}."
    text = f"{type(error).__name__}: {text}"
    is_method = getattr(function, "func", function) == getattr(model, method)
    parameters = documented_parameters(type(model), method)
    shapes = " and ".join(str(value.shape) for value in given if hasattr(value, "shape"))
    never_entered = error.__traceback__ is not None and error.__traceback__.tb_next is None
    if isinstance(error, TypeError) and is_method and never_entered:
        cure = f"Its signature must be {method}({', '.join(parameters)})."
    elif "axis=-1" in text:
        cure = ""  # it is one of ours, and has its cure
    elif "out of bounds" in text:
        cure = (
            "A covariate needs an entry for each step from 0 to T - 1, and on in a forecast. "
            + ("The argument y is y[t] already. " if "y" in parameters else "")
            + (f"The arrays given had shape {shapes}." if shapes else "")
        )
    elif not any(word in text for word in _SHAPE_WORDS):
        cure = next((cure for signs, cure in _CURES if any(sign in text for sign in signs)), "")
    elif is_method:
        cure = f"It was given shape {shapes}, where initial() sets d. " * bool(shapes) + SHAPE_RULE
    else:
        cure = (
            "The last axis of a parameter is the vector, and any before it are the particles. "
            "For a covariance matrix use MultivariateNormal."
        )
    return f"raised {text}. {cure}".rstrip()


def not_a_distribution(result: object) -> str:
    """Describe a result that should have been a distribution."""
    if result is None:
        return "returned None. Is its `return` missing?"
    if isinstance(result, tuple | list):
        return "returned several things. Join laws into one with dist.Independent(a, b, ...)."
    if type(result).__module__.startswith("scipy"):
        return (
            "returned a SciPy distribution, which cannot run on every backend. Use one from "
            "sqmc_xp.distributions, or subclass its Distribution."
        )
    return (
        f"returned {type(result).__name__}, but must return a law, not a draw or a density: "
        "for instance dist.Normal(loc, scale), from sqmc_xp.distributions. To return states, "
        "define simulate_transition(self, t, x_prev, draw), and make each draw by draw(law)."
    )
