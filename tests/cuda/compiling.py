"""Compile a kernel for cards that are not there, and read what the compilers say."""

import importlib.metadata
import re
import subprocess
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pytest

ARCHITECTURES = (80, 90, 120)


class Resources(NamedTuple):
    registers: int
    shared_bytes: int
    stack_bytes: int
    spilled_bytes: int


@contextmanager
def recorded():
    """Yield a dict whose keys are the kernels launched inside the block, with their kinds."""
    from sqmc_xp.backends.cuda import launching

    launched, loaded = {}, launching._loaded

    def spy(kernel, kinds, card):
        launched[kernel, kinds] = None
        return loaded(kernel, kinds, card)

    with mock.patch.object(launching, "_loaded", spy):
        yield launched


def loaded_ptx(kernel, kinds):
    """Return what the software GPU has run, which is kept in place of the machine code."""
    from sqmc_xp.backends.cuda.compiling import machine_code

    return machine_code(kernel, kinds, "80").code.decode().rstrip("\0")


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
