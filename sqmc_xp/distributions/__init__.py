"""Laws over vectors, with parameters that may vary by particle.

Each computes on the current backend, and takes numbers, lists and arrays of any library.
"""

from sqmc_xp.distributions.base import Distribution
from sqmc_xp.distributions.circular import VonMises
from sqmc_xp.distributions.composite import Independent
from sqmc_xp.distributions.continuous import (
    Beta,
    Gamma,
    Laplace,
    LogNormal,
    StudentT,
    TruncatedNormal,
    Uniform,
)
from sqmc_xp.distributions.discrete import Binomial, Categorical, Dirac, NegativeBinomial, Poisson
from sqmc_xp.distributions.gaussian import MultivariateNormal, Normal
from sqmc_xp.distributions.mixture import Mixture
from sqmc_xp.distributions.multinomial import Multinomial

__all__ = [
    "Beta",
    "Binomial",
    "Categorical",
    "Dirac",
    "Distribution",
    "Gamma",
    "Independent",
    "Laplace",
    "LogNormal",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
    "TruncatedNormal",
    "Uniform",
    "VonMises",
]
