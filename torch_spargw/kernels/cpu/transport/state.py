"""A linear transport problem in compiled code, with a dense or a sparse cost, and the solvers' workspace.

Nodes are the rows and then the columns. A partial problem has a spare row and a spare column, which take
at no cost what the other side keeps. An entry's reduced cost is its cost less its two nodes' potentials.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..jit import inner
from ..pointers import Doubles, Floats, Ints, Longs, Record, at, int64
from ..simd import LANES, lane_numbers, least, load, minimum, padded, splat, where_less

FAR = 1e30
NEGLIGIBLE = 1e-13  # of a unit mass: what rounding leaves behind when two equal masses are subtracted


class Arcs(Record):
    """A sparse plan."""

    count: int
    rows: Ints
    cols: Ints
    mass: Doubles


class Flow(Record):
    """For shortest paths: a plan under construction, in which each column has a linked list of its arcs."""

    capacity: int
    unused: int  # the first arc of the list of free ones
    used: int
    first: Ints  # each column's first arc
    following: Ints
    source: Ints  # each arc's row
    amount: Doubles
    parent: Ints  # the row from which a search reached each column
    via: Ints  # the column from which it reached each row; n for a source, else -1
    reached: Ints  # the rows that it reached, in order
    closed: Ints  # the columns whose distance is final, in order
    lengths: Floats  # a dense search's three padded rows: each column's distance, parent and penalty
    heap: Ints  # a sparse search's open columns
    keys: Doubles
    place: Ints  # of each column in the heap
    distance: Doubles


class Tree(Record):
    """For the simplex: a spanning tree under an extra root. Mass flows from rows and to columns."""

    valid: int  # whether it still carries the problem's marginals
    parent: Ints
    amount: Doubles  # the mass between a node and its parent
    size: Ints  # of a node's subtree
    order: Ints  # the nodes in preorder, so that a subtree is one slice
    place: Ints  # of a node in `order`
    moved: Ints


class Forest(Record):
    """The trees that a plan's arcs form, and for soft marginals the figures of each."""

    degree: Ints
    link: Ints  # a node's arc toward its root; while leaves are peeled, the exclusive or of all its arcs
    order: Ints  # leaves first
    root: Ints
    marginal: Doubles
    low: Doubles  # for each root and side: the least potential
    sums: Doubles  # and the weights' sum, tilted by the potentials
    shift: Doubles  # for each root
    share: Doubles


class Transport(Record):
    m: int
    n: int
    spare: int  # 1 for a partial problem
    rho_x: float  # the price of KL(marginal | weights); infinite for a constraint
    rho_y: float
    stride: int  # between the rows of a dense cost, or 0 for a sparse one
    dense: Floats
    starts: Longs  # of a sparse cost's rows
    cols: Ints
    costs: Doubles
    weights: Doubles  # of each node, at unit mass
    marginal: Doubles  # what each node is to carry; for a soft side, a first guess
    residual: Doubles  # what it does not carry yet
    potential: Doubles  # the columns' are a first guess too
    prices: Floats  # the columns' potentials less a constant, for passes over a dense cost
    tie: float  # a reduced cost that rounding could explain
    plan: Arcs  # before: arcs that may be worth trying
    flow: Flow
    tree: Tree
    forest: Forest


def new_arcs(capacity: int) -> Arcs:
    return Arcs(rows=capacity, cols=capacity, mass=capacity)


def new_transport(m: int, n: int, arcs: int, **given: Any) -> Transport:
    """With room for up to m rows, n columns and a plan of so many `arcs`, which is at least `most_arcs`."""
    nodes, width = m + n + 3, padded(n)  # with the spare nodes and the root
    flow = Flow(
        **dict.fromkeys(("following", "source", "amount"), most_arcs(m, n)),
        **dict.fromkeys(("first", "parent", "closed", "heap", "keys", "place", "distance"), n + 1),
        via=m,
        reached=m,
        lengths=3 * width,
    )
    tree = Tree(**dict.fromkeys(("parent", "amount", "size", "order", "place", "moved"), nodes))
    of_nodes = dict.fromkeys(("degree", "link", "order", "root", "marginal", "shift", "share"), nodes)
    forest = Forest(**of_nodes, low=2 * nodes, sums=2 * nodes)
    vectors = dict.fromkeys(("weights", "marginal", "residual", "potential"), nodes)
    parts = {"plan": new_arcs(arcs), "flow": flow, "tree": tree, "forest": forest}
    return Transport(**{**vectors, **parts, "prices": width, **given})


@inner
def most_arcs(m: int, n: int) -> int:
    """A vertex needs m + n - 1, but among ties shortest paths can close cycles."""
    return 6 * (m + n)


@inner
def append(arcs: Arcs, i: int, j: int, mass: float) -> None:
    arcs.rows[arcs.count], arcs.cols[arcs.count], arcs.mass[arcs.count] = i, j, mass
    arcs.count += 1


@inner
def entry(t: Transport, i: int, j: int) -> float:
    """The cost of sending from row i to column j, or FAR if that is not allowed."""
    if i == t.m or j == t.n:
        return FAR if i == t.m and j == t.n else 0.0
    if t.stride:
        return np.float64(t.dense[i * t.stride + j])
    e, length = t.starts[i], t.starts[i + 1] - t.starts[i]
    while length > 1:
        e, length = e + length // 2 * (t.cols[e + length // 2] <= j), length - length // 2
    return t.costs[e] if length and t.cols[e] == j else FAR


@inner
def refresh_prices(t: Transport, level: float) -> None:
    """A dense cost's `prices` follow the potentials less `level`, which keeps them within float32."""
    potentials = at(t.potential, t.m + t.spare)
    for j in range(t.n if t.stride else 0):
        t.prices[j] = potentials[j] - level


@inner
def lowest_in_row(row: Floats, prices: Floats, width: int) -> float:
    lowest = splat(row, FAR)
    for j in range(0, width, LANES):
        lowest = minimum(load(row, j) - load(prices, j), lowest)
    return np.float64(least(lowest))


@inner
def cheapest(t: Transport, i: int) -> tuple[int, float]:
    """The column of row i's least cost less the column's potential, and that amount."""
    potentials, best, lowest = at(t.potential, t.m + t.spare), 0, FAR
    if i == t.m:
        for j in range(t.n):
            if -potentials[j] < lowest:
                best, lowest = j, -potentials[j]
        return best, lowest
    if t.stride:
        row, numbers = at(t.dense, i * t.stride), lane_numbers()
        keys, where = splat(row, FAR), numbers
        for j in range(0, t.stride, LANES):
            key = load(row, j) - load(t.prices, j)
            where, keys, numbers = where_less(key, keys, numbers, where), minimum(key, keys), numbers + LANES
        best = int(least(where_less(splat(row, least(keys)), keys, FAR, where)))
        lowest = row[best] - potentials[best]
    else:
        for e in range(t.starts[i], t.starts[i + 1]):
            if t.costs[e] - potentials[t.cols[e]] < lowest:
                best, lowest = int64(t.cols[e]), t.costs[e] - potentials[t.cols[e]]
    return (t.n, -potentials[t.n]) if t.spare and -potentials[t.n] < lowest else (best, lowest)


@inner
def fill_north_west(t: Transport) -> None:
    """Adds what the nodes do not carry yet to the plan, by the north-west corner rule."""
    rows, i, j = t.m + t.spare, 0, 0
    while i < rows and j < t.n + t.spare:
        amount = min(t.residual[i], t.residual[rows + j])
        if amount > NEGLIGIBLE:
            append(t.plan, i, j, amount)
            t.residual[i] -= amount
            t.residual[rows + j] -= amount
        elif t.residual[i] <= NEGLIGIBLE:
            i += 1
        else:
            j += 1


@inner
def peel(t: Transport) -> int:
    """Orders the plan's nodes from the leaves in. Returns how many have an arc toward a root: all but
    the roots, unless there is a cycle."""
    forest, plan, rows, peeled = t.forest, t.plan, t.m + t.spare, 0
    for v in range(rows + t.n + t.spare):
        forest.degree[v], forest.link[v] = 0, 0
    for e in range(plan.count):
        for v in (int64(plan.rows[e]), rows + plan.cols[e]):
            forest.degree[v] += 1
            forest.link[v] ^= e
    for first in range(rows + t.n + t.spare):
        v = first
        while forest.degree[v] == 1:
            e = forest.link[v]
            forest.order[peeled], forest.degree[v], peeled = v, 0, peeled + 1
            v = plan.rows[e] + rows + plan.cols[e] - v
            forest.degree[v] -= 1
            forest.link[v] ^= e
    return peeled
