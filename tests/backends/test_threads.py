import os

import pytest

from tests.processes import run_python

RUNS = """
import hashlib, os, sqmc_xp as sx
from concurrent.futures import ThreadPoolExecutor
from tests.exact import sv2

def digest(seed):
    model, y = sx.models.StochasticVolatility.chan2006(), sv2()[0][:3]
    large = sx.particle_filter(model, y, n_particles=70_000, seed=seed)
    run = sx.particle_filter(model, y, n_particles=1500, seed=seed)
    arrays = large.particles, large.mean, sx.smooth_marginals(run).weights
    arrays += (sx.sample_paths(run, seed=seed).paths,)
    return hashlib.sha1(b"".join(a.tobytes() for a in arrays)).hexdigest()
"""


def test_results_do_not_depend_on_the_number_of_threads():
    digests = {run_python(RUNS + "print(digest(0))", SQMC_XP_NUM_THREADS=n) for n in "13"}
    assert len(digests) == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_filters_run_in_two_threads_and_after_a_fork():
    code = """
serial = [digest(0), digest(1)]
with ThreadPoolExecutor(2) as pool:
    print(list(pool.map(digest, [0, 1])) == serial, serial[0] != serial[1], flush=True)
if (child := os.fork()) == 0:
    os._exit(0 if digest(0) == serial[0] else 1)
print(os.waitpid(child, 0)[1])
"""
    assert run_python(RUNS + code, SQMC_XP_NUM_THREADS="2").split() == ["True", "True", "0"]
