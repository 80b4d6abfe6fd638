"""Filtering one observation at a time."""

import os
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Self, cast

import numpy as np
from numpy.typing import NDArray

from sqmc_xp._warnings import warn_user
from sqmc_xp.backends import Array, activated, get_backend, read_only, to_numpy
from sqmc_xp.errors import DataError, ModelError
from sqmc_xp.filtering import saving
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.options import Options
from sqmc_xp.filtering.passes import moments, run_pass
from sqmc_xp.filtering.reporting import warn_if_degenerate
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.step import Generation
from sqmc_xp.filtering.watch import Watch
from sqmc_xp.models.base import StateSpaceModel
from sqmc_xp.observations.labels import Labels
from sqmc_xp.observations.reading import read_observation
from sqmc_xp.observations.series import Series
from sqmc_xp.qmc._streams import Seed, SeedLike
from sqmc_xp.targets.alignment import check_alignment
from sqmc_xp.targets.probe import could_hide_an_axis, probe_steps
from sqmc_xp.targets.state_space import StateSpaceTarget


@dataclass(frozen=True, eq=False)
class Estimate:
    """What an `OnlineFilter` knows after the observation of step `t`.

    `mean` and `var` have shape (d,), and `log_likelihood` is of all the data so far.
    """

    t: int
    mean: NDArray[np.float64]
    var: NDArray[np.float64]
    ess: float
    log_likelihood: float


class OnlineFilter:
    """A particle filter that is fed one observation at a time, in constant memory.

    The arguments are those of `particle_filter`, whose results it equals bit for bit.

    Attributes
    ----------
    backend : Backend
        The one that was current when the filter was made or loaded.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_particles: int = Options.n_particles,
        method: str = Options.method,
        proposal: str = Options.proposal,
        points: Any = None,
        resampling: str | None = None,
        ess_threshold: float | None = None,
        seed: SeedLike = None,
    ) -> None:
        self._options = Options.read(
            n_particles=n_particles,
            method=method,
            proposal=proposal,
            points=points,
            resampling=resampling,
            ess_threshold=ess_threshold,
            seed=seed,
        )
        self.backend = backend = get_backend()
        self._fk = self._target(model)
        with activated(backend):
            self._sampler = self._options.sampler(backend, self._fk.dim)
        self._state = saving.Progress(0, None, Fraction(0), 0)
        self._is_probed = False
        self._watch: Watch | None = None

    def __repr__(self) -> str:
        return (
            f"OnlineFilter(n_steps={self.n_steps}, N={self._sampler.n}, "
            f"log_likelihood={self.log_likelihood:.6g}, backend={self.backend.name!r})"
        )

    def update(self, y_t: Any, *, model: StateSpaceModel | None = None) -> Estimate:
        """Take in the next observation. If that fails, the filter stays as it was.

        Parameters
        ----------
        y_t : float or array_like, shape (d_y,)
            NaN or None means missing.
        model : StateSpaceModel, optional
            The model from this step on, as for a control or a time step that is known only now.

        Returns
        -------
        Estimate
        """
        t, cloud, log_likelihood, width, families, _ = self._state
        row, fk = read_observation(y_t, t), self._fk if model is None else self._target(model)
        if fk.dim != self._fk.dim:
            raise ModelError(
                f"the filter holds states of length {self._fk.dim}, but the new "
                f"{type(model).__name__} has length {fk.dim}"
            )
        has_data = not np.isnan(row).all()
        if fk.taking_y_prev and not has_data:  # a gap may be a single NaN
            with activated(self.backend):
                row = np.full((1, width or fk.observation_dim()), np.nan)
        filter = self._filter_on(row, fk)
        is_probed = self._is_probed and type(fk.model) is type(self._fk.model)
        if not is_probed or could_hide_an_axis(filter.fk, self._sampler.n):
            with activated(self.backend):
                probe_steps(filter.fk, [t])
        previous = None if cloud is None else Generation(cloud)
        watch = self._watch.resumed(filter) if self._watch else Watch(filter, families=families)
        generation, tables = run_pass(
            self.backend, watch.step, previous, range(t, t + 1), watch=watch
        )
        warn_if_degenerate(tables, self._sampler.n, watch.collapses, first=t)
        log_likelihood += Fraction(tables[0][0, 0])  # exact, so it rounds as the batch sum does
        width = row.shape[1] if has_data else width
        self._state = saving.Progress(
            t + 1,
            generation.cloud,
            log_likelihood,
            width,
            watch.families,
            row[0] if has_data else np.nan,
        )
        self._watch = watch
        self._fk = cast(StateSpaceTarget, filter.fk)  # keeps what it has learnt of the model
        self._is_probed = is_probed or (t > 0 and has_data)
        return self._estimate(tables[0][0])

    @property
    def n_steps(self) -> int:
        """How many observations have been taken in."""
        return self._state.n_steps

    @property
    def seed(self) -> Seed:
        """The seed that gives these results again."""
        return self._options.seed

    @property
    def log_likelihood(self) -> float:
        """The estimate for all the data so far."""
        return float(self._state.log_likelihood)

    @property
    def mean(self) -> NDArray[np.float64]:
        """The latest state's mean, shape (d,)."""
        return self._estimate(self._cloud.summary).mean

    @property
    def var(self) -> NDArray[np.float64]:
        """The latest state's variances, shape (d,)."""
        return self._estimate(self._cloud.summary).var

    @property
    def ess(self) -> float:
        """The latest effective sample size."""
        return self._estimate(self._cloud.summary).ess

    @property
    def particles(self) -> Array:
        """The latest particles, shape (N, d), on the backend."""
        with activated(self.backend):
            return self.backend.xp.asarray(self._cloud.particles, copy=True)

    @property
    def weights(self) -> Array:
        """Their normalised weights, shape (N,), on the backend."""
        with activated(self.backend):
            return self._cloud.weights

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filter, without its model, to an ``.npz`` file at exactly this path.

        The file is replaced in one step, so a crash leaves the old one whole.
        """
        saving.save(path, self._options, self._state)

    @classmethod
    def load(cls, path: str | os.PathLike[str], model: StateSpaceModel) -> Self:
        """Carry on from a saved filter, on the current backend.

        On the backend and dtype that saved it, the results are the same bit for bit.

        Raises
        ------
        DataError
            If the file is damaged, is not a saved filter, or comes from a later version.
        """
        with activated(backend := get_backend()):
            options, state = saving.load(path, backend)
        filter = cls(model, **vars(options))
        if state.cloud is not None and state.cloud.particles.shape[1] != filter._fk.dim:
            raise ModelError(
                f"{os.fspath(path)} holds states of length {state.cloud.particles.shape[1]}, but "
                f"{type(model).__name__} has length {filter._fk.dim}. Pass the model it ran on."
            )
        filter._state = state
        return filter

    @property
    def _cloud(self) -> Cloud:
        if self._state.cloud is None:
            raise ValueError("the filter has seen no observation yet: call update first")
        return self._state.cloud

    def _target(self, model: StateSpaceModel) -> StateSpaceTarget:
        if not isinstance(model, StateSpaceModel):
            raise TypeError(f"model must be an instance of a StateSpaceModel, got {model!r}")
        check_alignment(model, None, 0)
        with activated(self.backend):
            no_data = Series(self.backend, np.empty((0, 1)))
            return StateSpaceTarget(model, self.backend, no_data, self._options.proposal)

    def _filter_on(self, rows: NDArray[np.float64], fk: StateSpaceTarget) -> Filter:
        """Return the filter for the steps that come next, with these observations."""
        if fk.taking_y_prev and self._state.observation_dim not in (0, rows.shape[1]):
            raise DataError(
                f"y_t has {rows.shape[1]} number(s), but those before had "
                f"{self._state.observation_dim}, and the model takes them as y_prev"
            )
        if (y_prev := self._state.y_prev) is None and fk.taking_y_prev:
            warn_user("the saved filter does not hold its last observation, so y_prev is NaN")
        fk = fk.with_data(
            Series(self.backend, rows, self.n_steps, np.nan if y_prev is None else y_prev)
        )
        return Filter(fk, self._sampler, self._options, Labels(first=self.n_steps))

    def _estimate(self, summary: Array) -> Estimate:
        values = read_only(to_numpy(summary).astype(float))
        mean, var = moments(values)
        return Estimate(self.n_steps - 1, mean, var, float(values[1]), self.log_likelihood)


def continuation_of(online: OnlineFilter, n_steps: int) -> tuple[Filter, Cloud]:
    """Return a filter for which the next `n_steps` observations are missing, and its start."""
    if not (width := online._state.observation_dim):
        raise ValueError("run has observed nothing yet: call update first")
    filter = online._filter_on(np.full((n_steps, width), np.nan), online._fk)
    labels = replace(filter.labels, names=filter.fk.state_names())
    return replace(filter, labels=labels), online._cloud
