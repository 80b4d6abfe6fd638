"""Synthetic data from a model."""

from contextlib import suppress
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sqmc_xp import _arguments
from sqmc_xp.backends import Array, Backend, activated, to_numpy
from sqmc_xp.backends.current import for_one_path
from sqmc_xp.errors import ModelError
from sqmc_xp.models.base import StateSpaceModel
from sqmc_xp.observations.series import Series
from sqmc_xp.qmc._streams import Seed, SeedLike, Stream, fixed_seed
from sqmc_xp.targets.alignment import check_alignment
from sqmc_xp.targets.calls import scrutiny
from sqmc_xp.targets.state_space import StateSpaceTarget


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
    seed = fixed_seed(seed)
    check_alignment(model, None, n_steps)
    *preferred, last = for_one_path()
    for backend in preferred:
        with suppress(ModelError):
            return _simulate(model, n_steps, seed, backend)
    return _simulate(model, n_steps, seed, last)


def _simulate(
    model: StateSpaceModel, n_steps: int, seed: Seed, backend: Backend
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    states: list[Array] = []
    observations: list[Array] = []

    def state(t: int) -> Array:
        # Not every backend can refuse a model that changes it in place.
        return backend.xp.asarray(states[t], copy=True) if t >= 0 else None

    with activated(backend):
        moves, noise = (Stream(backend, seed, f"simulated {part}") for part in ("states", "data"))
        fk = StateSpaceTarget(model, backend, Series(backend, np.empty((0, 1))), "bootstrap")
        if fk.taking_y_prev:
            fk = fk.after(backend.full(fk.observation_dim(), np.nan))
        with scrutiny():
            for t in range(n_steps):
                law = fk.transition(t, state(t - 1)) if t else fk.prior()
                states.append(fk.uniforms.sample(law, partial(moves.uniforms, t, 1)))
                law = fk.any_observation(t, state(t - 1), state(t))
                if observations and law.result.dim != observations[0].shape[1]:
                    raise law.error("returned a law of another dimension than at t=0")
                observations.append(law.ppf(noise.uniforms(t, 1, law.result.dim)))
                fk = fk.after(observations[-1]) if fk.taking_y_prev else fk
        x, y = (to_numpy(backend.xp.concat(rows)).astype(float) for rows in (states, observations))
    return x, y
