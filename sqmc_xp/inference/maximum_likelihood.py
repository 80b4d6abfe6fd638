"""Maximum likelihood."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from sqmc_xp import _arguments
from sqmc_xp._warnings import warn_user
from sqmc_xp.backends import Backend, get_backend
from sqmc_xp.filtering.options import FilterOptions, Options
from sqmc_xp.filtering.reporting import collected_warnings, progress_bar
from sqmc_xp.inference.kept import Kept
from sqmc_xp.inference.likelihood import Evaluator, Likelihood
from sqmc_xp.inference.parameters import Space, Vector, read_point
from sqmc_xp.inference.polishing import FINE, ROUGH, THRIFTY, polish
from sqmc_xp.inference.profiles import Profile, profile, tamed
from sqmc_xp.inference.ridges import diagnosed
from sqmc_xp.inference.search import MOST_FOR_A_FIT, explore, highest
from sqmc_xp.inference.surface import Summit, log_mean
from sqmc_xp.inference.tuning import FEWEST_PARTICLES, MANY_PARTICLES, Tuner
from sqmc_xp.models.fields import numbers
from sqmc_xp.qmc._streams import Seed, Stream
from sqmc_xp.twisting.choice import read_twist

_VARIANCE = 0.1  # of the log-likelihood at the top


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
    _summit: Summit
    _likelihood: Kept
    _tuning: tuple[bool | str, int | None]

    def profile(self, name: str, level: float = 0.95, *, progress: bool | None = None) -> Profile:
        """Maximise over the other parameters, for a range of values of one.

        Its interval serves where a standard error misleads, as near a bound or on a ridge. It warns
        if the likelihood is too noisy to place an end, and can miss a second, distant maximum.

        Parameters
        ----------
        name : str
            As in the printed table, such as ``"phi"`` or ``"offset[2]"``.
        level : float
            Of the confidence interval.
        progress : bool, optional
        """
        j = self._space.labels.index(_arguments.choice("name", name, self._space.labels))
        if not 0 < _arguments.fraction("level", level) < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, got {level!r}")
        with self._likelihood.opened() as likelihood:
            evaluator = Evaluator(likelihood, Stream(self.backend, self.seed, f"profile {j}"))
            with progress_bar(None, progress, "profiling") as evaluator.tick:
                return profile(Tuner(evaluator, *self._tuning), self._summit, j, level)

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
    twist: bool | str = "auto",
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Unpack[FilterOptions],
) -> Fit:
    """Find the maximum of the likelihood, with standard errors.

    It looks widely around `start`, and then fits quadratics to the filter's noisy log-likelihood,
    so the model needs no derivatives and no transition density. With p numbers to estimate, each
    of about ten rounds is a batch of some ``p**2 + p + 14`` small filters. Ctrl-C returns the best
    point so far.

    Parameters
    ----------
    build : callable
        ``build(**params)`` returns a model. A dataclass model is its own builder.
    y : array_like or Panel
        As in `particle_filter`; None for a `FeynmanKac`.
    start : dict
        A number or an array for each parameter.
    bounds : dict, optional
        ``(low, high)`` for some of the parameters. Either may be infinite, or an array.
    twist : {"auto", True, False}
        "auto" learns a twist where that is cheaper than more particles, and can be trusted.
    n_jobs : int, optional
        As in `replicate`.
    progress, **options
        As in `particle_filter`, notably `seed`. Without `n_particles`, it takes as many as
        the measured noise calls for, up to 8,192.

    Returns
    -------
    Fit
        If it has not `converged`, there is also a warning.
    """
    space, z = _read_start(start, bounds or {})
    twist, most = read_twist(twist), None if "n_particles" in options else MOST_FOR_A_FIT
    settings = Options.for_one_pass({"n_particles": FEWEST_PARTICLES, **options})
    likelihood, backend = Likelihood.of(build, y, space, settings, n_jobs), get_backend()
    evaluator = Evaluator(likelihood, Stream(backend, settings.seed, "fit"))
    scales = np.where(space.is_bounded, 0.3, 0.1 * np.where(z == 0, 1, np.abs(z)))
    stages = list[tuple[Summit, str | None]]()
    with progress_bar(None, progress, "fitting") as evaluator.tick:
        try:
            for stage in _stages(Tuner(evaluator, twist, most), z, scales):
                stages.append(stage)
        except KeyboardInterrupt:
            if evaluator.best is None:
                raise
            reached = stages[-1][0] if stages else _best_point(evaluator, scales)
            stages.append((reached, "It was interrupted, and this is the best point so far."))
    summit, trouble = stages[-1]
    if trouble:
        warn_user(f"fit has not converged. {trouble}", RuntimeWarning)
    errors, slopes = np.full((2, len(z)), np.inf), np.exp(space.log_slopes(summit.centre))
    if summit.monte_carlo_cov is not None:
        covs = summit.axes @ summit.axes.T, summit.monte_carlo_cov
        errors = slopes * np.sqrt([np.diag(cov) for cov in covs])
    return Fit(
        params=likelihood.named(summit.centre),
        std_errors=space.named(errors[0]),
        mc_errors=space.named(errors[1]),
        log_likelihood=float(summit.height),
        converged=trouble is None,
        message=trouble or "Converged.",
        n_evaluations=evaluator.count,
        backend=backend,
        seed=settings.seed,
        _space=space,
        _summit=summit,
        _tuning=(twist, most),
        _likelihood=Kept(evaluator.likelihood, summit.centre),
    )


def _stages(tune: Tuner, start: Vector, scales: Vector) -> Iterator[tuple[Summit, str | None]]:
    """Yield ever better summits, with any trouble. Only a true maximum is made precise."""
    f = tune.evaluator

    def quieten(summit: Summit) -> float:
        tune(summit.centre, tamed(f.likelihood.space, summit), _VARIANCE, summit.noise**2)
        return float(min(tune.variance, 1e4) ** 0.5)

    summit = highest(f, explore(tune, start, scales), tune)
    if summit.is_maximum:
        yield summit, None
        rough = polish(f, quieten, summit, ROUGH)
        unconfirmed = summit._replace(noise=tune.variance**0.5, may_be_a_ridge=True)
        summit = rough if rough.is_maximum else unconfirmed
        yield summit, None
    summit, trouble = diagnosed(f, summit, start, scales)
    if not trouble:
        is_dear = tune.most_particles and f.likelihood.options.n_particles >= MANY_PARTICLES
        fine = polish(f, quieten, summit, THRIFTY if is_dear else FINE)
        is_new_hint = fine.may_be_a_ridge and not summit.may_be_a_ridge
        summit, trouble = diagnosed(f, fine._replace(may_be_a_ridge=is_new_hint), start, scales)
    if trouble:  # its last step was never evaluated
        height = log_mean(f(np.tile(summit.centre, (8, 1))))
        summit = summit._replace(height=height) if height > -math.inf else _best_point(f, scales)
    yield summit, trouble
    # A twist mends a plain filter's collapse, but not noise that is lost to rounding.
    n = max(f.likelihood.options.n_particles, MANY_PARTICLES * bool(tune.most_particles))
    with collected_warnings() if f.likelihood.is_twisted else nullcontext():
        f.likelihood.with_particles(n).check(summit.centre)
    f.likelihood.check_twists(summit.centre)


def _best_point(f: Evaluator, scales: Vector) -> Summit:
    assert f.best is not None
    return Summit(f.best[1], np.diag(scales), f.best[0], math.inf)


def _read_start(start: Mapping[str, Any], bounds: Mapping[str, Any]) -> tuple[Space, Vector]:
    if not isinstance(start, Mapping) or not start:
        raise TypeError(f"start must be a dict from names to values, got {start!r}")
    if not isinstance(bounds, Mapping) or bounds.keys() - start.keys():
        raise ValueError(f"bounds must be a dict with keys from {list(start)}, got {bounds!r}")
    shapes = {name: numbers(f"start of {name}", value).shape for name, value in start.items()}
    return (space := Space(shapes, bounds)), read_point(space, start, "its bounds")
