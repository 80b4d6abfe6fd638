"""Maximum likelihood."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np

from sqmc_xp.backends import Backend, get_backend
from sqmc_xp.filtering.options import FilterOptions, Options
from sqmc_xp.filtering.reporting import collected_warnings, progress_bar
from sqmc_xp.inference.likelihood import Likelihood, Survey
from sqmc_xp.inference.parallel import run_all
from sqmc_xp.inference.parameters import Space, Vector
from sqmc_xp.inference.surface import Summit, climb
from sqmc_xp.models.fields import numbers
from sqmc_xp.qmc._streams import Seed, Stream

_PRECISION = 0.04  # the Monte Carlo error that is aimed for, in standard errors
_MOST_NOISE = 1.0  # in the log-likelihood; beyond it, its bias can move the maximum
_NEAR_A_BOUND = 2.0  # a standard error, on the log scale of the distance to the bound
_AGAINST_A_BOUND = 7.0  # on that scale, nearer than at the start: about a thousand times


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """A maximum likelihood estimate. Print it for a table.

    Attributes
    ----------
    params : dict
        The estimates, shaped as in `start`.
    std_errors : dict
        From the observed information. They are infinite if no maximum was found.
    mc_errors : dict
        The standard deviation of each estimate over seeds.
    log_likelihood : float
    converged : bool
    message : str
        Why the search ended.
    n_evaluations : int
        How many filters were run.
    backend, seed
        What it was made with.
    """

    params: dict[str, Any]
    std_errors: dict[str, Any]
    mc_errors: dict[str, Any]
    log_likelihood: float
    converged: bool
    message: str
    n_evaluations: int
    backend: Backend
    seed: Seed
    _space: Space

    def __repr__(self) -> str:
        outcome = f"log_likelihood={self.log_likelihood:.6g}, converged={self.converged}"
        return f"Fit({self.params}, {outcome})"

    def __str__(self) -> str:
        columns = map(self._space.flatten, (self.params, self.std_errors, self.mc_errors))
        width = max(map(len, self._space.labels))
        lines = [f"{'':{width}}{'estimate':>12}{'std error':>12}{'MC error':>12}"]
        for label, value, error, mc_error in zip(self._space.labels, *columns, strict=True):
            lines.append(f"{label:{width}}{value:12.5g}{error:12.3g}{mc_error:12.2g}")
        return "\n".join([*lines, f"Log-likelihood {self.log_likelihood:.3f}. {self.message}"])


def fit(
    build: Callable[..., Any],
    y: Any,
    start: Mapping[str, Any],
    *,
    bounds: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Unpack[FilterOptions],
) -> Fit:
    """Find a local maximum of the likelihood, with standard errors.

    Quadratics are fitted to the filter's noisy log-likelihood, so the model needs no
    derivatives and no transition density. With p numbers to estimate, each of about ten to
    twenty rounds runs some ``p**2 + p + 7`` filters.

    Parameters
    ----------
    build : callable
        ``build(**params)`` returns a model. A dataclass model is its own builder.
    y : array_like
        As in `particle_filter`; None for a `FeynmanKac`.
    start : dict
        A number or an array for each parameter.
    bounds : dict, optional
        ``(low, high)`` for some of the parameters. Either may be infinite, or an array.
    n_jobs : int, optional
        As in `replicate`.
    progress, **options
        As in `particle_filter`, notably `n_particles` and `seed`.

    Returns
    -------
    Fit
        If it has not `converged`, there is also a warning.
    """
    space, z = _read_start(start, bounds or {})
    likelihood = Likelihood.of(build, y, space, Options.for_one_pass(options))
    backend, seed = get_backend(), likelihood.options.seed
    survey = Survey(Stream(backend, seed, "fit"), n_jobs)
    with collected_warnings():
        likelihood.strictly(z, 0)  # a fault at the start is the user's to see
    with progress_bar(None, progress, "fitting") as tick:

        def f(points: Vector) -> Vector:
            tick(len(points))
            return survey(likelihood, points)

        scales = np.where(space.is_bounded, 0.3, 0.1 * np.where(z == 0, 1, np.abs(z)))
        summit = climb(f, z, scales, _PRECISION)
    final = Stream(backend, seed, "fitted")
    at_top = run_all(
        [partial(likelihood.strictly, summit.centre, final.child_seed(k)) for k in range(4)], n_jobs
    )
    slopes, deviations = (
        np.exp(space.log_slopes(summit.centre)),
        np.linalg.norm(summit.axes, axis=1),
    )
    if trouble := _trouble(summit, space, z, deviations / scales, deviations):
        warnings.warn(f"fit has not converged. {trouble}", RuntimeWarning, stacklevel=2)
    unknown = np.full(len(z), np.inf)
    return Fit(
        params=space.named(space.values(summit.centre)),
        std_errors=space.named(slopes * deviations if summit.is_maximum else unknown),
        mc_errors=space.named(
            slopes * np.sqrt(np.diag(summit.monte_carlo_cov)) if summit.is_maximum else unknown
        ),
        log_likelihood=float(np.mean(at_top)),
        converged=trouble is None,
        message=trouble or "Converged.",
        n_evaluations=survey.count + len(at_top) + 1,
        backend=backend,
        seed=seed,
        _space=space,
    )


def _read_start(start: Mapping[str, Any], bounds: Mapping[str, Any]) -> tuple[Space, Vector]:
    if not isinstance(start, Mapping) or not start:
        raise TypeError(f"start must be a dict from names to values, got {start!r}")
    if not isinstance(bounds, Mapping) or bounds.keys() - start.keys():
        raise ValueError(f"bounds must be a dict with keys from {list(start)}, got {bounds!r}")
    arrays = {name: numbers(f"start of {name}", value) for name, value in start.items()}
    space = Space({name: array.shape for name, array in arrays.items()}, bounds)
    values = space.flatten(arrays)
    if not (inside := space.contains(values)).all():
        raise ValueError(
            f"start of {space.labels[inside.argmin()]} must be strictly within its bounds"
        )
    return space, space.unbounded(values)


def _trouble(
    summit: Summit, space: Space, start: Vector, growth: Vector, deviations: Vector
) -> str | None:
    """Say why the result cannot be taken for a maximum with sound standard errors."""
    if summit.noise > _MOST_NOISE:
        return (
            f"The log-likelihood has a noise of {summit.noise:.2g}. "
            "Raise n_particles, or start nearer."
        )
    # A search can also end against a bound, where rounding leaves it no deviation to measure.
    approach = space.log_slopes(start) - space.log_slopes(summit.centre)
    is_against = (approach > _AGAINST_A_BOUND) & (not summit.is_maximum)
    if (loose := space.is_bounded & ((deviations > _NEAR_A_BOUND) | is_against)).any():
        names = ", ".join(np.array(space.labels)[loose])
        return (
            f"The likelihood hardly falls from {names} to a bound, so a standard error has no "
            "meaning there. Fix such a parameter, or use pmmh."
        )
    if not summit.is_maximum:
        return (
            f"No maximum was found; the likelihood is flattest in {space.labels[growth.argmax()]}. "
            "Check that the data determine each parameter, and give bounds or another start."
        )
    return None
