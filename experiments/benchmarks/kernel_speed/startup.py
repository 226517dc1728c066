"""The first call ever, which compiles, and the first call of a later process, which loads."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from ...common.isolation import WARM_UP, Failed
from ...common.measuring import duration, row, table

SMALL_PAIR = 20
LATER_RUNS = 3


def first_call(cache: str, n: int) -> tuple[float, bool]:
    """A new process's seconds to a result, and whether it said that it compiles."""
    command = [sys.executable, "-m", f"{__package__}.first_call", str(n)]
    environment, root = {**os.environ, "NUMBA_CACHE_DIR": cache}, Path(__file__).parents[3]
    try:
        done = subprocess.run(
            command, env=environment, cwd=root, capture_output=True, text=True, timeout=WARM_UP
        )
    except subprocess.TimeoutExpired:
        raise Failed(f"timed out at {WARM_UP:g} s") from None
    if done.returncode:
        raise Failed("failed: " + done.stderr.strip().rpartition("\n")[2])
    return float(done.stdout), "compiling" in done.stderr


def report(size: int) -> None:
    columns = "Nodes", "First call ever", "Says that it compiles", "A later process"
    table("From after `import torch` to a result", *columns)
    for n in (SMALL_PAIR, size):
        with tempfile.TemporaryDirectory() as cache:
            try:
                cold, said = first_call(cache, n)
                later = statistics.median(first_call(cache, n)[0] for _ in range(LATER_RUNS))
                row(f"{n:,}", duration(cold), "yes" if said else "no", duration(later))
            except Failed as failure:
                row(f"{n:,}", failure, "", "")
