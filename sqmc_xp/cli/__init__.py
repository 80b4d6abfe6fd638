"""The command line."""

import argparse
import sys
from collections.abc import Sequence

from sqmc_xp.backends import get_backend, use_backend
from sqmc_xp.cli.check import check
from sqmc_xp.cli.demo import demo
from sqmc_xp.errors import SqmcError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="python -m sqmc_xp", description="Sequential quasi-Monte Carlo smoothing."
    )
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("--backend", metavar="NAME", help="numpy, cupy, torch, auto or your own")
    shared.add_argument(
        "--device",
        type=lambda text: int(text) if text.isdigit() else text,
        help="for cupy or torch, as that library names it",
    )
    commands = parser.add_subparsers(dest="command", required=True)
    demo_parser = commands.add_parser(
        "demo", parents=[shared], help="smooth the volatility of US growth"
    )
    demo_parser.add_argument(
        "--particles", type=int, default=1024, metavar="N", help="how many (default: 1024)"
    )
    commands.add_parser("check", parents=[shared], help="test a backend against exact answers")
    arguments = parser.parse_args(argv)
    if arguments.command == "demo" and arguments.particles < 2:
        demo_parser.error("--particles must be at least 2")
    try:
        if arguments.command == "check":
            return 0 if check(arguments.backend, arguments.device) else 1
        with use_backend(arguments.backend or get_backend().name, device=arguments.device):
            demo(arguments.particles)
            return 0
    except (SqmcError, ValueError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
