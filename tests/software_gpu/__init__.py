"""A GPU in software, beneath the real CuPy and the real numba-cuda. It is for tests only.

Both libraries run unchanged down to their calls into CUDA, and NVIDIA's compilers turn their
kernels into PTX. That is translated to C (`translation`, `instructions`) and run on the CPU
(`machine.c`), one thread after another. `device` holds the memory and counts the traffic, and
`runtime`, `driver` and `libraries` answer the calls into CUDA.

It shows values, missing barriers and stray accesses. It cannot show speed, true concurrency or
the order of streams, and it takes approximate instructions as exact.

    python -m tests.software_gpu SCRIPT [ARGUMENTS]
    python -m tests.software_gpu -m MODULE [ARGUMENTS]
"""

import importlib.util
import os
import shutil
import sys
from functools import cache


def lack():
    """Name something that the software GPU needs and this machine has not, if there is any."""
    if not all(map(importlib.util.find_spec, ("cupy", "numba_cuda"))):
        return "CuPy and numba-cuda (pip install --group cuda-checks)"
    return None if sys.platform == "linux" and shutil.which("cc") else "Linux and a C compiler"


def has_real_driver():
    from cupy_backends.cuda.api import runtime  # which does not import the rest of CuPy

    return runtime.driverGetVersion() > 0


@cache
def install(capability=(8, 0)):
    """Put the software GPU in CUDA's place for the rest of this process, and return it."""
    if "cupy" in sys.modules:
        raise RuntimeError("the software GPU must be installed before CuPy is imported")
    from tests.software_gpu import driver, libraries, runtime
    from tests.software_gpu.building import CACHE
    from tests.software_gpu.device import Device

    os.environ["CUPY_COMPILE_WITH_PTX"] = "1"
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB and cuTENSOR come as machine code
    os.environ["CUPY_CACHE_DIR"] = str(CACHE / "cupy")
    os.environ["CUPY_NVRTC_USE_PCH"] = "1"  # most of a compilation goes on CuPy's headers
    device = Device(capability)
    for part in (runtime, libraries, driver):
        part.serve(device)
    return device
