"""256 small filters with different parameters: a batch, a loop, and smcx under `vmap`.

The loop is over the first release's `particle_filter`.
"""

import argparse
import subprocess
import sys

from benchmarks.contenders import OURS, RELEASE, Contenders, checkout
from benchmarks.workers import Job, batch_parameters

JOB = Job("batch", n=128, d=1)
LOOP = """
import time, warnings
import sqmc_xp as sx
from benchmarks.model import ScalarVolatility, returns

warnings.simplefilter("ignore")
y, models = returns(1, 400), [ScalarVolatility(*row) for row in {rows}]
for some in (models[:1], models):
    began = time.perf_counter()
    for model in some:
        sx.particle_filter(model, y, n_particles=128, history="none")
print(time.perf_counter() - began)
"""


def loop_seconds() -> float:
    code = LOOP.format(rows=batch_parameters().tolist())
    return float(subprocess.check_output([sys.executable, "-c", code], cwd=checkout(RELEASE)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = range(parser.parse_args().rounds)
    with Contenders() as contenders:
        times = [
            [contenders.run(name, JOB, seed)["seconds"] for name in (OURS, "smcx")]
            + [loop_seconds()]
            for seed in rounds
        ]
    ours, smcx, loop = map(min, zip(*times, strict=True))
    print(f"The batch takes {ours:.2f} s.")
    print(f"It is {loop / ours:.1f} times as fast as the loop, and {smcx / ours:.1f} as smcx.")


if __name__ == "__main__":
    main()
