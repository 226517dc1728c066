"""The figures of `Summary` for dense relations, in two passes."""

from __future__ import annotations

import numpy as np

from ...problem import PackedSpaces
from ...problem.summary import Summary
from .jit import kernel
from .pointers import Doubles, Longs, Reals, at


@kernel
def _summarise(matrix: Reals, a: Doubles, sizes: Longs, count: int, out: Doubles) -> None:
    for space in range(count):
        n, mass, mean, filled, low, high = sizes[space], 0.0, 0.0, 0.0, matrix[0], matrix[0]
        for i in range(n):
            row, first, stored = at(matrix, i * n), 0.0, 0.0
            for k in range(n):
                low, high = min(low, row[k]), max(high, row[k])
                first, stored = first + row[k] * a[k], stored + a[k] * (row[k] != 0)
            mass, mean, filled = mass + a[i], mean + first * a[i], filled + stored * a[i]
        centre, mean, gain = mean / max(filled, 1e-300), mean / (mass * mass), 1 / max(high - low, 1e-300)
        variance = by_row = diagonal = second = fourth = between = 0.0
        for i in range(n):
            row, first, squares, two, four, others = at(matrix, i * n), 0.0, 0.0, 0.0, 0.0, 0
            for k in range(n):
                gap, square = row[k] - mean, (row[k] - centre) * gain * (row[k] != 0)
                square *= square
                first, squares = first + gap * a[k], squares + gap * gap * a[k]
                two, four = two + square * a[k], four + square * square * a[k]
                others += (row[k] != low) & (row[k] != high)
            share = a[i] / (mass * mass)
            variance, by_row = variance + squares * share, by_row + first * first / mass * share
            second, fourth, between = second + two * share, fourth + four * share, between + others
            diagonal += max(row[i] - mean, 0.0) * (row[i] - mean) * a[i] * share
        filled /= mass * mass
        kurtosis = filled * fourth / (second * second + 1e-30)
        ends = mass, np.float64(low), np.float64(high)
        figures = (*ends, mean, variance, by_row, diagonal, filled, kurtosis, between)
        for k in range(len(figures)):
            out[k * count + space] = figures[k]
        matrix, a = at(matrix, n * n), at(a, n)


def summarise(spaces: PackedSpaces) -> Summary:
    out = np.empty((len(Summary._fields), len(spaces.sizes)))
    _summarise(spaces.relation.values, spaces.host_weights, spaces.sizes, len(spaces.sizes), out)
    return Summary(*out)
