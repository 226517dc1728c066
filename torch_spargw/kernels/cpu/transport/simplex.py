"""Exact transport by the network simplex, for masses on which shortest paths are slow.

Unequal masses tie the whole plan into one tree, and each shortest path then searches most of it. The
simplex keeps that tree, and exchanges one of its arcs at a time.
"""

from __future__ import annotations

import numpy as np

from ..jit import inner
from ..pointers import Ints, at, int64
from ..simd import LANES, least, load, maximum, splat, where_less
from .state import FAR, NEGLIGIBLE, Transport, append, cheapest, entry, lowest_in_row, peel, refresh_prices

BLOCK = (32, 4)  # rows of a sparse cost, and of a dense one, among which each entering arc is chosen
STALLED = 200  # pivots for each node after which the tolerance doubles, so that rounding cannot keep it going


@inner
def _try_arc(t: Transport, e: int, hung: int) -> int:
    """Fills an arc of the plan if both its ends have room. The one that is then full hangs from the other."""
    tree, row, column = t.tree, int64(t.plan.rows[e]), t.m + t.spare + t.plan.cols[e]
    if tree.parent[row] >= 0 or tree.parent[column] >= 0 or entry(t, row, t.plan.cols[e]) == FAR:
        return hung
    # In a tie the row stays, since an empty arc must point toward the root for the rule against cycling.
    child, above = (row, column) if t.residual[row] < t.residual[column] - NEGLIGIBLE else (column, row)
    tree.parent[child], tree.amount[child], tree.moved[hung] = above, t.residual[child], child
    t.residual[above] = max(t.residual[above] - t.residual[child], 0.0)
    return hung + 1


@inner
def plant(t: Transport) -> None:
    """A first tree, from as many of the plan's arcs as fit. The rest of the mass goes through the root."""
    tree, forest, root, hung = t.tree, t.forest, t.m + t.n + 2 * t.spare, 0
    for node in range(root + 1):
        tree.parent[node], tree.size[node] = -1, 1
    for k in range(peel(t)):
        hung = _try_arc(t, forest.link[forest.order[k]], hung)
    for e in range(t.plan.count):
        hung = _try_arc(t, e, hung)
    for node in range(root):
        if tree.parent[node] < 0:
            tree.parent[node], tree.amount[node], tree.moved[hung] = root, t.residual[node], node
            hung = hung + 1
        if node >= t.m + t.spare:
            tree.amount[node] = max(tree.amount[node], 1e-300)
    for k in range(root):  # children come before their parents
        node = tree.moved[k]
        tree.place[node] = tree.size[tree.parent[node]]
        tree.size[tree.parent[node]] += tree.size[node]
    tree.order[0], tree.place[root], tree.valid = root, 0, 1
    for k in range(root - 1, -1, -1):
        node = tree.moved[k]
        tree.place[node] += tree.place[tree.parent[node]]
        tree.order[tree.place[node]] = node


@inner
def _set_potentials(t: Transport) -> float:
    """To those of the tree. Returns the least reduced cost that float64 can tell from none.

    The way through the root follows the potentials in hand, and costs more than any other way.
    """
    tree, rows, root, size, detour = t.tree, t.m + t.spare, t.m + t.n + 2 * t.spare, 0.0, 0.0
    for i in range(rows):
        t.potential[i] = low = cheapest(t, i)[1]
        size = max(size, abs(low) * (low < FAR))
        if t.stride and i < t.m:
            highest = splat(t.prices, 0.0)
            for j in range(0, t.stride, LANES):
                slack = load(t.dense, i * t.stride + j) - load(t.prices, j) - low
                highest = maximum(highest, where_less(slack, FAR / 8, slack, 0.0))  # not the padding
            detour = max(detour, -least(highest * -1.0))
        for e in range(0 if t.stride or i == t.m else t.starts[i + 1] - t.starts[i]):
            slack = t.costs[t.starts[i] + e] - t.potential[rows + t.cols[t.starts[i] + e]] - low
            detour = max(detour, root * slack)
    for node in range(rows, root if t.spare else 0):
        detour = max(detour, (1 if t.stride else root) * 2 * (size + abs(t.potential[node])))
    toll = 16 * t.tie + 1e-5 * size + 1.01 * detour
    for k in range(root):
        node = tree.order[k + 1]
        above = tree.parent[node]
        if above < root:
            t.potential[node] = entry(t, min(node, above), max(node, above) - rows) - t.potential[above]
        elif node < rows:
            t.potential[node] = t.potential[node] * (t.potential[node] < FAR) + toll
    return 1e-14 * (size + toll)


@inner
def _copy(source: Ints, start: int, stop: int, target: Ints, count: int) -> int:
    for k in range(stop - start):
        target[count + k] = source[start + k]
    return count + stop - start


@inner
def _regraft(t: Transport, cut: int, inside: int, outside: int, amount: float, shift: float) -> None:
    """Take the subtree of `cut` off its parent, and hang it by its node `inside` from `outside`."""
    tree, rows = t.tree, t.m + t.spare
    parent, size, order, place = tree.parent, tree.size, tree.order, tree.place
    length, start, goal = size[cut], place[cut], place[outside] + 1
    node, above, count, hole = inside, outside, 0, place[inside]
    while above != cut:  # each node on the way up becomes the last child of the one before it
        first, before, following = place[node], count, parent[node]
        count = _copy(order, first, hole, tree.moved, count)
        count = _copy(order, hole + before, first + size[node], tree.moved, count)
        tree.amount[node], amount = amount, tree.amount[node]
        parent[node], size[node] = above, length - before
        node, above, hole = following, node, first
    if goal <= start:
        for k in range(start - 1, goal - 1, -1):
            node = order[k]
            order[k + length], place[node] = node, k + length
    else:
        goal -= length
        for k in range(start, goal):
            node = order[k + length]
            order[k], place[node] = node, k
    for k in range(length):
        node = tree.moved[k]
        order[goal + k], place[node] = node, goal + k
        t.potential[node] += shift if node < rows else -shift


@inner
def _pivot(t: Transport, row: int, column: int, reduced: float) -> None:
    """Push mass around the cycle that this entry closes, until an arc of the tree is empty.

    Of several, the last to empty in the cycle's direction leaves, which rules out cycling (Cunningham).
    """
    parent, size, amount, rows = t.tree.parent, t.tree.size, t.tree.amount, t.m + t.spare
    left, right, room, cut, from_row = row, column, np.inf, row, True
    while left != right:
        if size[left] < size[right]:
            if left < rows and amount[left] < room:
                room, cut, from_row = amount[left], left, True
            left = parent[left]
        else:
            if right >= rows and amount[right] <= room:
                room, cut, from_row = amount[right], right, False
            right = parent[right]
    inside, outside = (row, column) if from_row else (column, row)
    for end in range(2):
        node = inside if end else outside
        push, growth = room if node < rows else -room, 0 if end else size[cut]
        while node != left:
            amount[node] += -push if node < rows else push
            size[node] += growth
            growth = -size[cut] if node == cut else growth
            node = parent[node]
    _regraft(t, cut, inside, outside, room, reduced if from_row else -reduced)


@inner
def simplex(t: Transport) -> None:
    """From the tree, which is newly planted or was left by another cost, to the cheapest plan."""
    tree, rows, root, block = t.tree, t.m + t.spare, t.m + t.n + 2 * t.spare, BLOCK[int(t.stride > 0)]
    tie, i, idle, pivots, level = max(t.tie, _set_potentials(t)), 0, 0, 0, 0.0
    while idle < t.m and pivots < 64 * STALLED * root:  # no finite cost outlasts so many doublings
        if not idle:
            level = t.potential[rows]
            refresh_prices(t, level)
        row, best = -1, -tie
        for turn in range(block + t.spare):  # the spare row feeds many columns, and so is always searched
            k = i if turn < block else t.m
            if t.stride and not t.spare:
                reduced = (
                    lowest_in_row(at(t.dense, k * t.stride), t.prices, t.stride) - level - t.potential[k]
                )
            else:
                reduced = cheapest(t, k)[1] - t.potential[k]
            if reduced < best:
                row, best = k, reduced
            if turn < block:
                i, idle = i + 1 if i + 1 < t.m else 0, idle + 1
        if row >= 0:
            column, lowest = cheapest(t, row)
            if lowest - t.potential[row] < -0.5 * tie:  # in float64, or rounding could offer it for ever
                _pivot(t, row, rows + column, lowest - t.potential[row])
                idle, pivots = 0, pivots + 1
                tie *= 2.0 if pivots % (STALLED * root) == 0 else 1.0
    t.plan.count = 0
    for node in range(root):
        above = tree.parent[node]
        t.residual[node] = tree.amount[node] * (above == root)
        if above < root and tree.amount[node] > 1e-3 * NEGLIGIBLE:
            append(t.plan, min(node, above), max(node, above) - rows, tree.amount[node])
