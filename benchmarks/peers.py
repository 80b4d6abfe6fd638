"""Time sqmc_xp and its peers in turn, on the same data and dtype, and print the ratios."""

import argparse
from typing import NamedTuple

import numpy as np

from benchmarks.contenders import OURS, Contenders
from benchmarks.workers import Job


class Race(NamedTuple):
    name: str
    job: Job
    rivals: dict[str, list[str]]
    """For each peer, the methods to try. Its fastest one counts."""
    rounds: int = 3


RACES = [
    Race("filter", Job("filter", 2**10), {"particles": ["sqmc"]}, rounds=7),
    Race("paths", Job("paths", 2**10), {"particles": ["sqmc", "smc"]}, rounds=2),
]


def race(contenders: Contenders, entry: Race) -> None:
    """Alternate between the libraries, so that a busy spell slows all of them alike."""
    job = entry.job
    starters = [(OURS, job.method)]
    starters += [(peer, method) for peer, methods in entry.rivals.items() for method in methods]
    seconds, estimates = {}, {}
    for seed in range(entry.rounds):
        for library, method in starters:
            answer = contenders.run(library, job._replace(method=method), seed)
            seconds[library] = min(seconds.get(library, np.inf), answer.pop("seconds"))
            estimates[library] = np.mean(*answer.values())
    print(f"{entry.name}: N={job.n}, d={job.d}, T={job.steps}, {job.dtype}")
    for library, best in seconds.items():
        ratio = "" if library == OURS else f"{best / seconds[OURS]:7.1f} times ours"
        print(
            f"  {library:10}{best:9.3f} s   estimate {estimates[library]:10.3f}  {ratio}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="run just the races whose names start so")
    prefixes = tuple(parser.parse_args().only) or ""
    with Contenders() as contenders:
        for entry in RACES:
            if entry.name.startswith(prefixes):
                race(contenders, entry)


if __name__ == "__main__":
    main()
