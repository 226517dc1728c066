"""The innermost loop of every matrix product: eight accumulators hide a multiply-add's latency."""

from __future__ import annotations

from .jit import inner
from .pointers import Floats
from .simd import LANES, load, splat, store


@inner
def eight_dots(rows: Floats, stride: int, panel: Floats, depth: int, out: Floats) -> None:
    """Eight rows, `stride` apart, times a (depth, LANES) panel, into (8, LANES)."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(panel, 0.0)
    for k in range(depth):
        v = load(panel, k * LANES)
        s0, s1 = s0 + v * rows[k], s1 + v * rows[stride + k]
        s2, s3 = s2 + v * rows[2 * stride + k], s3 + v * rows[3 * stride + k]
        s4, s5 = s4 + v * rows[4 * stride + k], s5 + v * rows[5 * stride + k]
        s6, s7 = s6 + v * rows[6 * stride + k], s7 + v * rows[7 * stride + k]
    sums = s0, s1, s2, s3, s4, s5, s6, s7
    for k in range(8):
        store(out, k * LANES, sums[k])
