"""The model classes and the built-in models."""

from sqmc_xp.models.classics import (
    BearingsOnly,
    BinomialAR,
    NonlinearGrowth,
    PoissonAR,
    ThetaLogistic,
)
from sqmc_xp.models.linear_gaussian import LinearGaussian
from sqmc_xp.models.simulators import SIR, Heston
from sqmc_xp.models.volatility import StochasticVolatility

__all__ = [
    "SIR",
    "BearingsOnly",
    "BinomialAR",
    "Heston",
    "LinearGaussian",
    "NonlinearGrowth",
    "PoissonAR",
    "StochasticVolatility",
    "ThetaLogistic",
]
