"""Where arrays live, and the kernels that work on them."""

from sqmc_xp.backends.arrays import Array, array_namespace, read_only, to_numpy
from sqmc_xp.backends.backend import Backend
from sqmc_xp.backends.constants import asarray
from sqmc_xp.backends.current import activated, get_backend, set_backend, use_backend
from sqmc_xp.backends.registry import available_backends, register_backend

__all__ = [
    "Array",
    "Backend",
    "activated",
    "array_namespace",
    "asarray",
    "available_backends",
    "get_backend",
    "read_only",
    "register_backend",
    "set_backend",
    "to_numpy",
    "use_backend",
]
