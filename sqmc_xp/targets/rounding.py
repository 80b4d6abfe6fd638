"""Noticing that single precision is too coarse for a model's noise."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc_xp._warnings import warn_user
from sqmc_xp.backends import Backend, activated
from sqmc_xp.errors import SqmcError
from sqmc_xp.qmc._streams import Stream
from sqmc_xp.targets.calls import Law
from sqmc_xp.targets.reversed import ReversedTarget
from sqmc_xp.targets.state_space import StateSpaceTarget
from sqmc_xp.targets.target import Target

_FEWEST_STEPS = 4  # between neighbouring floats, in a deviation; rounding then adds 0.5% variance
_N_DRAWS = 32


class RoundingCheck(NamedTuple):
    """Looks at a model's laws whenever the states are twice as large as at the last look."""

    sizes: NDArray[np.float64] | float = -1.0

    def after(self, fk: Target[Any], t: int, x: NDArray[np.float64]) -> "RoundingCheck":
        """Warn, at most once, if noise is lost at the (d, n) states `x` of step `t`."""
        if fk.backend.itemsize == 8 or ((sizes := np.abs(x).max(axis=1)) <= 2 * self.sizes).all():
            return self
        # The model need not be defined at a state that is taken from another step.
        with suppress(SqmcError):
            for law in _laws(fk.unguided(), t, fk.backend.real(x[None, :, x.shape[1] // 2].copy())):
                if loss := _loss(law):
                    warn_user(str(law.error(loss)), RuntimeWarning)
                    return RoundingCheck(np.inf)
        return RoundingCheck(np.maximum(sizes, self.sizes))


def _laws(fk: Target[Any], t: int, x: Any) -> Iterator[Law]:
    yield fk.prior()
    if isinstance(fk, StateSpaceTarget):
        for seen in range(t, fk.y.first - 1, -1):
            if fk.y.count(seen):
                yield fk.observation(seen, x if seen else None, x)
                break
    if t > 0 and not isinstance(fk, ReversedTarget):  # whose steps are numbered otherwise
        yield fk.transition(t, x)


def _loss(law: Law) -> str | None:
    """Draw from the law in double precision, and describe what single precision would lose."""
    double = Backend(np)
    try:
        with activated(double):
            u = Stream(double, 0, "rounding").uniforms(0, _N_DRAWS, law.result.dim)
            draws = np.asarray(law.result.ppf(u))
            noise, size = (draws - draws[0]).std(axis=0), np.abs(draws).mean(axis=0)
            spacing = np.spacing(size.astype(np.float32))
    except Exception:  # a user's own law may have no ppf, or one that needs the device
        return None
    for j in np.flatnonzero((noise > 1e-14 * size) & (noise < _FEWEST_STEPS * spacing)):
        return (
            f"has noise of about {noise[j]:.2g} in component {j}, around {size[j]:.3g}, where "
            f"float32 has steps of {spacing[j]:.2g}. The noise is lost to rounding. Subtract a "
            "constant from the states and the data, or use dtype='float64'."
        )
    return None
