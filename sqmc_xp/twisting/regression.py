"""Fitting a twist to a pilot's points, backwards in time.

At each step a concave quadratic in the state before and the scores is fitted to the log-potential
plus the next step's look-ahead. Its integral over the scores is this step's look-ahead.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sqmc_xp.twisting.pilot import Host, Points, lookahead
from sqmc_xp.twisting.target import Twist

_NUMBERS_AT_ONCE = 2**20  # in the designs of the steps that are prepared together
_DEPTH = 30  # a potential is cut off so many times farther below its peak than its median is


def n_terms(q: int) -> int:
    """Return how many a quadratic in `q` variables has."""
    return (q + 1) * (q + 2) // 2


class Linearised(NamedTuple):
    """Each step's move, as a linear map of its standardised inputs."""

    centre: Host
    inverse_scale: Host
    inputs: Host
    jacobian: Host
    """(..., d + k, d), for standardised states."""
    is_exact: Any

    @classmethod
    def of(cls, inputs: Host, states: Host, eps: float) -> "Linearised":
        centre, inverse_scale, unit = standardised(inputs, eps)
        outputs = standardised(states, eps)[2]
        whitener = whitening(unit, eps)
        white = whitener.mT @ unit
        # Once more on the residuals, since whitening by a covariance loses half the digits.
        slopes, residuals = 0.0, outputs
        for _ in range(2):
            slopes = slopes + white @ residuals.mT / unit.shape[-1]
            residuals = outputs - slopes.mT @ white
        is_exact = np.abs(residuals).max(axis=(-2, -1)) < max(1e-6, 1e4 * eps)
        return cls(centre, inverse_scale, unit, whitener @ slopes, is_exact)


def standardised(x: Host, eps: float) -> tuple[Host, Host, Host]:
    """Return the centres, the inverse scales and the scaled rows. A constant row becomes zero."""
    centre = x.mean(axis=-1, keepdims=True)
    gaps = x - centre
    scale = np.sqrt(np.vecdot(gaps, gaps) / x.shape[-1])[..., None]
    inverse_scale = np.where(scale > 4 * eps * np.abs(centre), 1 / scale, 0)
    return centre, inverse_scale, gaps * inverse_scale


def whitening(x: Host, eps: float) -> Host:
    """Return ``W`` such that ``W' x`` has unit covariance. Its first columns may be zero."""
    values, vectors = np.linalg.eigh(x @ x.mT / x.shape[-1])
    is_real = values > max(1e-13, 100 * eps**2) * values[..., -1:]
    return np.asarray(vectors * np.where(is_real, values**-0.5, 0)[..., None, :])


def fit(points: Points, is_direct: bool, eps: float, damping: Host) -> Twist:
    """Return the twist that suits the points. `eps` is their precision.

    The scores matter only through the states that they lead to, so at most d of their directions
    enter the quadratic. If it `is_direct`, the same holds of all the inputs together: the move is
    linear, and the potential ignores the state before. A row's `damping` is a precision that
    holds the states near the points, in units of the points' own.
    """
    *leading, d, n = points.states.shape
    twist = Twist(*map(np.array, Twist.none(tuple(leading), d, points.inputs.shape[-2] - d)))
    size = max(_NUMBERS_AT_ONCE // (points.log_ratios[0].size * n_terms(d * (2 - is_direct))), 1)
    for start in reversed(range(0, leading[0], size)):
        inputs, states, logs, _ = (_finite(part[start : start + size]) for part in points)
        logs = _cut_off(points.log_potentials[start : start + size])
        if damping.any():
            logs = logs - damping[..., None] / 2 * (standardised(states, eps)[2] ** 2).sum(axis=-2)
        linear = Linearised.of(inputs, states, eps)
        to_white, white = _variables(linear, d, is_direct, eps)
        pairs = _pairs(white.shape[-2])
        design = np.concatenate(
            [
                np.ones_like(logs)[..., None, :],
                white,
                white[..., pairs.rows, :] * white[..., pairs.columns, :],
            ],
            axis=-2,
        )
        inverse = np.linalg.inv(design @ design.mT + 1e-11 * n * np.eye(design.shape[-2]))
        for k in reversed(range(len(logs))):
            t, values = start + k, logs[k]
            if t + 1 < leading[0]:
                values = _finite(values + lookahead(twist, t + 1, states[k]))
            hessian, gradient = _concave_fit(design[k], inverse[k], white[k], values)
            hessian, gradient = to_white[k] @ hessian @ to_white[k].mT, to_white[k] @ gradient
            _integrate(twist, t, linear.centre[k], hessian, gradient)
    lower = np.linalg.qr(twist.root).R.mT  # all the steps at once
    diagonal = np.linalg.diagonal(lower)
    lower = lower * np.copysign(1, diagonal)[..., None, :]
    return twist._replace(root=lower, log_det=np.log(np.abs(diagonal)).cumsum(axis=-1))


def _finite(x: Host) -> Host:
    """Let a row that has failed go through the algebra with the others. It is judged later."""
    return np.where(np.abs(x) < 1e60, x, 0)


def _cut_off(logs: Host) -> Host:
    """Raise the log-potentials that are far below the others, or they would rule the fit."""
    peak = logs.max(axis=-1, keepdims=True)
    is_live = logs > -np.inf
    lowest = np.where(is_live, logs, np.inf).min(axis=-1, keepdims=True)
    logs = np.where(is_live, logs, lowest)
    floor = peak - _DEPTH * (1 + peak - np.median(logs, axis=-1, keepdims=True))
    return _finite(np.maximum(logs, floor) - peak)


def _variables(linear: Linearised, d: int, is_direct: bool, eps: float) -> tuple[Host, Host]:
    """Return the map from centred inputs to the quadratic's white variables, and their values."""
    basis = linear.jacobian
    if not is_direct:
        noise = basis * (np.arange(basis.shape[-2]) >= d)[:, None]
        size = np.linalg.norm(noise, axis=-2, keepdims=True)
        noise = np.where(size > max(1e-7, 100 * eps), noise / size, 0)
        basis = np.concatenate(
            [np.broadcast_to(np.eye(*noise.shape[-2:]), noise.shape), noise], axis=-1
        )
    basis = basis @ whitening(basis.mT @ linear.inputs, eps)
    basis = basis[..., basis.any(axis=tuple(range(basis.ndim - 1)))]
    return linear.inverse_scale * basis, basis.mT @ linear.inputs


class _Pairs(NamedTuple):
    rows: Any
    columns: Any
    places: Any
    """Of each entry of a matrix among the quadratic's terms."""
    factors: Host


@cache
def _pairs(q: int) -> _Pairs:
    (rows, columns), places = np.triu_indices(q), np.zeros((q, q), int)
    places[rows, columns] = places[columns, rows] = 1 + q + np.arange(len(rows))
    return _Pairs(rows, columns, places, -1 - np.eye(q))


def _concave_fit(design: Host, inverse: Host, white: Host, values: Host) -> tuple[Host, Host]:
    """Return ``H`` and ``g`` of the least-squares fit ``g . w - w' H w / 2``."""
    n, pairs = values.shape[-1], _pairs(white.shape[-2])
    values = values - values[..., :1]
    terms = (inverse @ (design @ values[..., None]))[..., 0]
    sizes, vectors = np.linalg.eigh(terms[..., pairs.places] * pairs.factors)
    hessian = vectors * np.maximum(sizes, 0)[..., None, :] @ vectors.mT
    rest = values + (white * (hessian @ white)).sum(axis=-2) / 2
    return hessian, white @ rest[..., None] / n


def _integrate(twist: Twist, t: int, centre: Host, hessian: Host, gradient: Host) -> None:
    """Fill in step `t` from its quadratic about the `centre`."""
    d = twist.centre.shape[-2]
    sizes, vectors = np.linalg.eigh(_finite(hessian[..., d:, d:]))
    deviations = (1 + np.maximum(sizes, 0)) ** -0.5
    twist.root[t] = root = vectors * deviations[..., None, :] @ vectors.mT
    pull, coupling = root @ (gradient[..., d:, :] - centre[..., d:, :]), root @ hessian[..., d:, :d]
    twist.centre[t], twist.shift[t] = centre[..., :d, :], centre[..., d:, :] + root @ pull
    twist.gain[t] = -root @ coupling
    twist.slope[t] = gradient[..., :d, :] - coupling.mT @ pull
    twist.curvature[t] = hessian[..., :d, :d] - coupling.mT @ coupling
