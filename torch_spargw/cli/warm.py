"""`spargw warm`."""

from __future__ import annotations

import argparse
import time

from ..kernels import host

SUMMARY = "Compile every CPU kernel now, so that no later call waits for one."


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Set NUMBA_CACHE_DIR to choose where they are kept. They suit this kind of processor only."
    )


def run(arguments: argparse.Namespace) -> None:
    begun, count = time.perf_counter(), 0
    for kernel in host().kernels:
        for precision in kernel.precisions:
            kernel.compiled(precision)
            count += 1
    print(f"{count} kernels are ready, after {time.perf_counter() - begun:.0f} s")
