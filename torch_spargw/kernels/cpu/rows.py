"""Reading a relation in compiled code, eight rows at a time, whichever way it is held."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...space.relations import Dense, Relation, Sparse
from .jit import inner
from .pointers import Longs, Reals, Record, aligned, at
from .simd import LANES, load, root, splat, store

DENSE, SPARSE, DISTANCES, SQUARES = range(4)


class Rows(Record):
    kind: int
    values: Reals  # for points, (nodes, dimensions)
    panels: Reals  # the same points, as `as_panels` lays them out
    dimensions: int
    starts: Longs  # of a sparse relation's rows
    columns: Longs


def rows_of(relation: Relation) -> Rows:
    if isinstance(relation, Dense):
        return Rows(kind=DENSE, values=relation.values)
    if isinstance(relation, Sparse):
        return Rows(kind=SPARSE, values=relation.values, starts=relation.row_starts, columns=relation.cols)
    points = relation.values.numpy(force=True)
    kind = SQUARES if relation.squared else DISTANCES
    return Rows(kind=kind, values=points, panels=as_panels(points), dimensions=points.shape[1])


def as_panels(matrix: Any, fill: float = 0.0) -> Any:
    """(n, depth) as (panels, depth, LANES), so that one load has one coordinate of LANES rows."""
    whole, depth = len(matrix) // LANES, matrix.shape[1]
    out = aligned((whole + 1) * depth * LANES, matrix.dtype).reshape(whole + 1, depth, LANES)
    out[:whole] = matrix[: whole * LANES].reshape(whole, LANES, depth).transpose(0, 2, 1)
    out[whole] = fill
    out[whole, :, : len(matrix) % LANES] = matrix[whole * LANES :].T
    return out


def eight_nodes() -> Any:
    return np.zeros(8, np.int64)


@inner
def _read_distances(rows: Rows, nodes: Longs, start: int, stop: int, out: Reals, stride: int) -> None:
    depth, points = rows.dimensions, rows.values
    p0, p1, p2, p3 = nodes[0] * depth, nodes[1] * depth, nodes[2] * depth, nodes[3] * depth
    p4, p5, p6, p7 = nodes[4] * depth, nodes[5] * depth, nodes[6] * depth, nodes[7] * depth
    for k in range(start, stop, LANES):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(points, 0.0)
        for d in range(depth):
            v = load(rows.panels, k * depth + d * LANES)
            g0, g1, g2, g3 = v - points[p0 + d], v - points[p1 + d], v - points[p2 + d], v - points[p3 + d]
            g4, g5, g6, g7 = v - points[p4 + d], v - points[p5 + d], v - points[p6 + d], v - points[p7 + d]
            s0, s1, s2, s3 = s0 + g0 * g0, s1 + g1 * g1, s2 + g2 * g2, s3 + g3 * g3
            s4, s5, s6, s7 = s4 + g4 * g4, s5 + g5 * g5, s6 + g6 * g6, s7 + g7 * g7
        sums = s0, s1, s2, s3, s4, s5, s6, s7
        for r in range(8):
            store(out, r * stride + k - start, root(sums[r]) if rows.kind == DISTANCES else sums[r])


@inner
def read_rows(
    rows: Rows, offset: int, n: int, nodes: Longs, start: int, stop: int, out: Reals, stride: int
) -> None:
    """Eight rows from `start`, a multiple of LANES, to `stop`; then finite numbers up to a whole vector."""
    if rows.kind >= DISTANCES:
        _read_distances(rows, nodes, start, stop, out, stride)
    for r in range(8 if rows.kind < DISTANCES else 0):
        line, i = at(out, r * stride), nodes[r]
        for k in range(0 if rows.kind == SPARSE else (stop - start - 1) & -LANES, stop - start, LANES):
            store(line, k, 0.0)
        if rows.kind == SPARSE:
            for e in range(rows.starts[i], rows.starts[i + 1]):
                if start <= rows.columns[e] < stop:
                    line[rows.columns[e] - start] = rows.values[e]
        else:
            for k in range(stop - start):
                line[k] = rows.values[offset + i * n + start + k]


@inner
def read_entry(rows: Rows, offset: int, n: int, i: int, k: int) -> float:
    """Of a relation that is not sparse."""
    squares, depth = 0.0, rows.dimensions
    for d in range(depth):
        gap = np.float64(rows.values[i * depth + d]) - rows.values[k * depth + d]
        squares += gap * gap
    if rows.kind == DENSE:
        return np.float64(rows.values[offset + i * n + k])
    return squares if rows.kind == SQUARES else np.sqrt(squares)
