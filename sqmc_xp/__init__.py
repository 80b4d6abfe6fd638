"""Filtering and smoothing in state-space models by sequential quasi-Monte Carlo."""

from sqmc_xp import datasets, distributions, models, plot, qmc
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
from sqmc_xp.filtering.predictions import predictions
from sqmc_xp.inference.gibbs import particle_gibbs
from sqmc_xp.inference.log_likelihoods import log_likelihood, log_likelihoods
from sqmc_xp.inference.maximum_likelihood import fit
from sqmc_xp.inference.pmmh.driver import pmmh
from sqmc_xp.inference.replicates import replicate
from sqmc_xp.inference.smc2.driver import smc2
from sqmc_xp.models.base import FeynmanKac, StateSpaceModel
from sqmc_xp.models.kalman import kalman_smoother
from sqmc_xp.observations.panel import Panel
from sqmc_xp.smoothing.additive import smooth_additive
from sqmc_xp.smoothing.automatic import smooth
from sqmc_xp.smoothing.fixed_lag import smooth_fixed_lag
from sqmc_xp.smoothing.forward import smooth_forward
from sqmc_xp.smoothing.marginal import smooth_marginals
from sqmc_xp.smoothing.sampling.driver import sample_paths
from sqmc_xp.smoothing.two_filter import smooth_two_filter
from sqmc_xp.targets.simulation import simulate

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
    "Panel",
    "SqmcError",
    "StateSpaceModel",
    "array_namespace",
    "asarray",
    "available_backends",
    "datasets",
    "distributions",
    "fit",
    "forecast",
    "get_backend",
    "kalman_smoother",
    "log_likelihood",
    "log_likelihoods",
    "models",
    "particle_filter",
    "particle_gibbs",
    "plot",
    "pmmh",
    "predictions",
    "qmc",
    "register_backend",
    "replicate",
    "sample_paths",
    "set_backend",
    "simulate",
    "smc2",
    "smooth",
    "smooth_additive",
    "smooth_fixed_lag",
    "smooth_forward",
    "smooth_marginals",
    "smooth_two_filter",
    "to_numpy",
    "use_backend",
]
