"""Filtering and smoothing in state-space models by sequential quasi-Monte Carlo."""

from sqmc_xp import datasets, distributions, models, qmc
from sqmc_xp.backends import (
    Backend,
    array_namespace,
    asarray,
    available_backends,
    get_backend,
    register_backend,
    set_backend,
    to_numpy,
    use_backend,
)
from sqmc_xp.errors import (
    BackendUnavailableError,
    DataError,
    DegeneracyWarning,
    DegenerateWeightsError,
    ModelError,
    SqmcError,
)
from sqmc_xp.filtering.batch import particle_filter
from sqmc_xp.filtering.forecasting import forecast
from sqmc_xp.filtering.online import OnlineFilter
from sqmc_xp.models.base import FeynmanKac, StateSpaceModel
from sqmc_xp.models.kalman import kalman_smoother
from sqmc_xp.models.simulation import simulate
from sqmc_xp.smoothing.marginal import smooth_marginals
from sqmc_xp.smoothing.paths import sample_paths

__version__ = "0.1.0"

__all__ = [
    "Backend",
    "BackendUnavailableError",
    "DataError",
    "DegeneracyWarning",
    "DegenerateWeightsError",
    "FeynmanKac",
    "ModelError",
    "OnlineFilter",
    "SqmcError",
    "StateSpaceModel",
    "array_namespace",
    "asarray",
    "available_backends",
    "datasets",
    "distributions",
    "forecast",
    "get_backend",
    "kalman_smoother",
    "models",
    "particle_filter",
    "qmc",
    "register_backend",
    "sample_paths",
    "set_backend",
    "simulate",
    "smooth_marginals",
    "to_numpy",
    "use_backend",
]
