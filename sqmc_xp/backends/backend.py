"""A backend: an array library, a device, a dtype and the kernels to go with them."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any

import array_api_compat
import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends.arrays import (
    Array,
    array_namespace,
    read_only,
    remember_host_twin,
    to_numpy,
)
from sqmc_xp.backends.batched import BatchKernels, RowByRow
from sqmc_xp.backends.limits import free_host_memory
from sqmc_xp.backends.registered import registered_kernels

_LARGEST_CACHED_UPLOAD = 2**14  # elements
_PLAIN = (np.ndarray, float)


class Backend:
    """An array library and a device to compute on.

    Parameters
    ----------
    xp : namespace
        Follows the array API standard, version 2024.12, and has ``int64``.
    device : optional
        One of the namespace's devices; its default device if omitted.
    special : namespace, optional
        Special functions named as in `scipy.special`. Any that it lacks are computed on
        the host by SciPy, at the price of two transfers.
    kernels : mapping of str to callable, optional
        Faster versions of the portable kernels, by name.
    free_memory : callable, optional
        Returns the bytes that are free on the device. Omit it if arrays live in the
        host's memory.
    synchronize : callable, optional
        Waits for the device to finish its queued work.

    Attributes
    ----------
    name : str
        The name under which the backend was selected.
    xp, device
        As above.
    dtype
        The namespace's ``float64`` or ``float32``.

    Notes
    -----
    Its other attributes and its methods serve the algorithms, and are not public.
    """

    def __init__(
        self,
        xp: Any,
        device: Any = None,
        *,
        special: Any = None,
        kernels: Mapping[str, Callable[..., Any]] | None = None,
        free_memory: Callable[[], int] | None = None,
        synchronize: Callable[[], object] | None = None,
    ) -> None:
        if not hasattr(xp, "asarray"):
            raise TypeError(f"xp must be an array API namespace, got {xp!r}")
        example = xp.empty(0, dtype=xp.float32, device=device)
        self.xp = array_namespace(example)
        self.device = array_api_compat.device(example)
        self.kernels = registered_kernels(self.xp, kernels or {})
        self.batch_kernels = (RowByRow if kernels else BatchKernels)(self.kernels)
        self.name: str = getattr(xp, "__name__", "unnamed")
        self.dtype: Any = self.xp.float64
        self.dtype_name = "float64"
        self._array_type = type(example)
        self._host_dtype: Any = None  # of the NumPy arrays that it can use as they are
        self._on_host = isinstance(example, np.ndarray)
        self._asked_device: str | int | None = None
        self._special = special
        self._free_device_memory = free_memory
        self._synchronize = synchronize

    def __repr__(self) -> str:
        return f"Backend({self.name!r}, device={self.device!r}, dtype={self.dtype_name!r})"

    def _selected(self, name: str, dtype_name: str, device: str | int | None) -> "Backend":
        """Return a copy that remembers what the user asked for."""
        chosen = object.__new__(type(self))
        vars(chosen).update(vars(self))
        chosen.name, chosen.dtype_name, chosen._asked_device = name, dtype_name, device
        chosen.dtype = getattr(self.xp, dtype_name)
        chosen._host_dtype = np.dtype(dtype_name) if self._on_host else None
        return chosen

    def for_batches(self) -> "Backend":
        """Return a copy whose kernels take a batch of clouds."""
        twin = self._selected(*self.selection)
        twin.kernels = self.batch_kernels  # type: ignore[assignment]
        return twin

    @property
    def selection(self) -> tuple[str, str, str | int | None]:
        """The name, dtype and device by which another process can select it."""
        return self.name, self.dtype_name, self._asked_device

    @property
    def itemsize(self) -> int:
        """The bytes in one real number."""
        return 8 if self.dtype_name == "float64" else 4

    def describe_device(self) -> str:
        """Name the device for a report."""
        return str(self.device)

    def on_device(self) -> AbstractContextManager[Any]:
        """Make the device current inside a block, in a library that has a current one."""
        return nullcontext()

    def make_current(self) -> None:
        """Do so from now on."""

    def computing(self) -> AbstractContextManager[Any]:
        """Set the library up for our algorithms inside a block."""
        return self.on_device()

    def adopt(self, value: Any) -> Any:
        """Make a private copy of a model's field, which is no array, fit for this backend."""
        return value

    def owns(self, value: object) -> bool:
        """Tell whether `value` is an array of this library on this device."""
        return type(value) is self._array_type and (
            self._on_host or array_api_compat.device(value) == self.device
        )

    def real(self, value: Any) -> Array:
        """Return `value` as real numbers on the device. The result must not be changed."""
        if type(value) is np.ndarray and value.dtype is self._host_dtype:
            return value
        if self._on_host:
            return np.asarray(value if type(value) in _PLAIN else to_numpy(value), self.dtype)
        if self.owns(value):
            return value if value.dtype == self.dtype else self.xp.astype(value, self.dtype)
        return self.constant(to_numpy(value).astype(self.dtype_name, copy=False))

    def upload(self, host: NDArray[Any]) -> Array:
        """Return a host array on the device, in its own dtype. The two may share memory."""
        return self.xp.asarray(host, device=self.device)

    def constant(self, host: NDArray[Any]) -> Array:
        """Move a host array to the device, at most once if it is small and recurs."""
        if self._on_host:
            return host
        if host.size > _LARGEST_CACHED_UPLOAD:
            return self.upload(host)
        return _cached_upload(self, host.tobytes(), host.shape, host.dtype)

    def snapshot(self, value: Any) -> Array:
        """Return a private, unchanging copy on the device. Integers stay integers."""
        host = np.array(to_numpy(value))
        typed = host.astype(self.dtype_name) if host.dtype.kind == "f" else host.copy()
        moved = read_only(self.upload(typed))
        remember_host_twin(moved, host)
        return moved

    def full(self, shape: int | tuple[int, ...], value: float) -> Array:
        """Return an array of one real value."""
        return self.xp.full(shape, value, dtype=self.dtype, device=self.device)

    def arange(self, n: int) -> Array:
        """Return the indices ``0 .. n - 1``."""
        return self.xp.arange(n, dtype=self.xp.int64, device=self.device)

    def special(self, name: str, *arguments: Array) -> Array:
        """Evaluate the function that `scipy.special` knows as `name`."""
        if function := getattr(self._special, name, None):
            return function(*arguments)
        import scipy.special

        # SciPy's single-precision versions lose all their digits for large parameters.
        doubles = (to_numpy(argument).astype(float, copy=False) for argument in arguments)
        result = getattr(scipy.special, name)(*doubles).astype(self.dtype_name, copy=False)
        return self.upload(result)

    def free_memory(self) -> int:
        """Return the bytes that new arrays can take."""
        if self._free_device_memory is not None:
            return self._free_device_memory()
        return free_host_memory()

    def memory_budget(self) -> int:
        """Return the bytes that a result may hold without being asked to."""
        if self._free_device_memory is not None:
            return self.free_memory() // 2
        return min(self.free_memory() // 4, 2**31)

    def block_size(self) -> int:
        """Return how many numbers a block of pairwise log-densities should involve."""
        if self._free_device_memory is None:
            return 2**16  # stays in a core's cache
        # A model makes a dozen or so temporaries of this size. Rounding down to a power
        # of two keeps the blocks, and so the order of sums, steady as memory comes and goes.
        affordable = max(self.free_memory() // (32 * self.itemsize), 2**16)
        return min(1 << (affordable.bit_length() - 1), 2**27)

    def pass_overhead(self) -> int:
        """Return how many pairs the dense kernel does in the time of a hundred small operations."""
        return 2**20 if self._free_device_memory is None else 2**30

    def synchronize(self) -> None:
        """Wait for the device to finish its queued work."""
        if self._synchronize is not None:
            self._synchronize()


@lru_cache(maxsize=512)
def _cached_upload(
    backend: Backend, content: bytes, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> Array:
    host, xp = np.frombuffer(content, dtype).reshape(shape), backend.xp
    if host.size == 1:  # which may be new at each step, and needs no transfer
        return xp.full(shape, host.item(), dtype=getattr(xp, dtype.name), device=backend.device)
    return backend.upload(host.copy())
