"""Exact transport by successive shortest paths.

Each row sends its mass along the cheapest path to a column with room, found by Dijkstra's method
on reduced costs. Unlike a simplex it starts from any column potentials, and good ones keep the
searches short, which suits a sequence of similar problems.

Where searches grow long, one search from all unfinished rows at once finds many paths for the price
of one. Which kind pays depends on the problem, so the two alternate, and single searches go on for
as long as they cost less for each path than the last joint one did.
"""

from __future__ import annotations

import numpy as np

from ..jit import inner
from ..pointers import at, int64
from ..simd import LANES, lane_numbers, least, load, maximum, minimum, splat, store, where_less
from .state import FAR, NEGLIGIBLE, Flow, Transport, append, lowest_in_row, most_arcs

FIRST_PRICE = 24.0  # nodes visited for each path that the first single searches may average
UNSEEN, CLOSED, DEAD = -1, -2, -3  # a column's place, when it is not in the heap


@inner
def _send(flow: Flow, i: int, j: int, amount: float) -> None:
    """Change the mass from i to j."""
    before, e = -1, flow.first[j]
    while e >= 0 and flow.source[e] != i:
        before, e = e, flow.following[e]
    if e < 0:
        e = flow.unused
        flow.unused, flow.following[e], flow.first[j] = flow.following[e], flow.first[j], e
        flow.source[e], flow.amount[e], flow.used = i, amount, flow.used + 1
        return
    flow.amount[e] += amount
    if flow.amount[e] > 1e-3 * NEGLIGIBLE:
        return
    if before < 0:
        flow.first[j] = flow.following[e]
    else:
        flow.following[before] = flow.following[e]
    flow.following[e], flow.unused, flow.used = flow.unused, e, flow.used - 1


@inner
def _augment(t: Transport, end: int) -> bool:
    """Push all that fits along the path that the search found to column `end`; whether anything did."""
    flow, amount, i = t.flow, t.residual[t.m + end], t.flow.parent[end]
    while flow.via[i] < t.n and amount > 0:
        e = flow.first[flow.via[i]]
        while e >= 0 and flow.source[e] != i:  # an earlier path of the same search may have emptied the arc
            e = flow.following[e]
        amount, i = min(amount, flow.amount[e] if e >= 0 else 0.0), flow.parent[flow.via[i]]
    if amount <= 0 or t.residual[i] <= NEGLIGIBLE or flow.used >= flow.capacity // 2:
        return False
    amount, j = min(amount, t.residual[i]), end
    t.residual[i] -= amount
    t.residual[t.m + end] -= amount
    while j < t.n:
        row = flow.parent[j]
        _send(flow, row, j, amount)
        j = flow.via[row]
        if j < t.n:
            _send(flow, row, j, -amount)
    return True


@inner
def _reach(flow: Flow, j: int, seen: int) -> int:
    """Add the rows that send to column j to those reached; returns the new count."""
    e = flow.first[j]
    while e >= 0:
        i = flow.source[e]
        if flow.via[i] < 0:
            flow.via[i], flow.reached[seen], seen = j, i, seen + 1
        e = flow.following[e]
    return seen


@inner
def _relax(t: Transport, i: int, offset: float) -> int:
    """Lower the columns' distances through row i, and return the nearest open column."""
    cost, lengths, width = at(t.dense, i * t.stride), t.flow.lengths, t.stride
    best, where, numbers = splat(cost, FAR), lane_numbers(), lane_numbers()
    for j in range(0, width, LANES):
        penalty, old = load(lengths, 2 * width + j), load(lengths, j)
        # A closed column keeps its parent, even if rounding offers it a shorter way.
        new = maximum(load(cost, j) - load(t.prices, j) + offset, where_less(penalty, FAR / 2, -FAR, FAR))
        store(lengths, width + j, where_less(new, old, i, load(lengths, width + j)))
        new = minimum(new, old)
        store(lengths, j, new)
        key = new + penalty
        where, best, numbers = where_less(key, best, numbers, where), minimum(key, best), numbers + LANES
    return int(least(where_less(splat(cost, least(best)), best, FAR, where)))


@inner
def _search_dense(t: Transport, seen: int, single: bool) -> tuple[int, int]:
    """From the first rows `seen`. Returns the columns closed and the rows reached."""
    flow, lengths, width, room = t.flow, t.flow.lengths, t.stride, at(t.residual, t.m)
    for j in range(0, width, LANES):
        store(lengths, j, FAR)
    wanted, nearest = int(single), 0
    for j in range(0 if single else t.n):
        wanted += room[j] > NEGLIGIBLE
    for k in range(seen):
        row = at(t.dense, flow.reached[k] * width)
        nearest = _relax(t, flow.reached[k], -lowest_in_row(row, t.prices, width))
    done, level = 0, lengths[nearest]
    while wanted and done < t.n:
        j, scanned = nearest, seen
        flow.parent[j], flow.closed[done], lengths[2 * width + j] = lengths[width + j], j, FAR
        done, level, wanted = done + 1, lengths[j], wanted - (room[j] > NEGLIGIBLE)
        if wanted:
            seen = _reach(flow, j, seen)
            for k in range(scanned, seen):
                i = flow.reached[k]
                nearest = _relax(t, i, np.float64(level) - t.dense[i * width + j] + t.prices[j])
            if seen == scanned:
                nearest = _relax(t, 0, FAR)
    for k in range(done):
        t.prices[flow.closed[k]] += min(lengths[flow.closed[k]] - level, 0.0)
    return done, seen


@inner
def _sift_up(flow: Flow, slot: int, j: int, key: float) -> None:
    """Put column j with `key` into the four-way heap, at `slot` or above."""
    while slot and flow.keys[(slot - 1) >> 2] > key:
        above = (slot - 1) >> 2
        flow.heap[slot], flow.keys[slot] = flow.heap[above], flow.keys[above]
        flow.place[flow.heap[slot]], slot = slot, above
    flow.heap[slot], flow.keys[slot], flow.place[j] = j, key, slot


@inner
def _drop_top(flow: Flow, size: int) -> None:
    """Fill the top's slot; `size` is the heap's without the top."""
    j, key, slot = flow.heap[size], flow.keys[size], 0
    while 4 * slot + 1 < size:
        child = 4 * slot + 1
        for other in range(child + 1, min(child + 4, size)):
            child = other if flow.keys[other] < flow.keys[child] else child
        if flow.keys[child] >= key:
            break
        flow.heap[slot], flow.keys[slot] = flow.heap[child], flow.keys[child]
        flow.place[flow.heap[slot]], slot = slot, child
    flow.heap[slot], flow.keys[slot], flow.place[j] = j, key, slot


@inner
def _search_sparse(t: Transport, seen: int, single: bool) -> tuple[int, int]:
    flow, price, room = t.flow, at(t.potential, t.m), at(t.residual, t.m)
    scanned, size, done, end, bound, level, furthest = 0, 0, 0, -1, FAR, 0.0, -1.0
    while True:
        while scanned < seen:
            i, scanned, potential = flow.reached[scanned], scanned + 1, FAR
            for e in range(t.starts[i], t.starts[i + 1]):
                if flow.via[i] == t.cols[e] or (flow.via[i] == t.n and flow.place[t.cols[e]] != DEAD):
                    potential = min(potential, t.costs[e] - price[t.cols[e]])
            for e in range(t.starts[i], t.starts[i + 1]):
                j = t.cols[e]
                new = level + max(t.costs[e] - price[j] - potential, 0.0)
                if new >= bound or flow.place[j] < UNSEEN:
                    continue
                if single and room[j] > NEGLIGIBLE:  # nothing beyond a column with room matters
                    end, bound, flow.parent[j] = j, new, i
                elif flow.place[j] == UNSEEN or new < flow.keys[flow.place[j]]:
                    slot, size = (size, size + 1) if flow.place[j] == UNSEEN else (int64(flow.place[j]), size)
                    _sift_up(flow, slot, j, new)
                    flow.parent[j] = i
        if size == 0 or flow.keys[0] >= bound:
            break
        j, level, size = flow.heap[0], flow.keys[0], size - 1
        _drop_top(flow, size)
        flow.place[j], flow.distance[j], flow.closed[done], done = CLOSED, level, j, done + 1
        furthest = level if room[j] > NEGLIGIBLE else furthest
        seen = _reach(flow, j, seen)
    if end >= 0:
        flow.distance[end], furthest, flow.closed[done], done = bound, bound, end, done + 1
    for k in range(size):
        flow.place[flow.heap[k]] = UNSEEN
    for k in range(done):  # without a way out, these columns can help no later row either
        flow.place[flow.closed[k]] = UNSEEN if furthest >= 0 else DEAD
        price[flow.closed[k]] -= max(furthest - flow.distance[flow.closed[k]], 0.0)
    return done, seen


@inner
def _search(t: Transport, first: int, last: int) -> tuple[int, int]:
    """From the rows between these that still have mass. Returns the paths found and the nodes visited."""
    flow, seen, paths, single = t.flow, 0, 0, last - first == 1
    for i in range(first, last):
        if t.residual[i] > NEGLIGIBLE:
            flow.via[i], flow.reached[seen], seen = t.n, i, seen + 1
    if not seen:
        return 0, 0
    done, seen = _search_dense(t, seen, single) if t.stride else _search_sparse(t, seen, single)
    for k in range(done):
        j = flow.closed[k]
        if t.residual[t.m + j] > NEGLIGIBLE:
            paths += _augment(t, j)
        if t.stride:  # among equally near columns, one with room comes first
            flow.lengths[2 * t.stride + j] = 0.0 if t.residual[t.m + j] > NEGLIGIBLE else t.tie
    for k in range(seen):
        flow.via[flow.reached[k]] = -1
    return paths, done + seen


@inner
def shortest_paths(t: Transport, budget: float) -> bool:
    """Whether `budget` visits were enough. Either way the plan is what has been sent, at least cost."""
    flow, origin, price = t.flow, 0, FIRST_PRICE
    flow.capacity, flow.unused, flow.used = most_arcs(t.m, t.n), 0, 0
    for e in range(flow.capacity):
        flow.following[e] = e + 1
    for i in range(t.m):
        flow.via[i] = -1
    for j in range(t.n):
        flow.first[j], flow.place[j] = -1, UNSEEN
    for j in range(t.stride):
        flow.lengths[2 * t.stride + j] = FAR if j >= t.n else t.tie * (t.residual[t.m + j] <= NEGLIGIBLE)
    while origin < t.m and budget > 0:
        credit = np.float64(t.n)
        while origin < t.m and min(credit, budget) > 0:
            paths, visits = _search(t, origin, origin + 1)
            credit, budget, origin = credit + price * paths - visits, budget - visits, origin + (paths == 0)
        if origin < t.m:
            paths, visits = _search(t, origin, t.m)
            price, budget = visits / max(paths, 1), budget - visits
    t.plan.count = 0
    for j in range(t.n):
        t.potential[t.m + j], e = t.prices[j] if t.stride else t.potential[t.m + j], flow.first[j]
        while e >= 0:
            append(t.plan, flow.source[e], j, flow.amount[e])
            e = flow.following[e]
    return origin == t.m
