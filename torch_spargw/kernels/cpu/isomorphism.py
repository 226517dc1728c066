"""Finds a relabelling by colour refinement, fixing one pair at each tie and going back on a conflict.

A node's key is a sum of its entries' codes. For exact copies a code is a hash. Under rounding noise it is
a logarithm, so that every entry carries the same error, and keys within the errors' sum count as equal.
"""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np

from .colouring import Colouring, Ordering, reset, split, touch, undo
from .jit import inner, kernel
from .pointers import Doubles, Floats, Longs, Record, Table

UNLIKE, DIFFERENT, UNDECIDED, FOUND = range(4)  # unlike: the nodes differ even when taken one by one
EXACT, GLANCE, FINEST = range(3)  # the first attempts; the glance has the most slack, and makes no search
OCTAVE = 2**28  # between the codes of a number and its double
SCATTERED = 8  # steps that a sparse entry counts as, since it is that much slower to follow
_PLACES = "x_node", "x_entry", "x_line", "y_node", "y_entry", "y_line", "cost"
TASK = np.dtype([(name, np.int64) for name in ("n", *_PLACES, "budget", "outcome")])
CHOICE = np.dtype([(name, np.int64) for name in ("colours", "node", "first_partner", "partner")])


class Numbers(Record):
    """In either precision, so that both share the compiled code."""

    double: int
    singles: Floats
    doubles: Doubles


class Side(Record):
    relation: Numbers
    weights: Numbers
    features: Numbers
    starts: Longs  # of a sparse relation's rows, then of its columns
    ends: Longs  # the node at the other end of each sparse entry
    node: int  # where the pair in hand begins
    entry: int


class Pairs(Record):
    tasks: Annotated[Table, TASK]
    x: Side
    y: Side
    sparse: int
    width: int  # of the features
    costed: int
    cost: Numbers
    ways: int  # 1 if the relations are known to be symmetric, or else 2
    attempts: int
    noises: Longs  # each attempt's tolerance, in codes
    choices: Annotated[Table, CHOICE]  # one for each depth of the search
    match: Longs


@inner
def _read(numbers: Numbers, e: int) -> float:
    return numbers.doubles[e] if numbers.double else np.float64(numbers.singles[e])


@inner
def _code(value: float, scale: float) -> Any:
    """A hash if `scale` is negative. Otherwise about log(1 + value / scale), read off the float's bits."""
    if scale < 0:
        bits = np.float64(value).view(np.int64) if value != 0 else 0
        bits = ((bits ^ bits >> 32) & 0xFFFFFFFF) * 0x5BD1E995
        return ((bits ^ bits >> 32) & 0xFFFFFFFF) * 0x2C1B3C6D >> 24 & 0xFFFFFFFF
    rise = np.float64(abs(value) + scale).view(np.int64) - np.float64(scale).view(np.int64) >> 24
    return rise if value > 0 else -rise


@inner
def _scale(numbers: Numbers, start: int, count: int, noise: int, robust: bool) -> float:
    """The size below which noise stops shrinking with a number: the largest, or a typical one."""
    top, logs, seen = 0.0 if noise else -1.0, 0.0, 0
    for e in range(count if noise and not robust else 0):
        top = max(top, abs(_read(numbers, start + e)))
    for k in range(min(count, 256) if noise and robust else 0):
        value = abs(_read(numbers, start + k * 2654435761 % count))
        if value > 0:
            logs, seen = logs + np.log(value), seen + 1
    return np.exp(logs / seen) if seen else top


@inner
def _root(parent: Longs, v: int) -> int:
    while parent[v] != v:
        parent[v] = parent[parent[v]]
        v = parent[v]
    return v


@inner
def _split_by_cost(c: Colouring, n: int, cost: Numbers, start: int, noise: int, robust: bool) -> bool:
    """Nodes that the cheapest entries connect share a colour."""
    least = _read(cost, start)
    for e in range(n * n):
        least = min(least, _read(cost, start + e))
    least += _scale(cost, start, n * n, noise, robust) * noise / OCTAVE
    for v in range(2 * n):
        c.spare[v] = v
    for i in range(n):
        for j in range(n):
            if _read(cost, start + i * n + j) <= least:
                c.spare[_root(c.spare, n + j)] = _root(c.spare, i)
    for v in range(n):
        touch(c, c.x, v, _root(c.spare, v))
        touch(c, c.y, v, _root(c.spare, n + v))
    return split(c, 0)


@inner
def _touch_by(
    c: Colouring, nodes: Ordering, n: int, numbers: Numbers, first: int, step: int, width: int, scale: float
) -> None:
    """Each node by `width` numbers, which lie `step` apart from one node to the next."""
    for v in range(n):
        total = 0
        for k in range(width):
            value = _read(numbers, first + v * step + k)
            if value != 0:
                code = _code(value, scale)
                total += _code(np.float64(code + k), scale) if scale < 0 else code * (k % 8 + 1)
        touch(c, nodes, v, total)


@inner
def _touch_ends(
    c: Colouring, p: Pairs, second: int, n: int, u: int, back: int, scale: float, hasty: bool
) -> int:
    """Each node by its entry from u, or `back` to u. Returns the work done."""
    side, nodes = (p.y, c.y) if second else (p.x, c.x)
    if p.sparse:
        start, stop = side.starts[u + back * n], side.starts[u + back * n + 1]
        for e in range(start, stop):
            touch(c, nodes, side.ends[e], _code(_read(side.relation, e), scale))
        return SCATTERED * (stop - start + 1)
    start, step = (side.entry + u, n) if back else (side.entry + u * n, 1)
    for v in range(n):
        value, colour = _read(side.relation, start + v * step), nodes.colour[v]
        # Under noise, a zero may stand against a small number.
        if (value != 0 or scale >= 0) and (not hasty or c.end[colour] - c.start[colour] > 1):
            touch(c, nodes, v, _code(value, scale))
    return n


@inner
def _agree(c: Colouring, p: Pairs, n: int, scale: float, noise: int) -> bool:
    """Whether the settled colours keep the weights and a dense relation. Leaves the match in `spare`."""
    x, y, match = p.x, p.y, c.spare
    for place in range(n):
        match[c.x.order[place]] = c.y.order[place]
    for i in range(n):
        a, b = _read(x.weights, x.node + i), _read(y.weights, y.node + match[i])
        wrong = abs(a - b) > a * (2 * p.noises[FINEST] / OCTAVE)
        for k in range(0 if p.sparse else n):
            a = _read(x.relation, x.entry + i * n + k)
            b = _read(y.relation, y.entry + match[i] * n + match[k])
            wrong |= abs(a - b) > (abs(a) + scale) * (2 * noise / OCTAVE)
        if wrong:
            return False
    return True


@inner
def _colour_nodes(c: Colouring, p: Pairs, task: Any, attempt: int, scale: float) -> int:
    """By what each has by itself. Returns the longest row's length, or -1 if the two sides disagree."""
    n, d, noise, sides, longest = task.n, p.width, p.noises[attempt], ((p.x, c.x), (p.y, c.y)), 0
    size = _scale(p.x.features, p.x.node * d, n * d, noise, attempt == FINEST)
    width = max(d, 1) if attempt < FINEST else 1  # one key for all is quicker, but its errors add up
    for k in range(d // width):
        for side, nodes in sides:
            _touch_by(c, nodes, n, side.features, side.node * d + k, d, width, size)
        if not split(c, noise * width * min(width, 8)):
            return -1
    for side, nodes in sides:
        _touch_by(c, nodes, n, side.weights, side.node, 1, 1, 0.0 if noise else -1.0)
    # Weights get no more slack than the finest, since the plan must have them as its marginals.
    if not split(c, min(noise, p.noises[FINEST])):
        return -1
    if p.costed and not _split_by_cost(c, n, p.cost, task.cost, noise, attempt == FINEST):
        return -1
    for side, nodes in sides:
        for v in range(n):
            start, stop = (
                (side.starts[v], side.starts[v + 1])
                if p.sparse
                else (side.entry + v * n, side.entry + v * n + n)
            )
            total, longest = 0, max(longest, stop - start)
            for e in range(start, stop):
                total += _code(_read(side.relation, e), scale)
            touch(c, nodes, v, total)
    if not split(c, noise * longest):
        return -1
    for side, nodes in sides:
        _touch_by(c, nodes, 0 if p.sparse else n, side.relation, side.entry, n + 1, 1, scale)
    return longest if split(c, noise) else -1


@inner
def _search(c: Colouring, p: Pairs, task: Any, attempt: int, budget: int) -> int:
    n, noise = task.n, p.noises[attempt]
    scale = _scale(
        p.x.relation, p.x.entry, p.x.starts[p.ways * n] if p.sparse else n * n, noise, attempt == FINEST
    )
    reset(c, n)
    longest = _colour_nodes(c, p, task, attempt, scale)
    depth, used, alive = 0, 0, True  # colours before `used` have split the others
    while budget > 0 and longest >= 0:
        # A dense pair is checked in full at the end, so nodes that no choice has settled need no keys.
        if alive and used < c.count and (p.sparse or c.count < n):
            start, size = c.start[used], c.end[used] - c.start[used]
            for back in range(p.ways):
                for second in range(2 * alive):
                    for k in range(size):  # touching reorders them
                        c.spare[k] = (c.y if second else c.x).order[start + k]
                    for k in range(size):
                        budget -= _touch_ends(c, p, second, n, c.spare[k], back, scale, depth == 0)
                alive = alive and split(c, noise * (min(size, longest) if back or p.ways == 1 else size))
            used += 1
            continue
        if alive and c.count == n:
            if _agree(c, p, n, scale, noise):
                return FOUND
            alive, budget = False, budget - n
        if alive:  # the newest tie lies near the last choice, so a wrong one shows before others rest on it
            colour, choice, depth = c.count - 1, p.choices[depth], depth + 1
            while c.end[colour] - c.start[colour] == 1:
                colour = c.below[colour]
            choice.colours, choice.node = c.count, c.x.order[c.start[colour]]
            choice.partner = choice.first_partner = c.y.order[c.start[colour]]
        elif depth == 0:
            return DIFFERENT
        else:
            choice = p.choices[depth - 1]
            undo(c, choice.colours)
            colour = c.x.colour[choice.node]
            for _ in range(n):
                choice.partner, budget = (choice.partner + 1) * (choice.partner + 1 < n), budget - 1
                if c.y.colour[choice.partner] == colour:
                    break
            if choice.partner == choice.first_partner:
                depth -= 1
                continue
        touch(c, c.x, choice.node, 0)
        touch(c, c.y, choice.partner, 0)
        alive, used, c.below[choice.colours] = split(c, 0), choice.colours, colour
    return UNLIKE if longest < 0 else UNDECIDED


@kernel
def match_pairs(c: Colouring, p: Pairs, count: int) -> None:
    """Writes each pair's outcome, and for a copy the column of each of its rows."""
    for pair in range(count):
        task = p.tasks[pair]
        p.x.node, p.x.entry, p.y.node, p.y.entry = task.x_node, task.x_entry, task.y_node, task.y_entry
        for attempt in range(p.attempts):
            task.outcome = outcome = _search(c, p, task, attempt, 0 if attempt == GLANCE else task.budget)
            # Rows that agree to the bit are free of noise, so slack would add nothing.
            if outcome == FOUND or attempt == (GLANCE if outcome == UNLIKE else EXACT):
                break
        for i in range(task.n if task.outcome == FOUND else 0):
            p.match[task.x_line + i] = task.y_line + c.spare[i]
