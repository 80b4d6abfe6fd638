"""The kernels and the launch wrapper under numba's simulator, which checks every index."""

import pytest

from tests.cuda.conftest import OVERRIDES
from tests.processes import run_python

pytestmark = pytest.mark.cuda

SETUP = """
import warnings
import numpy as np
import sqmc_xp as sx
from sqmc_xp.backends import cuda, trials
from sqmc_xp.backends.cuda import backward, launching, log_sums

warnings.filterwarnings("ignore", "overflow")  # the hashes wrap around on purpose
# The simulator starts a Python thread for each CUDA thread, so the blocks are made small.
launching.THREADS = backward.THREADS = log_sums.THREADS = 4
backward.SHORTEST_SPAN, backward.FULL_GRID, backward.DRAW_SEGMENTS = 6, 2, 2
sx.register_backend("simulated", lambda: sx.Backend(np, kernels=cuda.KERNELS))
launching.current_stream_pointer = lambda: 0
launching._configured = launching._configured.__wrapped__  # its kernels hold only one grid
launching.cuda.external_stream = lambda pointer: launching.cuda.stream()  # it has no external ones
"""


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_every_kernel_matches_numpy(dtype):
    code = f"""
with sx.use_backend("simulated", dtype={dtype!r}) as backend:
    for kernel in cuda.KERNELS:
        print(kernel, trials.mismatch(backend, kernel, 1) or trials.mismatch(backend, kernel, 13))
"""
    printed = run_python(SETUP + code, NUMBA_ENABLE_CUDASIM="1")
    assert printed.splitlines() == [f"{kernel} None" for kernel in OVERRIDES]


def test_a_filter_and_both_smoothers_match_numpy():
    code = """
def results(name):
    with sx.use_backend(name):
        model = sx.models.StochasticVolatility.chan2006()
        run = sx.particle_filter(model, np.full((3, 2), 0.01), n_particles=11, seed=0)
        return run.mean, sx.smooth_marginals(run).mean, sx.sample_paths(run, 5, seed=0).mean

print(np.abs(np.subtract(results("simulated"), results("numpy"))).max())
"""
    assert float(run_python(SETUP + code, NUMBA_ENABLE_CUDASIM="1")) < 1e-12
