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
    """Yield a dict that gets the arguments of each kernel that is launched inside the block."""
    from sqmc_xp.backends.cuda import launching

    launched, configured = {}, launching._configured

    def spy(kernel, *configuration):
        def launch(*arguments):
            launched[kernel] = arguments
            configured(kernel, *configuration)(*arguments)

        return launch

    with mock.patch.object(launching, "_configured", spy):
        yield launched


def ptx_for(kernel, arguments, architecture=80):
    """Send a launched kernel's IR through NVIDIA's compiler again, for any card."""
    from sqmc_xp.backends.cuda import launching

    dispatcher = launching._compiled(kernel)
    compiled = dispatcher.overloads[tuple(map(dispatcher.typeof_pyval, arguments))]
    return compiled.library.get_asm_str(cc=divmod(architecture, 10))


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
