"""What the checks for a collapse and for a changed model add to a small filter's time."""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks.model import paper_model, returns
from sqmc_xp.filtering.options import Options
from sqmc_xp.filtering.passes import run_pass
from sqmc_xp.filtering.setup import Filter
from sqmc_xp.filtering.watch import Watch


def run(model: Any, y: Any, seed: int, *, checks: bool) -> None:
    filter, watch = Filter.prepare(model, y, Options.read(seed=seed)), None
    if checks:
        filter.fk.fingerprint()
        watch = Watch(filter)
    run_pass(filter.backend, (watch or filter).step, None, range(len(y)), watch=watch)


def seconds(work: Callable[..., object], seed: int) -> float:
    began = time.perf_counter()
    work(seed=seed)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=150)
    rounds = range(parser.parse_args().rounds)
    for d in (1, 2, 4):
        problem = paper_model(d), returns(d, 400)
        checked, bare = (partial(run, *problem, checks=checks) for checks in (True, False))
        # Each goes first in turn.
        ratios = [
            (seconds(checked, k) / seconds(bare, k) / seconds(bare, k) * seconds(checked, k)) ** 0.5
            for k in rounds
        ]
        low, middle, high = statistics.quantiles(ratios)
        error = 0.93 * (high - low) / len(ratios) ** 0.5  # of a median, if the law were normal
        print(f"d = {d}, N = 2^10: the checks add {middle - 1:.1%} (standard error {error:.1%})")


if __name__ == "__main__":
    main()
