"""What one core can do at best, measured with loops that do nothing else."""

from __future__ import annotations

import numpy as np

from torch_spargw.kernels.cpu.jit import kernel
from torch_spargw.kernels.cpu.pointers import Floats, aligned
from torch_spargw.kernels.cpu.simd import LANES, load, splat, total
from torch_spargw.kernels.cpu.threads import run_ranges

from ...common.measuring import timed

ROUNDS = 2_000_000
STREAMED = 2**28  # bytes that one measurement reads, at least
TRIES = 5


@kernel
def _multiply_adds(p: Floats, rounds: int) -> float:
    """Twelve independent chains, enough to hide a multiply-add's latency."""
    a, b, c, d, e, f = load(p, 0), load(p, 1), load(p, 2), load(p, 3), load(p, 4), load(p, 5)
    g, h, i, j, k, m = load(p, 6), load(p, 7), load(p, 8), load(p, 9), load(p, 10), load(p, 11)
    u, v = load(p, 12), load(p, 13)
    for _ in range(rounds):
        a, b, c, d, e, f = a * u + v, b * u + v, c * u + v, d * u + v, e * u + v, f * u + v
        g, h, i, j, k, m = g * u + v, h * u + v, i * u + v, j * u + v, k * u + v, m * u + v
    return total(a + b + c + d + e + f + g + h + i + j + k + m)


@kernel
def _read(p: Floats, count: int, passes: int) -> float:
    a = b = c = d = splat(p, 0.0)
    for _ in range(passes):
        for k in range(0, count - 4 * LANES + 1, 4 * LANES):
            a, b = a + load(p, k), b + load(p, k + LANES)
            c, d = c + load(p, k + 2 * LANES), d + load(p, k + 3 * LANES)
    return total(a + b + c + d)


def arithmetic() -> float:
    """Float32 multiply-adds a second: in a loop on registers or in BLAS, whichever does more."""
    data, matrix = np.full(LANES + 16, 0.5, np.float32), np.ones((768, 768), np.float32)
    loop = min(timed(lambda: _multiply_adds(data, ROUNDS))[0] for _ in range(TRIES))
    product = min(timed(lambda: matrix @ matrix)[0] for _ in range(TRIES))
    return float(max(12 * LANES * ROUNDS / loop, len(matrix) ** 3 / product))


def shared_loop(count: int) -> float:
    """The seconds that `count` threads take to share a fixed number of multiply-adds."""
    data = np.full(LANES + 16, 0.5, np.float32)
    _multiply_adds(data, 1)
    return timed(lambda: run_ranges(count, 16, 1, lambda *_: _multiply_adds(data, ROUNDS)))[0]


def bandwidth(size: int) -> float:
    """Bytes read a second, going again and again over `size` bytes."""
    data = aligned(max(size // 4, 4 * LANES), np.float32)
    data[:] = 1
    passes = max(1, STREAMED // data.nbytes)
    return float(
        passes * data.nbytes / min(timed(lambda: _read(data, len(data), passes))[0] for _ in range(TRIES))
    )
