"""The host's time for a step of the paper's filter on CuPy, beside that of the first release.

It runs on the software GPU, and leaves out the time inside kernels. So it says nothing of a card.
"""

import argparse
import subprocess
import sys

from benchmarks.contenders import OURS, RELEASE, ROOT, checkout

STEP = """
import sys, time
from tests import software_gpu

device = software_gpu.install()
sys.path.insert(0, sys.argv[1])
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


def step_seconds(library: str) -> float:
    command = [sys.executable, "-c", STEP, checkout(library)]
    return float(subprocess.check_output(command, cwd=ROOT))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)

    parser.parse_args()
    ours, released = step_seconds(OURS), step_seconds(RELEASE)
    print(
        f"A step takes the host {1000 * ours:.2f} ms, {ours / released:.2f} of the release's time."
    )


if __name__ == "__main__":
    main()
