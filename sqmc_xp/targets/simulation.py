"""Synthetic data from a model."""

from typing import cast

import numpy as np
from numpy.typing import NDArray

from sqmc_xp import _arguments
from sqmc_xp.backends import Array, Backend, activated, get_backend, to_numpy
from sqmc_xp.backends.registry import resolve
from sqmc_xp.errors import ModelError
from sqmc_xp.models.base import StateSpaceModel
from sqmc_xp.qmc._streams import Seed, SeedLike, Stream, fixed_seed
from sqmc_xp.targets.alignment import check_alignment
from sqmc_xp.targets.calls import Law, scrutiny
from sqmc_xp.targets.hints import check_methods
from sqmc_xp.targets.snapshot import snapshot


def simulate(
    model: StateSpaceModel, n_steps: int, *, seed: SeedLike = None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Draw one path of states and its observations.

    One path is too little work for a GPU, so it is drawn with NumPy in float64. A model that
    fails there, as one with a PyTorch network does, runs on the current backend.

    Parameters
    ----------
    model : StateSpaceModel
    n_steps : int
    seed : int, SeedSequence, Generator or None

    Returns
    -------
    states : ndarray, shape (n_steps, d)
    observations : ndarray, shape (n_steps, d_y)
    """
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"model must be an instance of a StateSpaceModel, got {model!r}")
    n_steps = _arguments.integer("n_steps", n_steps)
    on_numpy, seed = resolve("numpy", "float64"), fixed_seed(seed)
    check_methods(cast(type, type(model)))
    check_alignment(model, None, n_steps)
    try:
        return _simulate(model, n_steps, seed, on_numpy)
    except ModelError:
        if get_backend().name == "numpy":
            raise
    return _simulate(model, n_steps, seed, get_backend())


def _simulate(
    model: StateSpaceModel, n_steps: int, seed: Seed, backend: Backend
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    states: list[Array] = []
    observations: list[Array] = []

    def law_of(method: str, t: int, *given: Array) -> Law:
        # Not every backend can refuse a model that changes them in place.
        return Law(backend, model, method, t, t, *(backend.xp.asarray(x, copy=True) for x in given))

    with activated(backend), scrutiny():
        moves, noise = (Stream(backend, seed, f"simulated {part}") for part in ("states", "data"))
        model, _ = snapshot(model, backend)
        couples_states = model._defines("observation_given_previous")
        law = Law(backend, model, "initial", 0)
        dim = law.result.dim
        for t in range(n_steps):
            if t > 0:
                law = law_of("transition", t, states[-1]).over_states(dim)
            states.append(law.ppf(moves.uniforms(t, 1, dim)))
            if t > 0 and couples_states:
                law = law_of("observation_given_previous", t, *states[-2:])
            else:
                law = law_of("observation", t, states[-1])
            if observations and law.result.dim != observations[0].shape[1]:
                raise law.error("returned a law of another dimension than at t=0")
            observations.append(law.ppf(noise.uniforms(t, 1, law.result.dim)))
        x, y = (to_numpy(backend.xp.concat(rows)).astype(float) for rows in (states, observations))
    return x, y
