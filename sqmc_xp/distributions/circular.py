"""Laws of angles, in radians."""

import math
from typing import Any, ClassVar

import numpy as np

from sqmc_xp.backends import Array, Backend, array_namespace
from sqmc_xp.distributions.componentwise import Componentwise, clamp
from sqmc_xp.distributions.parameters import FINITE, NON_NEGATIVE, Range

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_DEPTH = 32.0  # a tail is integrated until its log-density has fallen by this much
_NEWTON_STEPS = 5


def principal(angle: Array) -> Array:
    """Return the same angle between -pi and pi."""
    return angle - math.tau * array_namespace(angle).round(angle / math.tau)


class VonMises(Componentwise):
    """Angles from -pi to pi, whose density is proportional to ``exp(concentration cos(x - loc))``.

    `logpdf` takes any angle. A large `concentration` is about one over the variance, and zero
    gives the uniform law. The mean of angles is the direction of ``E[exp(i x)]``, not ``E[x]``.
    """

    _is_restricted = True
    _ranges: ClassVar[dict[str, Range]] = {"loc": FINITE, "concentration": NON_NEGATIVE}

    def __init__(self, loc: Any, concentration: Any) -> None:
        self._set_parameters(loc, concentration)

    def _logpdf(self, backend: Backend, x: Array, loc: Array, kappa: Array) -> Array:
        return -_fall(x - loc, kappa) - backend.xp.log(_total(backend, kappa))

    def _cdf(self, backend: Backend, x: Array, loc: Array, kappa: Array) -> Array:
        x, loc = clamp(backend, x, -math.pi, math.pi), principal(loc)
        passed = _winding(backend, x - loc, kappa) - _winding(backend, -math.pi - loc, kappa)
        return clamp(backend, passed, 0.0, 1.0)

    def _ppf(self, backend: Backend, u: Array, loc: Array, kappa: Array) -> Array:
        xp, loc = backend.xp, principal(loc)
        level = u + _winding(backend, -math.pi - loc, kappa)
        turns = xp.floor(level)
        level = level - turns
        least = float(xp.finfo(u.dtype).eps) / 4
        gap = _gap_of_tail(backend, clamp(backend, xp.minimum(level, 1 - level), least, 0.5), kappa)
        return clamp(
            backend, loc + math.tau * turns + xp.copysign(gap, level - 0.5), -math.pi, math.pi
        )

    def _as_drawn(self, x: Array) -> Array:
        return principal(x)

    def _mode(self, backend: Backend, loc: Array, kappa: Array) -> Array:
        return loc


def _fall(gap: Array, kappa: Array) -> Array:
    """Return by how much the log-density is below its peak, with all its digits."""
    return 2 * kappa * array_namespace(gap).sin(gap / 2) ** 2


def _total(backend: Backend, kappa: Array) -> Array:
    """Return the mass of the whole circle over the peak's density. CuPy's `i0e` would overflow."""
    return 2 * _tail_over_density(backend, 0 * kappa, kappa)


def _tail_over_density(backend: Backend, gap: Array, kappa: Array) -> Array:
    """Return the mass from `gap` to pi over the density at `gap`, by Gauss-Legendre quadrature."""
    xp, kappa = backend.xp, kappa + 1e-30
    reach = clamp(backend, xp.sin(gap / 2) ** 2 + _DEPTH / (2 * kappa), 0.0, 1.0)
    half = (2 * xp.asin(xp.sqrt(reach)) - gap) / 2
    beyond = half[..., None] * backend.real(_NODES + 1)
    falls = 2 * kappa[..., None] * xp.sin(beyond / 2) * xp.sin(gap[..., None] + beyond / 2)
    return half * xp.sum(xp.exp(-falls) * backend.real(_WEIGHTS), axis=-1)


def _winding(backend: Backend, angle: Array, kappa: Array) -> Array:
    """Return the CDF of the law about zero, which goes up by one with each whole turn."""
    xp, inside = backend.xp, principal(angle)
    gap = clamp(backend, xp.abs(inside), 0.0, math.pi)
    tail = _tail_over_density(backend, gap, kappa) * xp.exp(-_fall(gap, kappa))
    tail = tail / _total(backend, kappa)
    return xp.round(angle / math.tau) + xp.where(inside > 0, 1 - tail, tail)


def _gap_of_tail(backend: Backend, tail: Array, kappa: Array) -> Array:
    """Return the angle from the mode beyond which one side has the mass `tail`."""
    xp, wanted = backend.xp, backend.xp.log(tail * _total(backend, kappa))
    # 2 sin(gap / 2) is nearly normal, and no tail lies farther out than the uniform law's.
    z = -backend.kernels.gaussian_ppf(tail, backend.real(np.zeros(1)), None, None)
    gap = 2 * xp.asin(clamp(backend, z / (2 * xp.sqrt(kappa) + 1e-30), 0.0, 1.0))
    gap = xp.minimum(gap, math.pi * (1 - 2 * tail))
    farthest = math.pi * (1 - 4 * float(xp.finfo(tail.dtype).eps))
    for _ in range(_NEWTON_STEPS):
        # In the log of the angle that is left, as the log of the tail is linear in that near pi.
        gap = clamp(backend, gap, 0.0, farthest)
        left, ratio = math.pi - gap, _tail_over_density(backend, gap, kappa)
        step = (wanted - xp.log(ratio) + _fall(gap, kappa)) * ratio / left
        gap = gap - left * xp.expm1(step)
    return clamp(backend, gap, 0.0, math.pi)
