"""Compile a kernel for a GPU that is not there, and read what the compilers say."""

import importlib.metadata
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pytest

ARCHITECTURES = (80, 90, 120)


class Compiled(NamedTuple):
    ptx: str
    ir: list[str]
    """The LLVM modules that numba-cuda handed to NVIDIA's compiler."""


class Resources(NamedTuple):
    registers: int
    shared_bytes: int
    stack_bytes: int
    spilled_bytes: int


@cache
def compile_kernel(kernel, signature, architecture=80):
    from numba import cuda
    from numba.cuda.cudadrv import nvvm

    with mock.patch.object(nvvm, "compile_ir", wraps=nvvm.compile_ir) as spy:
        ptx, _ = cuda.compile_ptx(kernel, signature, cc=divmod(architecture, 10))
    modules = spy.call_args.args[0]
    return Compiled(ptx, [modules] if isinstance(modules, str) else list(modules))


def ptx_for(kernel, signature, architecture):
    """Send the same IR through NVIDIA's compiler again, which spares numba's slow typing."""
    from numba.cuda.cudadrv import nvvm

    modules = compile_kernel(kernel, signature).ir
    return nvvm.compile_ir(modules, arch=f"compute_{architecture}", opt=3).decode().rstrip("\0")


@cache
def ptxas():
    """Return the wheel's assembler. One from an older toolkit would reject the PTX."""
    try:
        files = importlib.metadata.files("nvidia-cuda-nvcc")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("needs ptxas: pip install --group cuda-checks")
    return next(file.locate() for file in files if file.stem == "ptxas")


def assemble(ptx, architecture):
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "kernel.ptx")
        source.write_text(ptx)
        command = [ptxas(), "-v", f"-arch=sm_{architecture}", source, "-o", f"{source}.cubin"]
        result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr

    def total(unit):
        return sum(map(int, re.findall(rf"(\d+) {unit}", result.stderr)))

    return Resources(*map(total, ("registers", "bytes smem", "bytes stack frame", "bytes spill")))
