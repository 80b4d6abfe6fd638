"""What the checks for a collapse and for a changed model add to a small filter's time."""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import sqmc_xp as sx
from benchmarks.model import paper_model, returns
from sqmc_xp.filtering.options import Options
from sqmc_xp.filtering.passes import run_pass
from sqmc_xp.filtering.setup import Filter


def bare_filter(model: Any, y: Any, seed: int) -> None:
    filter = Filter.prepare(model, y, Options.read(seed=seed))
    run_pass(filter.backend, filter.step, None, range(len(y)))


def seconds(work: Callable[..., object], seed: int) -> float:
    began = time.perf_counter()
    work(seed=seed)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=50)
    rounds = range(parser.parse_args().rounds)
    for d in (1, 2, 4):
        problem = paper_model(d), returns(d, 400)
        checked = partial(sx.particle_filter, *problem, history="none")
        bare = partial(bare_filter, *problem)
        # Each goes first in turn.
        pairs = (
            seconds(checked, k) / seconds(bare, k) / seconds(bare, k) * seconds(checked, k)
            for k in rounds
        )
        ratio = statistics.median(pairs) ** 0.5
        print(f"d = {d}, N = 2^10: the checks add {ratio - 1:.1%}")


if __name__ == "__main__":
    main()
