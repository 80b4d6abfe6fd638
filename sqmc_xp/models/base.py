"""The two classes that a user's model derives from."""

import inspect
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from sqmc_xp.backends import Array
from sqmc_xp.distributions import Distribution
from sqmc_xp.errors import ModelError


class Model:
    """What both kinds of model share."""

    state_names: Sequence[str] | None = None
    """A name for each coordinate of the state, for `to_dataframe` and the plots."""

    def sort_coordinates(self, x: Array) -> Array:
        """Return what the Hilbert sort looks at, shape (..., k); by default the whole state.

        If only some components of ``x_{t-1}`` bear on the future, returning just those
        makes SQMC more accurate.
        """
        return x

    def _defines(self, method: str) -> bool:
        """Tell whether this model has its own version of an optional method."""
        inherited = getattr(StateSpaceModel, method, None)
        return getattr(getattr(self, method), "__func__", None) is not inherited

    def _lacks(self, signature: str) -> ModelError:
        return ModelError(f"{type(self).__name__} must define the method {signature}")


class StateSpaceModel(Model):
    """A hidden Markov chain ``x_0, x_1, ...`` and its observations ``y_0, y_1, ...``.

    A subclass defines `initial`, `transition` and `observation`. The other methods are
    optional. A state is an array of shape (..., d), also when d is 1, and every method must
    broadcast over the leading axes. Methods must be pure: they may be called again.

    A method that takes `t` may also take a last parameter `y_prev`, shape (..., d_y). That is
    ``y[t - 1]``, with NaN at t = 0 and where it is missing.

    A run works on its own copy of the model, with the array fields moved to the backend.
    """

    def initial(self) -> Distribution:
        """Return the law of ``x_0``, the state that ``y[0]`` observes."""
        raise self._lacks("initial(self)")

    def transition(self, t: int, x_prev: Array) -> Distribution:
        """Return the law of ``x_t`` given ``x_{t-1}``, for t >= 1."""
        raise self._lacks("transition(self, t, x_prev)")

    def simulate_initial(self, draw: Any) -> Array:
        """Return draws of ``x_0``, shape (..., d), in place of `initial`.

        ``draw(dist.Dirac(value))`` gives each particle a known state to start from.
        """
        raise self._lacks("simulate_initial(self, draw)")

    def simulate_transition(self, t: int, x_prev: Array, draw: Any) -> Array:
        """Return draws of ``x_t`` given ``x_{t-1}``, in place of `transition`.

        ``draw(law)`` returns a draw for each particle, and
        ``draw.brownian(duration, n_steps, dim)`` a list of Brownian increments. How many draws
        there are may depend on `t`, but not on the states.
        """
        raise self._lacks("simulate_transition(self, t, x_prev, draw)")

    def observation(self, t: int, x: Array) -> Distribution:
        """Return the law of ``y_t`` given ``x_t``."""
        raise self._lacks("observation(self, t, x)")

    def observation_given_previous(self, t: int, x_prev: Array, x: Array) -> Distribution:
        """Return the law of ``y_t`` given both states. It replaces `observation` for t >= 1."""
        return self.observation(t, x)

    def initial_proposal(self, y: Array) -> Distribution:
        """Return the law that a guided filter draws ``x_0`` from, given ``y[0]``."""
        raise self._lacks("initial_proposal(self, y)")

    def proposal(self, t: int, x_prev: Array, y: Array) -> Distribution:
        """Return the law that a guided filter draws ``x_t`` from, given ``y[t]``."""
        raise self._lacks("proposal(self, t, x_prev, y)")

    def log_lookahead(self, t: int, x_prev: Array, y: Array) -> Array:
        """Approximate ``log p(y_t | x_{t-1})``, shape (...), for an auxiliary filter."""
        raise self._lacks("log_lookahead(self, t, x_prev, y)")

    def marginal(self, t: int) -> Distribution:
        """Return an artificial prior of ``x_t``, for two-filter smoothing.

        Any law will do that covers the smoothing law; the weights correct for it.
        """
        raise self._lacks("marginal(self, t)")

    def reverse_transition(self, t: int, x_next: Array) -> Distribution:
        """Return a proposal for ``x_t`` given ``x_{t+1}``, for two-filter smoothing."""
        raise self._lacks("reverse_transition(self, t, x_next)")


@lru_cache(maxsize=64)
def simulators_of(cls: type) -> frozenset[str]:
    """Return which of "initial" and "transition" a model simulates. In one class, the law wins."""

    def depth(name: str) -> int:
        return next(k for k, owner in enumerate(cls.__mro__) if name in vars(owner))

    def is_simulated(law: str) -> bool:
        if depth(name := f"simulate_{law}") >= depth(law):
            return False
        has_law = getattr(cls, law) is not getattr(StateSpaceModel, law)
        return not has_law or "draw" in inspect.signature(getattr(cls, name)).parameters

    laws = ("initial", "transition") if issubclass(cls, StateSpaceModel) else ()
    return frozenset(filter(is_simulated, laws))


class FeynmanKac(Model):
    """Markov kernels ``m_t`` and potentials ``G_t``, as in Gerber & Chopin (2017).

    It carries its own data. Shapes and purity are as for `StateSpaceModel`.

    Attributes
    ----------
    n_steps : int
        The number of potentials, ``T``.
    """

    n_steps: int

    def initial(self) -> Distribution:
        """Return ``m_0``."""
        raise self._lacks("initial(self)")

    def kernel(self, t: int, x_prev: Array) -> Distribution:
        """Return ``m_t(x_prev, .)``, for t >= 1."""
        raise self._lacks("kernel(self, t, x_prev)")

    def log_potential(self, t: int, x_prev: Array | None, x: Array) -> Array:
        """Return ``log G_t(x_prev, x)``, shape (...). At t = 0, `x_prev` is None."""
        raise self._lacks("log_potential(self, t, x_prev, x)")
