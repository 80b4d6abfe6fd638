"""Laws over vectors, with parameters that may vary by particle.

Each computes on the current backend, and takes numbers, lists and arrays of any library.
"""

from sqmc_xp.distributions.base import Distribution
from sqmc_xp.distributions.gaussian import MultivariateNormal, Normal

__all__ = ["Distribution", "MultivariateNormal", "Normal"]
