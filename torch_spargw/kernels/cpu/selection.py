"""Passes over all entries of one large pair or relation, eight rows by one vector at a time, in float32."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...space.relations import Relation
from ..affinity import Affinity
from .jit import inner, kernel
from .pointers import Doubles, Floats, Longs, Reals, Record, at, like
from .product import eight_dots
from .rows import DISTANCES, SQUARES, Rows, as_panels, eight_nodes, read_rows, rows_of
from .simd import LANES, first_lane, lanes_below, load, store
from .threads import run_ranges, thread_count

GRAIN = 8e6  # multiplications that are worth waking a thread for
PIECE = 1e9  # and that a thread takes at a time, at most
STRIP = 512  # columns that are read at once, so that eight rows of them stay in the first cache


def run_rows(size: int, work_per_row: float, run: Callable[[int, int], object]) -> None:
    """In pieces of whole eights."""
    threads = thread_count(size * work_per_row, GRAIN)
    run_ranges(
        threads, size, 8 * max(1, int(min(size / (4 * threads - 3) + 8, PIECE / work_per_row)) // 8), run
    )


class _Choice(Record):
    """An `Affinity`, and each row's best columns so far."""

    n: int
    depth: int
    left: Floats  # with rows of zeros up to a multiple of eight
    right: Floats  # in panels
    shift: Floats
    features: Rows  # x's as its values, and y's as its panels
    weight: float
    count: int
    values: Floats
    columns: Longs


@inner
def offer(values: Floats, columns: Longs, count: int, costs: Floats, first: int) -> None:
    """Keeps those of a vector of costs, of the columns from `first`, that are among the `count` lowest."""
    lanes = lanes_below(load(costs, 0), values[count - 1])
    while lanes:
        lane, slot, lanes = first_lane(lanes), count - 1, lanes & (lanes - 1)
        if costs[lane] < values[slot]:
            while slot and values[slot - 1] > costs[lane]:
                values[slot], columns[slot], slot = values[slot - 1], columns[slot - 1], slot - 1
            values[slot], columns[slot] = costs[lane], first + lane


@kernel
def _select(c: _Choice, start: int, stop: int, strips: Reals, tile: Floats, nodes: Longs) -> None:
    for first in range(0, c.n, STRIP):  # a strip of columns meets all rows before the next
        last = min(first + STRIP, c.n)
        for top in range(start, stop, 8):
            for r in range(8):
                nodes[r] = min(top + r, stop - 1)
            if c.weight:
                read_rows(c.features, 0, 0, nodes, first, last, strips, STRIP)
            for j in range(first, last, LANES):
                eight_dots(at(c.left, top * c.depth), c.depth, at(c.right, j * c.depth), c.depth, tile)
                for r in range(8):
                    cost, best = load(tile, r * LANES) + load(c.shift, j), (top + r) * c.count
                    store(tile, r * LANES, cost)
                    for lane in range(LANES if c.weight else 0):
                        tile[r * LANES + lane] += np.float32(c.weight) * strips[r * STRIP + j - first + lane]
                    if lanes_below(load(tile, r * LANES), c.values[best + c.count - 1]):
                        offer(at(c.values, best), at(c.columns, best), c.count, at(tile, r * LANES), j)


def select(affinity: Affinity, shift: Tensor, count: int) -> tuple[Tensor, Tensor]:
    (m, depth), (own, others) = affinity.left.shape, affinity.features or (shift[:, None], shift[:1, None])
    left = torch.nn.functional.pad(affinity.left, (0, 0, 0, -m % 8))
    kind = SQUARES if affinity.squared else DISTANCES
    values, columns = np.full((len(left), count), 1e38, np.float32), np.zeros((len(left), count), np.int64)
    choice = _Choice(
        n=len(shift),
        depth=depth,
        left=left,
        right=as_panels(affinity.right.numpy()),
        shift=as_panels(shift.numpy()[:, None], 3e38),
        features=Rows(kind=kind, values=own, panels=as_panels(others.numpy()), dimensions=own.shape[1]),
        weight=affinity.weight if affinity.features else 0.0,
        count=count,
        values=values,
        columns=columns,
    )
    work = len(shift) * (depth + 2 * own.shape[1] + 8)
    run_rows(m, work, lambda *some: _select(choice, *some, 8 * STRIP, 8 * LANES, eight_nodes()))
    return torch.from_numpy(values[:m]), torch.from_numpy(columns[:m])


@kernel
def _sampled_dots(
    left: Floats, right: Floats, depth: int, rows: Longs, cols: Longs, count: int, out: Doubles
) -> None:
    for e in range(count):
        u, v, found = at(left, rows[e] * depth), at(right, cols[e] * depth), 0.0
        for k in range(depth):
            found += np.float64(u[k]) * v[k]
        out[e] = found


def sampled_dots(left: Tensor, right: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    out = np.empty(len(rows))
    _sampled_dots(left.float(), right.float(), left.shape[1], rows, cols, len(rows), out)
    return torch.from_numpy(out)


class _Product(Record):
    """((X - shift) * factor) @ vectors, or the same of the entries' squares."""

    rows: Rows
    n: int
    shift: float
    factor: float
    squared: int
    panels: Floats  # (width / LANES, n, LANES)
    width: int
    out: Floats


@kernel
def _multiply(p: _Product, start: int, stop: int, read: Reals, strips: Floats, nodes: Longs) -> None:
    offset, gain, tile = like(read, p.shift), like(read, p.factor), at(strips, 8 * STRIP)
    for first in range(0, p.n, STRIP):  # outermost, so that all rows find its panels in the cache
        count = min(STRIP, p.n - first)
        for top in range(start, stop, 8):
            for r in range(8):
                nodes[r] = min(top + r, p.n - 1)
            read_rows(p.rows, 0, p.n, nodes, first, first + count, read, STRIP)
            for r in range(0, 8 * STRIP, STRIP):
                for k in range(count):
                    value = (read[r + k] - offset) * gain
                    strips[r + k] = value * value if p.squared else value
            for c in range(0, p.width, LANES):
                eight_dots(strips, STRIP, at(p.panels, c * p.n + first * LANES), count, tile)
                for r in range(8):
                    place = (top + r) * p.width + c
                    store(p.out, place, load(p.out, place) + load(tile, r * LANES))


def multiply(
    relation: Relation, vectors: Tensor, shift: float, factor: float, squared: bool = False
) -> Tensor:
    (n, count), rows = vectors.shape, rows_of(relation)
    panels: Any = as_panels(vectors.numpy().T)[: -(-count // LANES)]
    out = np.zeros((n + 8, len(panels) * LANES), np.float32)
    terms = {"shift": shift, "factor": factor, "squared": squared}
    product = _Product(rows=rows, n=n, **terms, panels=panels, width=out.shape[1], out=out)
    work = n * (out.shape[1] + 8 + rows.dimensions)
    run_rows(n, work, lambda *some: _multiply(product, *some, 8 * STRIP, 8 * (STRIP + LANES), eight_nodes()))
    return torch.from_numpy(out[:n, :count])
