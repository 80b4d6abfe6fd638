"""A trial of a model on a few particles, which catches mistakes of shape before a run.

A dropped axis can broadcast into a wrong answer without any error. So the model is tried on
a number of particles that matches no other length, and then on the same particles folded
into two axes, where it must give the same values.
"""

import itertools
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from sqmc_xp.backends import Array, to_numpy
from sqmc_xp.errors import ModelError
from sqmc_xp.targets.calls import Law, Recount
from sqmc_xp.targets.hints import SHAPE_RULE, USE_DRAW
from sqmc_xp.targets.state_space import StateSpaceTarget
from sqmc_xp.targets.target import Target


def probe(fk: Target[Any], n_particles: int) -> None:
    """Try the first steps, or all of them if `n_particles` could hide a dropped axis."""
    steps = range(fk.n_steps if could_hide_an_axis(fk, n_particles) else min(fk.n_steps, 2))
    if isinstance(fk, StateSpaceTarget):
        # The observation is not called where y is missing.
        seen = (t for t in range(1, fk.n_steps) if fk.y.count(t) > 0)
        probe_steps(fk, sorted({*steps, *itertools.islice(seen, 1)}))
    else:
        probe_steps(fk, steps)


def could_hide_an_axis(fk: Target[Any], n_particles: int) -> bool:
    """Tell whether a vector over the particles could pass for a state or an observation."""
    return n_particles in _lengths(fk) - {1}


def probe_steps(fk: Target[Any], steps: Iterable[int]) -> None:
    """Raise a `ModelError` unless the model treats each particle alike at these steps."""
    trial = _Trial(fk)
    x, u = trial.sample(fk.prior(), 0)
    if "initial" in fk.simulates:
        trial.agree("simulate_initial", 0, fk.prior().ppf, u)
    for t in steps:
        if (x := trial.step(t, x)) is None:
            break


def probe_reversal(fk: StateSpaceTarget) -> None:
    """Do the same for `reverse_transition`."""
    if fk.n_steps > 1:
        trial = _Trial(fk)
        x_next, u = fk.law("marginal", 1, 1).ppf(trial.uniforms(0)), trial.uniforms(1)
        trial.agree(
            "reverse_transition",
            0,
            lambda a, v: fk.law("reverse_transition", 0, 0, a).ppf(v),
            x_next,
            u,
        )


def _lengths(fk: Target[Any]) -> set[int]:
    return {fk.dim, fk.y.dim} if isinstance(fk, StateSpaceTarget) else {fk.dim}


class _Trial:
    def __init__(self, fk: Target[Any]) -> None:
        lengths = _lengths(fk)
        rows = next(k for k in itertools.count(3) if lengths.isdisjoint((k, k + 2, k * (k + 2))))
        self._fk, self._batch = fk, (rows, rows + 2)
        self._has_seen_data = False

    def uniforms(self, t: int, count: int | None = None) -> Array:
        # So few are drawn on the host, which spares a first SQMC filter compiling a kernel.
        shape = self._batch[0] * self._batch[1], count or self._fk.dim
        return self._fk.backend.real(np.random.default_rng(t).uniform(1e-6, 1 - 1e-6, shape))

    def sample(self, law: Law, t: int) -> tuple[Array, Array]:
        """Return draws, and the uniforms that they took."""
        count = self._fk.uniforms
        return count.sample(law, partial(self.uniforms, t)), self.uniforms(t, count.last)

    def step(self, t: int, x_prev: Array) -> Array | None:
        """Try the methods of step `t`, and return moved particles that have weight, if any."""
        fk = self._fk
        weigher = "observation" if isinstance(fk, StateSpaceTarget) else "log_potential"
        if t == 0:
            x = x_prev
            log_weights = self.agree(weigher, t, lambda x: fk.log_coupling(0, None, x), x)
        else:
            if isinstance(fk, StateSpaceTarget):
                if fk.y.count(t) and not self._has_seen_data:
                    fk.observation(t, x_prev, x_prev)  # names bad data before a proposal trips
                weigher += "_given_previous" if fk.couples_states else ""
            kernel = fk.kernel(t, x_prev)
            x, u = self.sample(kernel, t + 1)
            if original := kernel.replaces:
                self.agree(
                    original.method, t, lambda a, b: fk.transition(t, a).logpdf(b, b.shape[:-1]),
                    x_prev, x,
                )  # fmt: skip
            x = self.agree(kernel.method, t, lambda a, v: fk.kernel(t, a).ppf(v), x_prev, u)
            log_weights = self.agree(weigher, t, lambda a, b: fk.log_coupling(t, a, b), x_prev, x)
            if fk.looks_ahead(t):
                self.agree("log_lookahead", t, lambda a: fk.log_lookahead(t, a), x_prev)
        self._has_seen_data |= isinstance(fk, StateSpaceTarget) and fk.y.count(t) > 0
        if not fk.sorts_by_state:
            self.agree("sort_coordinates", t, lambda a: fk.sort_coordinates(t, a), x)
        # A filter never moves a particle of weight zero, and the model may be undefined there.
        xp = fk.backend.xp
        if not xp.any(is_live := log_weights != -np.inf):
            return None
        return xp.where(is_live[:, None], x, x[int(xp.argmax(log_weights)), :])

    def agree(self, method: str, t: int, function: Callable[..., Array], *inputs: Array) -> Array:
        fk = self._fk
        before = [to_numpy(a).tobytes() for a in inputs]
        flat = function(*inputs)
        if before != [to_numpy(a).tobytes() for a in inputs]:
            raise ModelError(
                f"{type(fk.model).__name__}.{method} at t={t} changes a state, which must not be "
                "changed in place."
            )
        expected, xp = to_numpy(flat), fk.backend.xp
        if method.startswith("simulate"):  # a generator that it seeds itself would repeat its order
            expected, inputs = expected[::-1], tuple(xp.flip(a, axis=0) for a in inputs)
        try:
            folded = function(*(xp.reshape(a, (*self._batch, -1)) for a in inputs))
        except (ModelError, Recount) as error:
            raise ModelError(
                f"{type(fk.model).__name__}.{method} works on states of shape (n, d) but not "
                f"(m, n, d). {SHAPE_RULE} With shape {(*self._batch, fk.dim)}: {error}"
            ) from error
        if (found := to_numpy(folded)).tobytes() == expected.tobytes():
            return flat
        slack = np.finfo(expected.dtype).eps ** 0.4
        size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
        if found.size != expected.size or not np.allclose(
            found.reshape(expected.shape), expected, rtol=0, atol=slack * size, equal_nan=True
        ):
            raise ModelError(
                f"{type(fk.model).__name__}.{method} at t={t} gave other values for the same "
                f"particles in another arrangement. It must treat each particle by itself, and "
                f"draw no random numbers of its own. {USE_DRAW} {SHAPE_RULE}"
            )
        return flat
