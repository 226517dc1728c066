"""Anchors for a part that recurs in a whole, by a beam search over the partners of a few of its nodes.

Where only a share of the part recurs, several short searches start from random nodes. Further nodes, the
witnesses, then judge each: a true match places that share of them almost exactly.
"""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np

from ..table import uniform
from .jit import inner, kernel
from .pointers import Doubles, Floats, Ints, Longs, Record, Table, at
from .simd import LANES, first_lane, lane_numbers, lanes_below, load, splat, store, where_less

inner(uniform)

TASK = np.dtype(
    [
        *((name, np.int64) for name in ("m", "part", "n", "whole")),  # sizes, and where the matrices begin
        *((name, np.int64) for name in ("depth", "trials", "width", "agreeing", "key")),
    ]
)


class Beam(Record):
    tasks: Annotated[Table, TASK]
    parts: Floats
    wholes: Floats  # with a vector to spare at the end
    anchors: int  # the most nodes of the part that are matched: those of the search, and then witnesses
    nodes: Longs
    score: Doubles  # for each node of the part, while those are chosen
    paths: Ints  # (width, anchors): the partners so far
    longer: Ints
    costs: Floats  # of each path
    keys: Floats  # a heap of the best ways to go on, the worst on top
    ways: Longs
    lanes: Floats
    gaps: Doubles  # of each anchor
    found: Longs  # (pairs, 2, anchors)


@inner
def _choose_nodes(b: Beam, task: Any, trial: int, count: int) -> None:
    """Each is related to as many of the earlier ones as can be. Ties go to the furthest, or by chance."""
    u, m = at(b.parts, task.part), task.m
    for i in range(m):
        b.score[i] = 0.0
    for k in range(count):
        best, highest = 0, -1.0
        for i in range(m):
            nearest = np.inf
            for h in range(k if k or task.trials > 1 else m):
                gap = abs(u[(b.nodes[h] if k else h) * m + i] - u[i * m + i])
                nearest = min(nearest, gap) if k else gap + (nearest if h else 0.0)
            tie = (
                uniform(task.key + (trial * count + k) * m + i)
                if task.trials > 1
                else nearest / (1 + nearest) / 2
            )
            best, highest = (i, b.score[i] + tie) if b.score[i] + tie > highest else (best, highest)
        b.nodes[k] = best
        for i in range(m):
            b.score[i] += u[best * m + i] != 0 and k < task.depth
        b.score[best] = -np.inf


@inner
def _sink(b: Beam, size: int, key: float, way: int) -> None:
    """In place of the heap's top."""
    slot = 0
    while 2 * slot + 1 < size:
        child = 2 * slot + 1 + (2 * slot + 2 < size and b.keys[2 * slot + 2] > b.keys[2 * slot + 1])
        if b.keys[child] <= key:
            break
        b.keys[slot], b.ways[slot], slot = b.keys[child], b.ways[child], child
    b.keys[slot], b.ways[slot] = key, way


@inner
def _extend(b: Beam, task: Any, paths: int, known: int, k: int, width: int) -> None:
    """The heap gets the `width` best partners for node k, over all paths, judged by their first `known`."""
    u, v, n = at(b.parts, task.part + b.nodes[k]), at(b.wholes, task.whole), task.n
    for slot in range(width):
        b.keys[slot], b.ways[slot] = 1e30, -1
    for p in range(paths):
        path = at(b.paths, p * b.anchors)
        for j in range(0, n if b.costs[p] < b.keys[0] else 0, LANES):
            cost = splat(v, b.costs[p])
            for h in range(known):
                gap = load(v, path[h] * n + j) - u[b.nodes[h] * task.m]
                cost += gap * gap
            store(b.lanes, 0, cost)
            lanes = lanes_below(where_less(lane_numbers(), n - j, cost, 1e30), b.keys[0])
            while lanes:
                lane, lanes, free = first_lane(lanes), lanes & (lanes - 1), True
                for h in range(known):
                    free = free and path[h] != j + lane
                if free and b.lanes[lane] < b.keys[0]:
                    _sink(b, width, b.lanes[lane], p * n + j + lane)


@inner
def _search(b: Beam, task: Any) -> None:
    """Leaves the best path first."""
    paths, b.costs[0] = 1, 0.0
    for k in range(task.depth):
        # Three nodes nearly fix a rigid map, so the beam narrows from there.
        width = (
            task.n
            if not k
            else 1
            if k == task.depth - 1
            else max(task.width >> 2 * min(max(k - 2, 0), 3), 16)
        )
        _extend(b, task, paths, k, k, width)
        paths = 0
        for slot in range(width):
            if b.ways[slot] >= 0:
                for h in range(k):
                    b.longer[paths * b.anchors + h] = b.paths[b.ways[slot] // task.n * b.anchors + h]
                b.longer[paths * b.anchors + k] = b.ways[slot] % task.n
                b.costs[paths], paths = b.keys[slot], paths + 1
        b.paths, b.longer = b.longer, b.paths


@kernel
def match_parts(b: Beam, first: int, last: int) -> None:
    """Fills in `agreeing` anchors for each of these pairs."""
    for pair in range(first, last):
        task, record, found = b.tasks[pair], np.inf, at(b.found, 2 * pair * b.anchors)
        count = min(b.anchors, task.m) if task.trials > 1 else task.depth
        for trial in range(task.trials):
            _choose_nodes(b, task, trial, count)
            _search(b, task)
            mismatch, b.costs[0], worst = b.costs[0], 0.0, 0.0
            for k in range(count):
                b.gaps[k] = 2 * mismatch / task.depth
                if k >= task.depth:
                    _extend(b, task, 1, task.depth, k, 1)
                    b.paths[k], b.gaps[k] = max(b.ways[0], 0), b.keys[0]
            for place in range(task.agreeing):  # the nodes that are placed best come first
                best = place
                for k in range(place, count):
                    best = k if b.gaps[k] < b.gaps[best] else best
                worst, b.gaps[best] = max(b.gaps[best], 2 * mismatch / task.depth), b.gaps[place]
                b.nodes[place], b.nodes[best] = b.nodes[best], b.nodes[place]
                b.paths[place], b.paths[best] = b.paths[best], b.paths[place]
            for k in range(task.agreeing if worst < record else 0):
                found[k], found[b.anchors + k] = b.nodes[k], b.paths[k]
            record = min(record, worst)
