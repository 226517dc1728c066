"""A colouring of two spaces' nodes, in which each colour is as common in one as in the other.

Each side keeps its nodes in an order, and a colour's nodes take the same stretch of both orders. Colours are
numbered as they arise.
"""

from __future__ import annotations

from .jit import inner
from .pointers import Longs, Record


class Ordering(Record):
    order: Longs  # by place, as is the next
    key: Longs
    place: Longs  # by node, as is the next
    colour: Longs
    touched: Longs  # by colour: how many of its nodes have a key


class Colouring(Record):
    x: Ordering
    y: Ordering
    count: int
    start: Longs  # by colour, as are the next three
    end: Longs
    parent: Longs  # from which it was split
    below: Longs  # those above this, up to the colour itself, have one node each
    waiting: int  # how many colours are touched
    pending: Longs  # and which
    spare: Longs  # two for each node


def new_colouring(n: int) -> Colouring:
    x, y = (Ordering(**dict.fromkeys(("order", "key", "place", "colour", "touched"), n + 1)) for _ in "xy")
    return Colouring(
        x=x, y=y, **dict.fromkeys(("start", "end", "parent", "below", "pending"), n + 1), spare=2 * n + 2
    )


@inner
def reset(c: Colouring, n: int) -> None:
    for side in (c.x, c.y):
        for v in range(n):
            side.order[v], side.place[v], side.colour[v], side.touched[v] = v, v, 0, 0
    c.start[0], c.end[0], c.count, c.waiting = 0, n, 1, 0


@inner
def touch(c: Colouring, side: Ordering, v: int, amount: int) -> None:
    """Adds to a node's key. Touched nodes gather at the front of their colour."""
    colour, p = side.colour[v], side.place[v]
    front = c.start[colour] + side.touched[colour]
    if p < front:
        side.key[p] += amount
        return
    if c.x.touched[colour] + c.y.touched[colour] == 0:
        c.pending[c.waiting], c.waiting = colour, c.waiting + 1
    other = side.order[front]
    side.order[p], side.place[other] = other, p
    side.order[front], side.place[v], side.key[front] = v, front, amount
    side.touched[colour] += 1


@inner
def _sort(side: Ordering, start: int, stop: int) -> None:
    """Shell's sort, which needs no room and is quick on the usual short or level stretch."""
    gap = stop - start
    while gap > 1:
        gap = gap * 3 // 8 | 1
        for p in range(start + gap, stop):
            key, v, q = side.key[p], side.order[p], p
            while q - gap >= start and side.key[q - gap] > key:
                side.key[q], side.order[q], q = side.key[q - gap], side.order[q - gap], q - gap
            side.key[q], side.order[q] = key, v
    for p in range(start, stop):
        side.place[side.order[p]] = p


@inner
def _divide(c: Colouring, colour: int, stop: int, slack: int) -> bool:
    """Cuts a colour at `stop`, and before it wherever keys are more than `slack` apart."""
    start, end, left, right, excess, uneven = c.start[colour], c.end[colour], c.x.key, c.y.key, 0, False
    for p in range(start, stop):
        excess += left[p] - right[p]
        uneven |= (left[p] != left[start]) | (right[p] != right[start])
    if abs(excess) > slack * (stop - start):
        return False
    if uneven:
        _sort(c.x, start, stop)
        _sort(c.y, start, stop)
    first, largest, ends = start, stop, c.spare  # at the start of each part, its end
    ends[stop] = end
    for p in range(start, stop):
        if abs(left[p] - right[p]) > slack:
            return False
        if p + 1 == stop or min(left[p + 1], right[p + 1]) - max(left[p], right[p]) > slack:
            ends[first] = p + 1
            largest, first = first if p + 1 - first > ends[largest] - largest else largest, p + 1
    # The largest part keeps the number, so a node changes colour at most log n times.
    c.start[colour], c.end[colour] = largest, ends[largest]
    while start < end:
        if start != largest:
            new, c.count = c.count, c.count + 1
            c.start[new], c.end[new], c.parent[new], c.below[new] = start, ends[start], colour, new - 1
            for p in range(start, ends[start]):
                c.x.colour[c.x.order[p]] = c.y.colour[c.y.order[p]] = new
        start = ends[start]
    return True


@inner
def split(c: Colouring, slack: int) -> bool:
    """Divides the touched colours by their keys. False if the two sides disagree."""
    agree = True
    for k in range(c.waiting):
        colour = c.pending[k]
        count = c.x.touched[colour]
        agree = agree and count == c.y.touched[colour] and _divide(c, colour, c.start[colour] + count, slack)
        c.x.touched[colour] = c.y.touched[colour] = 0
    c.waiting = 0
    return agree


@inner
def undo(c: Colouring, count: int) -> None:
    """Goes back to when there were so many colours."""
    for colour in range(c.count - 1, count - 1, -1):
        old = c.parent[colour]
        c.start[old], c.end[old] = min(c.start[old], c.start[colour]), max(c.end[old], c.end[colour])
        for p in range(c.start[colour], c.end[colour]):
            c.x.colour[c.x.order[p]] = c.y.colour[c.y.order[p]] = old
    c.count = count
