import numpy as np
import pytest

import sqmc_xp as sx

OVERRIDES = [
    "sobol",
    "uniforms",
    "strata",
    "hilbert_keys",
    "gaussian_sums",
    "gaussian_draws",
    "gaussian_log_totals",
    "block_sums",
    "block_draws",
]


def cuda_kernels_on_numpy():
    from sqmc_xp.backends import cuda

    backend = sx.Backend(np)
    backend.kernels = type(backend.kernels)(**cuda.KERNELS)
    return backend


@pytest.fixture
def emulator(monkeypatch):
    """Make "emulated" a backend whose CUDA kernels run as IR on the CPU."""
    pytest.importorskip("greenlet", reason="needs greenlet: pip install --group cuda-checks")
    from sqmc_xp.backends import registry
    from tests.cuda.emulator import Emulator

    monkeypatch.setitem(registry._factories, "emulated", cuda_kernels_on_numpy)
    return Emulator(monkeypatch)
