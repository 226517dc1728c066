"""Anchors for a noisy copy: nodes whose rows have like moments, and whose relations to each other agree."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from .jit import inner, kernel
from .pointers import Doubles, Floats, Longs, Reals, Record, Table, at, like
from .rows import Rows, read_entry, read_rows
from .simd import LANES, load, root, splat, total

MOMENTS = 8  # of a row, in one pass
MARKS = 4 * MOMENTS  # of a node, from all passes
STRIP = 512  # columns that are read at once
SIDE = np.dtype(
    [
        *((name, np.int64) for name in ("nodes", "entry", "line")),  # its size, and where it begins
        *((name, np.float64) for name in ("centre", "spread")),  # of the entries; the same for both sides
    ]
)


class Marked(Record):
    """One side of some pairs. A line is a node of a pair."""

    rows: Rows
    sides: Annotated[Table, SIDE]
    weights: Floats  # for each line, and a vector of zeros at the end
    marks: Doubles  # (lines, MARKS)
    first: int  # the first mark of the pass in hand


class Shortlist(Record):
    probes: int  # rows of x that seek their nearest marks
    length: int  # the surest of those, among which anchors are chosen
    anchors: int
    best: Longs  # for each probe: its nearest column
    nearest: Doubles  # the squared distance of their marks
    second: Doubles  # and that of the next
    doubt: Doubles  # for each place in the list
    rows: Longs
    cols: Longs
    clashes: Doubles  # (length, length)
    sums: Doubles
    chosen: Longs
    found: Longs  # (pairs, 2, anchors)
    mismatch: Doubles  # for each pair: the mean square by which its anchors' relations differ


@kernel
def row_moments(
    given: Marked, first: int, last: int, start: int, stop: int, read: Reals, strip: Floats, nodes: Longs
) -> None:
    """Adds up Chebyshev polynomials of the saturated entries, for these pairs' rows from start to stop."""
    for pair in range(first, last):
        side = given.sides[pair]
        n, centre, gain = side.nodes, like(read, side.centre), like(read, 1 / side.spread)
        for left in range(0, n, STRIP):
            count, weights = min(STRIP, n - left), at(strip, STRIP)
            for k in range(STRIP if count == STRIP else count + LANES):
                weights[k], strip[min(k, STRIP - 1)] = given.weights[side.line + left + k] * (k < count), 0.0
            for top in range(start, min(stop, n), 8):
                for r in range(8):
                    nodes[r] = min(top + r, n - 1)
                read_rows(given.rows, side.entry, n, nodes, left, left + count, read, STRIP)
                for r in range(min(8, n - top)):
                    for k in range(count):
                        strip[k] = (read[r * STRIP + k] - centre) * gain
                    s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = splat(strip, 0.0)
                    for k in range(0, count, LANES):
                        z, t0 = load(strip, k), load(weights, k)
                        z = z * 2.0 / root(z * z + 2.0)
                        t1 = t0 * z * 0.5
                        t2 = z * t1 - t0
                        t3 = z * t2 - t1
                        t4 = z * t3 - t2
                        t5 = z * t4 - t3
                        t6 = z * t5 - t4
                        t7 = z * t6 - t5
                        s1, s2, s3, s4 = s1 + t1, s2 + t2, s3 + t3, s4 + t4
                        s5, s6, s7, s8 = s5 + t5, s6 + t6, s7 + t7, s8 + (z * t7 - t6)
                    sums = s1, s2, s3, s4, s5, s6, s7, s8
                    for k in range(MOMENTS):
                        given.marks[(side.line + top + r) * MARKS + given.first + k] += total(sums[k])


@inner
def _whiten(x: Doubles, m: int, y: Doubles, n: int, first: int) -> None:
    """Gram-Schmidt over x's nodes, with the same steps on y's. Later marks are noisier, and count less."""
    for k in range(first, first + MOMENTS):
        noise = (k % MOMENTS + 1) * (k % MOMENTS + 1 + k // MOMENTS)
        for marks, count in ((x, m), (y, n)):  # each about its own mean, which noise shifts
            mean = 0.0
            for i in range(count):
                mean += marks[i * MARKS + k] / count
            for i in range(count):
                marks[i * MARKS + k] -= mean
        for j in range(k + 1):  # each earlier mark, and at last its own length
            dot = squares = 0.0
            for i in range(m):
                dot, squares = (
                    dot + x[i * MARKS + k] * x[i * MARKS + j],
                    squares + x[i * MARKS + j] * x[i * MARKS + j],
                )
            share = dot / max(squares, 1e-300) if j < k else 1 - 1 / np.sqrt(noise * (squares / m + 1e-13))
            for marks, count in ((x, m), (y, n)):
                for i in range(count):
                    marks[i * MARKS + k] -= share * marks[i * MARKS + j]


@inner
def _shortlist(s: Shortlist, x: Doubles, m: int, y: Doubles, n: int, depth: int) -> int:
    """The rows whose nearest column is nearer than the next by most. Returns how many are listed."""
    probes, listed = min(m, s.probes), 0
    for left in range(0, n, STRIP):  # a strip stays in the cache while all probes go over it
        for probe in range(probes):
            mine, best = at(x, probe * m // probes * MARKS), s.best[probe]
            nearest, second = (s.nearest[probe], s.second[probe]) if left else (np.inf, np.inf)
            for j in range(left, min(left + STRIP, n)):
                gap = 0.0
                for k in range(depth):
                    gap += (mine[k] - y[j * MARKS + k]) * (mine[k] - y[j * MARKS + k])
                    if k == 1 and gap > second:
                        break
                if gap < second:
                    best, nearest, second = (j, gap, nearest) if gap < nearest else (best, nearest, gap)
            s.best[probe], s.nearest[probe], s.second[probe] = best, nearest, second
    for probe in range(probes):
        doubt = (s.nearest[probe] + 1e-12) / (s.second[probe] + 1e-12)
        place, listed = listed, min(listed + 1, s.length)
        while place and s.doubt[place - 1] > doubt:
            s.doubt[place], s.rows[place] = s.doubt[place - 1], s.rows[place - 1]
            s.cols[place] = s.cols[place - 1]
            place -= 1
        s.doubt[place], s.rows[place], s.cols[place] = doubt, probe * m // probes, s.best[probe]
    return listed


@inner
def _grow(s: Shortlist, listed: int, seed: int, count: int) -> float:
    """Chooses `count` of the listed pairs, each the one that clashes least with those before it."""
    found = 0.0
    for c in range(listed):
        s.sums[c] = 0.0
    for k in range(count):
        s.chosen[k], found, s.sums[seed], last = seed, found + s.sums[seed], 1e300, seed
        for c in range(listed):
            s.sums[c] += s.clashes[last * listed + c]
            seed = c if c == 0 or s.sums[c] < s.sums[seed] else seed
    return found


@kernel
def alike_nodes(x: Marked, y: Marked, s: Shortlist, first: int, last: int) -> None:
    """Whitens the marks of these pairs, and fills in their anchors. A pair with few nodes gets fewer."""
    for pair in range(first, last):
        u, v = x.sides[pair], y.sides[pair]
        marks_x, marks_y = at(x.marks, u.line * MARKS), at(y.marks, v.line * MARKS)
        _whiten(marks_x, u.nodes, marks_y, v.nodes, x.first)
        listed = _shortlist(s, marks_x, u.nodes, marks_y, v.nodes, x.first + MOMENTS)
        for c in range(listed):
            for d in range(c + 1):
                gap = read_entry(x.rows, u.entry, u.nodes, s.rows[c], s.rows[d])
                gap -= read_entry(y.rows, v.entry, v.nodes, s.cols[c], s.cols[d])
                s.clashes[c * listed + d] = s.clashes[d * listed + c] = gap * gap
        count, best, lowest = min(s.anchors, (listed + 2) // 3), 0, np.inf
        for seed in range(count):
            clash = _grow(s, listed, seed, count)
            best, lowest = (seed, clash) if clash < lowest else (best, lowest)
        s.mismatch[pair] = _grow(s, listed, best, count) / max(count * (count - 1) // 2, 1)
        for k in range(count):
            s.found[2 * pair * s.anchors + k] = s.rows[s.chosen[k]]
            s.found[(2 * pair + 1) * s.anchors + k] = s.cols[s.chosen[k]]
