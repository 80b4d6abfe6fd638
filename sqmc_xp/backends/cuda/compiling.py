"""The one import of numba.cuda, and machine code that is kept on disk beside CuPy's own."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
from numba import cuda, from_dtype, types
from numba.cuda import libdevice

from sqmc_xp.backends.sources import digest_of_sources

__all__ = ["cuda", "libdevice"]

Function = TypeVar("Function", bound=Callable[..., Any])
Kinds: TypeAlias = tuple["str | Kinds", ...]
"""Each argument's dtype, and for an array its number of axes and its layout: "q", or "d2C"."""

_COMPILERS = ("numba", "numba-cuda", "nvidia-nvvm", "nvidia-cuda-nvcc-cu12")


def device_function(function: Function) -> Function:
    """Compile a function into the kernels that call it."""
    return cast(Function, cuda.jit(device=True, inline="always")(function))


def block_function(function: Function) -> Function:
    """Compile a function once, and have NVIDIA's compiler inline it. It may hold barriers."""
    return cast(Function, cuda.jit(device=True, forceinline=True)(function))


def called_function(function: Function) -> Function:
    """Compile a long function once, and leave it to NVIDIA's compiler whether to inline it."""
    return cast(Function, cuda.jit(device=True)(function))


class MachineCode(NamedTuple):
    """A kernel as a cubin, which unlike PTX also suits a driver that is older than the compiler."""

    name: str
    code: bytes


def machine_code(kernel: Callable[..., None], kinds: Kinds, capability: str) -> MachineCode:
    """Return a kernel for the current card, from the disk if it has been compiled before."""
    key = repr((_toolchain(), _identity(kernel), kinds, capability))
    folder = Path(os.environ.get("CUPY_CACHE_DIR", "~/.cupy/kernel_cache")).expanduser() / "sqmc_xp"
    path = folder / _digest(key.encode()).decode()
    with suppress(OSError, ValueError):
        checksum, name, code = path.read_bytes().split(b"\n", 2)
        if checksum == _digest(name + code):
            return MachineCode(name.decode(), code)
    compiled = compile_kernel(kernel, kinds)
    name, code = compiled.entry_name.encode(), bytes(compiled.library.get_cubin().code)
    with suppress(OSError):  # without a folder to write to, each process compiles
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as draft:
            draft.write(b"\n".join([_digest(name + code), name, code]))
        os.replace(draft.name, path)
    return MachineCode(name.decode(), code)


def compile_kernel(kernel: Callable[..., None], kinds: Kinds) -> Any:
    """Return numba's compiled kernel."""
    return cuda.jit(kernel).compile(tuple(map(numba_type, kinds)))


def numba_type(kind: str | Kinds) -> Any:
    if isinstance(kind, tuple):
        return types.Tuple(tuple(map(numba_type, kind)))
    scalar = from_dtype(np.dtype(kind[0]))
    return types.Array(scalar, int(kind[1]), kind[2]) if kind[1:] else scalar


@cache
def _toolchain() -> list[str]:
    versions = (each.version for name in _COMPILERS for each in metadata.distributions(name=name))
    return [digest_of_sources("cuda"), *versions]


def _identity(value: Any) -> Any:
    """Describe a function by its code and by all that its factory has fixed."""
    value = getattr(value, "py_func", value)
    if isinstance(value, CodeType):
        return value.co_qualname, value.co_code, list(map(_identity, value.co_consts))
    if not hasattr(value, "__code__"):
        return value
    cells = [_identity(cell.cell_contents) for cell in value.__closure__ or ()]
    return _identity(value.__code__), cells


def _digest(content: bytes) -> bytes:
    return hashlib.blake2b(content, digest_size=16).hexdigest().encode()
