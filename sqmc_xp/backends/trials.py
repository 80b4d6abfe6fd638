"""The comparison of a backend's kernels and stages with their portable versions on NumPy."""

import inspect
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqmc_xp.backends import trial_inputs
from sqmc_xp.backends.arrays import to_numpy
from sqmc_xp.backends.backend import Backend
from sqmc_xp.backends.kernels import Kernels
from sqmc_xp.backends.trial_inputs import DTYPE, SPECIAL

TRIALS = {
    name: inputs
    for name, inputs in vars(trial_inputs).items()
    if inspect.isgeneratorfunction(inputs) and not name.startswith("_")
}


def mismatch(backend: Backend, kernel: str, n: int, *, first_only: bool = False) -> str | None:
    """Run a kernel on about `n` particles, and describe how it departs from its definition."""
    real, on_host = np.dtype(backend.dtype_name), Backend(np)._selected(*backend.selection)

    def rounded(array: NDArray[Any]) -> NDArray[Any]:
        return array.astype(real) if array.dtype.kind == "f" else array

    def moved(array: NDArray[Any]) -> Any:
        return backend.upload(rounded(array))

    with np.errstate(all="ignore"):
        trials = TRIALS[kernel](np.random.default_rng(n), n)
        chosen = list(itertools.islice(trials, 1 if first_only else None))
    for k, inputs in enumerate(chosen):
        with backend.on_device(), np.errstate(all="ignore"):
            expected = getattr(Kernels(), kernel)(*_convert(inputs, rounded, on_host))
            try:
                found = getattr(backend.kernels, kernel)(*_convert(inputs, moved, backend))
                backend.synchronize()
            except Exception as error:  # a compiler or a driver can raise anything
                return f"{kernel} in {real} raises {type(error).__name__}: {error}"
        if difference := _difference(found, expected):
            return f"{kernel} in {real} (input {k}, n={n}): {difference}"
    return None


def _convert(inputs: tuple[Any, ...], place: Callable[[Any], Any], backend: Backend) -> list[Any]:
    def convert(value: Any) -> Any:
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(convert, value))
        if isinstance(value, np.ndarray):
            return place(value)
        return backend.dtype if value is DTYPE else backend.special if value is SPECIAL else value

    return [convert(value) for value in inputs]


def _difference(found: Any, expected: Any) -> str | None:
    if isinstance(expected, tuple):
        return next(
            filter(None, itertools.starmap(_difference, zip(found, expected, strict=True))), None
        )
    if expected is None:
        return None if found is None else "got an array, not None"
    found = to_numpy(found)
    if type(expected) is float:  # the same for all particles
        expected = np.full_like(found, expected)
    if (found.shape, found.dtype) != (expected.shape, expected.dtype):
        return f"got {found.dtype} {found.shape}, not {expected.dtype} {expected.shape}"
    if expected.dtype.kind == "f":
        tolerance = 1e-10 if expected.itemsize == 8 else 1e-3
        floor = tolerance * np.median(np.where(np.isfinite(expected), np.abs(expected), 0)) / 10
        floor += np.finfo(expected.dtype).tiny * 2**20  # kernels may flush what nearly underflows
        same = np.isclose(found, expected, rtol=tolerance, atol=floor, equal_nan=True)
    else:
        same = found == expected
    if same.all():
        return None
    return f"{(~same).sum()} of {same.size} differ, as {found[~same][0]} for {expected[~same][0]}"
