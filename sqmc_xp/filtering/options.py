"""A filter's options and their defaults."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypedDict

from sqmc_xp import _arguments
from sqmc_xp.backends import Backend
from sqmc_xp.filtering import samplers
from sqmc_xp.filtering.memory import require_room
from sqmc_xp.qmc._sobol import MOST_POINTS
from sqmc_xp.qmc._streams import Seed, SeedLike, fixed_seed


class MethodOptions(TypedDict, total=False):
    """The options of `particle_filter` that choose its algorithm."""

    method: str
    proposal: str
    points: Any
    resampling: str | None
    ess_threshold: float | None


class FilterOptions(MethodOptions, total=False):
    """All of its options, for the functions that run a filter of their own."""

    n_particles: int
    history: str
    seed: SeedLike


@dataclass(frozen=True)
class Options:
    """What `particle_filter` documents. Public signatures take their defaults from here."""

    seed: Seed
    n_particles: int = 1024
    method: str = "sqmc"
    proposal: str = "auto"
    points: Any = None
    resampling: str | None = None
    ess_threshold: float | None = None

    @classmethod
    def read(cls, *, seed: SeedLike = None, **given: Any) -> "Options":
        """Check a user's options, and fill in those whose default follows from the method."""
        options = cls(fixed_seed(seed), **given)
        n_particles = _arguments.integer("n_particles", options.n_particles)
        points, resampling, threshold = options.points, options.resampling, options.ess_threshold
        proposals = ("auto", "bootstrap", "guided", "auxiliary")
        _arguments.choice("proposal", options.proposal, proposals)
        if _arguments.choice("method", options.method, ("sqmc", "smc")) == "sqmc":
            if resampling is not None:
                raise ValueError("resampling is for method='smc'; SQMC resamples with its points")
            points = _read_points(points)
            # Unscrambled, a particle that kept its rank would make the same move at every step.
            threshold = 1.0 if threshold is None and points == "unscrambled" else threshold
        else:
            if points is not None:
                raise ValueError("points is for method='sqmc'; SMC uses independent uniforms")
            resampling = "systematic" if resampling is None else resampling
            _arguments.choice("resampling", resampling, samplers.RESAMPLING_SCHEMES)
            threshold = 0.5 if threshold is None else threshold
        if threshold is not None:
            threshold = _arguments.fraction("ess_threshold", threshold)
        return replace(
            options,
            n_particles=n_particles,
            points=points,
            resampling=resampling,
            ess_threshold=threshold,
        )

    @classmethod
    def for_one_pass(cls, options: Mapping[str, object]) -> "Options":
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
        common = (backend, self.seed, n, dim, self.ess_threshold)
        if self.resampling is not None:
            return samplers.MonteCarlo(*common, self.resampling)
        if self.points == "sobol":
            return samplers.ScrambledSobol(*common)
        if self.points == "unscrambled":
            return samplers.UnscrambledSobol(*common)
        return samplers.SciPyEngine(*common, self.points)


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
