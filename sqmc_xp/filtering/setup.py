"""From a user's arguments to the target and the sampler that a filter runs on."""

from dataclasses import dataclass
from typing import Any, TypedDict

from sqmc_xp import _arguments
from sqmc_xp.backends import Backend, activated, get_backend
from sqmc_xp.filtering import samplers
from sqmc_xp.filtering.memory import require_room
from sqmc_xp.filtering.step import Generation, step
from sqmc_xp.models.base import FeynmanKac, StateSpaceModel
from sqmc_xp.observations.labels import Labels
from sqmc_xp.observations.reading import read_observations
from sqmc_xp.observations.series import Series
from sqmc_xp.qmc._sobol import MOST_POINTS
from sqmc_xp.qmc._streams import Seed, SeedLike, fixed_seed
from sqmc_xp.targets.probe import probe
from sqmc_xp.targets.state_space import StateSpaceTarget
from sqmc_xp.targets.target import FeynmanKacTarget, Target


class FilterOptions(TypedDict, total=False):
    """The options of `particle_filter`, for the functions that run a filter of their own."""

    n_particles: int
    method: str
    proposal: str
    points: Any
    resampling: str | None
    ess_threshold: float | None
    history: str
    seed: SeedLike


@dataclass(frozen=True)
class Options:
    """A filter's options, checked, and with their defaults filled in."""

    n_particles: int
    method: str
    proposal: str
    points: Any
    resampling: str | None
    ess_threshold: float | None
    seed: Seed

    @classmethod
    def read(
        cls,
        *,
        n_particles: int = 1024,
        method: str = "sqmc",
        proposal: str = "auto",
        points: Any = None,
        resampling: str | None = None,
        ess_threshold: float | None = None,
        seed: SeedLike = None,
    ) -> "Options":
        """Check the options that `particle_filter` documents."""
        n_particles = _arguments.integer("n_particles", n_particles)
        _arguments.choice("proposal", proposal, ("auto", "bootstrap", "guided", "auxiliary"))
        if _arguments.choice("method", method, ("sqmc", "smc")) == "sqmc":
            for name, value in (("resampling", resampling), ("ess_threshold", ess_threshold)):
                if value is not None:
                    raise ValueError(
                        f"{name} is for method='smc'; SQMC resamples with its points at every step"
                    )
            points = _read_points(points)
        else:
            if points is not None:
                raise ValueError("points is for method='sqmc'; SMC uses independent uniforms")
            resampling = "systematic" if resampling is None else resampling
            _arguments.choice("resampling", resampling, samplers.RESAMPLING_SCHEMES)
            ess_threshold = 0.5 if ess_threshold is None else ess_threshold
            ess_threshold = _arguments.fraction("ess_threshold", ess_threshold)
        seed = fixed_seed(seed)
        return cls(n_particles, method, proposal, points, resampling, ess_threshold, seed)

    @classmethod
    def for_one_pass(cls, options: FilterOptions) -> "Options":
        """Check the options of a filter that keeps no history."""
        given: dict[str, Any] = dict(options)
        if unknown := sorted(given.keys() - FilterOptions.__annotations__.keys()):
            raise TypeError(f"{unknown[0]} is not an option of this function or of particle_filter")
        _arguments.choice(
            "history, which is not kept,", given.pop("history", "auto"), ("auto", "none")
        )
        return cls.read(**given)

    def sampler(self, backend: Backend, dim: int) -> samplers.Sampler:
        """Return the source of uniforms, if there is room for that many particles."""
        n = self.n_particles
        working_set = n * (8 * dim + 16) * backend.itemsize
        require_room(backend, working_set, f"n_particles={n}", "Use fewer particles.")
        _arguments.integer("n_particles", n, most=MOST_POINTS)
        common = (backend, self.seed, n, dim)
        if self.resampling is not None and self.ess_threshold is not None:
            return samplers.MonteCarlo(*common, self.resampling, self.ess_threshold)
        if self.points == "sobol":
            return samplers.ScrambledSobol(*common)
        if self.points == "unscrambled":
            return samplers.UnscrambledSobol(*common)
        return samplers.SciPyEngine(*common, self.points)


@dataclass(frozen=True)
class Filter:
    """A filter that is ready to run, or to run again from any of its clouds."""

    fk: Target[Any]
    sampler: samplers.Sampler
    options: Options
    labels: Labels

    @classmethod
    def prepare(cls, model: object, y: Any, options: Options) -> "Filter":
        """Check the model and the data, and take their snapshots on the current backend."""
        backend = get_backend()
        with activated(backend):
            fk, labels = _target(model, y, options.proposal, backend)
            sampler = options.sampler(backend, fk.dim)
            probe(fk, options.n_particles)
        return cls(fk, sampler, options, labels)

    @property
    def backend(self) -> Backend:
        return self.fk.backend

    def step(self, previous: Generation | None, t: int) -> Generation:
        return step(self.fk, self.sampler, previous, t)


def _read_points(points: Any) -> Any:
    if points is None or isinstance(points, str):
        points = "sobol" if points is None else points
        return _arguments.choice("points", points, ("sobol", "unscrambled"))
    from scipy.stats.qmc import QMCEngine

    if not (isinstance(points, type) and issubclass(points, QMCEngine)):
        raise TypeError(
            "points must be 'sobol', 'unscrambled' or an engine class such as "
            f"scipy.stats.qmc.Halton (the class, not an instance), got {points!r}"
        )
    return points


def _target(model: object, y: Any, proposal: str, backend: Backend) -> tuple[Target[Any], Labels]:
    if isinstance(model, StateSpaceModel):
        if y is None:
            raise TypeError("y is missing: a StateSpaceModel needs its observations")
        values, labels = read_observations(y)
        return StateSpaceTarget(model, backend, Series(backend, values), proposal), labels
    if isinstance(model, FeynmanKac):
        if y is not None:
            raise TypeError("y must be omitted: a FeynmanKac model carries its own data")
        if proposal not in ("auto", "bootstrap"):
            raise ValueError(f"proposal={proposal!r} needs a StateSpaceModel")
        return FeynmanKacTarget(model, backend), Labels()
    if isinstance(model, type):
        raise TypeError(f"model must be an instance, not a class: call {model.__name__}(...)")
    raise TypeError(
        f"model must derive from sx.StateSpaceModel or sx.FeynmanKac, got {type(model).__name__}"
    )
