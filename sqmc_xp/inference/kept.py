"""What a result keeps of its problem, so that it can compute more later."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from sqmc_xp.backends.current import Ticket
from sqmc_xp.errors import ModelError
from sqmc_xp.inference.likelihood import Likelihood
from sqmc_xp.inference.parameters import Vector

_STEPS_COMPARED = 32


class Kept:
    """A likelihood, which holds a user's `build`, and the backend that it ran on.

    The result must still pickle if `build` is a lambda, and open where its module is missing.
    """

    def __init__(self, likelihood: Likelihood, z: Vector) -> None:
        self._value: Any = likelihood, Ticket.of_current_backend()
        self._z, self._sample = z, _sample(likelihood, z)

    def __getstate__(self) -> dict[str, Any]:
        import joblib

        if isinstance(self._value, tuple):
            with suppress(Exception):  # it holds a lock, say
                wrapped = joblib.wrap_non_picklable_objects(self._value, keep_wrapper=False)
                return {"_value": pickle.dumps(wrapped)}
        return {"_value": self._value if isinstance(self._value, bytes) else None}

    @contextmanager
    def opened(self) -> Iterator[Likelihood]:
        """Yield the likelihood, on its backend."""
        if self._value is None:
            raise ValueError("this result has lost its model, since build could not be pickled")
        is_pickled = isinstance(self._value, bytes)  # perhaps on a machine that rounds otherwise
        likelihood, ticket = pickle.loads(self._value) if is_pickled else self._value
        with ticket.redeem():
            if not is_pickled and _sample(likelihood, self._z) != self._sample:
                raise ModelError(
                    "build gives another model than it did for this result. It reads a variable "
                    "that has changed since, such as a loop's. Bind that with functools.partial."
                )
            yield likelihood


def _sample(likelihood: Likelihood, z: Vector) -> float:
    plain = replace(likelihood, twists=(), learns=False)
    return plain(z[None], [0], _STEPS_COMPARED)[0].log_likelihood
