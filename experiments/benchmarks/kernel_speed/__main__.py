"""The CPU kernels against this machine's limits and plain torch; two threads against one; small pairs."""

from __future__ import annotations

import argparse

from ...common.measuring import machine, threads
from . import calls, rates, startup


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.benchmarks.kernel_speed", description=__doc__
    )
    add = parser.add_argument
    add("--size", type=int, default=1000, help="nodes in the pair that the kernels work on")
    add("--points", nargs="+", type=int, default=[10_000, 30_000], help="in clouds, for two threads")
    add("--batch", type=int, default=1024, help="small pairs that two threads share")
    add("--rounds", type=int, default=3, help="runs on each number of threads")
    add("--small", nargs="+", type=int, default=[10, 20, 30, 50, 100], help="sizes of a pair solved alone")
    add("--patience", type=float, default=0.5, help="seconds of repeats behind each median")
    add("--startup", action="store_true", help="instead: time first calls")
    arguments = parser.parse_args(argv)
    print(machine())
    if arguments.startup:
        startup.report(arguments.size)
        return
    with threads(1):
        rates.report(arguments.size, arguments.patience)
    calls.two_threads(arguments.batch, arguments.size, arguments.points, arguments.rounds)
    calls.small_pairs(arguments.small, arguments.patience)


if __name__ == "__main__":
    main()
