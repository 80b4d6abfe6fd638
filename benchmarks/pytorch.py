"""The paper's filter on the CPU, under the torch backend and under numpy."""

import argparse
import statistics
import time
from typing import Any

import sqmc_xp as sx
from benchmarks.model import paper_model, returns


def seconds(name: str, y: Any, n: int) -> float:
    with sx.use_backend(name):
        began = time.perf_counter()
        sx.particle_filter(paper_model(), y, n_particles=n, history="none", seed=0)
        return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    rounds, y = range(parser.parse_args().rounds), returns(2, 100)
    for power in (10, 16):
        times = [[seconds(name, y, 2**power) for name in ("torch", "numpy")] for _ in rounds]
        ratio = statistics.median(ours / numpys for ours, numpys in times)
        print(f"N = 2^{power}: torch takes {ratio:.2f} times numpy's time")


if __name__ == "__main__":
    main()
