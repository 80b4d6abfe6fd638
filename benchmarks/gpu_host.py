"""The host's time for a step of the paper's filter on CuPy, beside that of the first release.

It runs on the software GPU, and leaves out the time inside kernels. So it says nothing of a card.
"""

import argparse
import os
import subprocess
import sys
import tempfile

from benchmarks.batches import RELEASE
from benchmarks.contenders import ROOT

STEP = """
import time
from tests import software_gpu

device = software_gpu.install()
import sqmc_xp as sx
from benchmarks.model import paper_model, returns

def host_seconds(n_steps):
    y, began = returns(2, n_steps), time.perf_counter() - device.seconds
    sx.particle_filter(paper_model(), y, history="none", seed=0)
    return time.perf_counter() - device.seconds - began

sx.set_backend("cupy")
short, long = (min(host_seconds(n_steps) for _ in range(5)) for n_steps in (32, 160))
print((long - short) / 128)
"""


def step_seconds(folder: str) -> float:
    """Time the sqmc_xp in `folder`, with this clone's software GPU."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return float(subprocess.check_output([sys.executable, "-c", STEP], cwd=folder, env=environment))


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "sqmc_xp"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        ours, released = step_seconds(str(ROOT)), step_seconds(folder)
    print(
        f"A step takes the host {1000 * ours:.2f} ms, {ours / released:.2f} of the release's time."
    )


if __name__ == "__main__":
    main()
