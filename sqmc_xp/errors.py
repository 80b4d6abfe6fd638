"""The exceptions and warnings of sqmc_xp."""

from typing import Any


class SqmcError(Exception):
    """Base class of this library's own errors."""


class BackendUnavailableError(SqmcError):
    """A backend cannot run on this machine."""


class ModelError(SqmcError):
    """A model lacks a method, or one of its methods gave an unusable result."""


class DataError(SqmcError):
    """The observations, or a saved file, cannot be used."""


class DegenerateWeightsError(SqmcError):
    """Every particle has weight zero.

    Attributes
    ----------
    t : int
        The step at which this happened.
    """

    def __init__(self, message: str, t: int) -> None:
        super().__init__(message)
        self.t = t

    def __reduce__(self) -> tuple[Any, ...]:
        # Errors cross process boundaries by pickle, which would otherwise drop `t`.
        return type(self), (str(self), self.t)


class DegeneracyWarning(UserWarning):
    """An answer rests on a handful of particles."""
