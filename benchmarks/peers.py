"""Time sqmc_xp and its peers in turn, on the same data and dtype, and print the ratios.

The peers are installed from PyPI, each in an environment of its own, on first use.
"""

import argparse
import sys

from benchmarks import accuracy, limits, races, report, sampling
from benchmarks.contenders import Contenders

PARTS = {
    "filters": races.filters,
    "paths": races.paths,
    "marginals": limits.marginals,
    "length": limits.length,
    "startup": limits.startup,
    "errors": accuracy.errors,
    "pmmh": sampling.effective_samples,
    "memory": limits.memory,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    sys.stdout.reconfigure(line_buffering=True)
    for name in parser.parse_args().only:
        print(f"\n== {name}")
        with Contenders() as contenders:
            figures = PARTS[name](contenders)
        pictures = {"error-against-time": accuracy.picture(figures)} if name == "errors" else {}
        report.save(report.RESULTS, f"peers-{name}", figures, **pictures)


if __name__ == "__main__":
    main()
