"""Exact transport under soft marginals, on the arcs of a vertex, by an active-set method.

On a tree the potentials follow from the costs, the marginals from the potentials, and the flows from the
marginals. An arc whose flow would turn negative is dropped, and an entry that the potentials show to be too
cheap joins two trees.
"""

from __future__ import annotations

import numpy as np

from ..jit import inner
from ..pointers import Ints
from .state import Transport, append, cheapest, entry, peel, refresh_prices

SOFTEST = 1e-9  # stands for rho = 0, in the cost's unit
ABSENT = 25.0  # a node without arcs is priced as if it kept exp(-ABSENT) of its weight


@inner
def _best_marginals(t: Transport) -> None:
    """Each node's best marginal on these trees, at unit mass; and the potentials that go with it."""
    f, m, nodes, rho = t.forest, t.m, t.m + t.n, (max(t.rho_x, SOFTEST), max(t.rho_y, SOFTEST))
    for v in range(nodes):
        f.root[v], t.potential[v] = v, 0.0
        f.low[2 * v], f.low[2 * v + 1], f.sums[2 * v], f.sums[2 * v + 1] = np.inf, np.inf, 0.0, 0.0
    for k in range(t.plan.count - 1, -1, -1):
        v = f.order[k]
        i, j = t.plan.rows[f.link[v]], t.plan.cols[f.link[v]]
        f.root[v], t.potential[v] = f.root[i + m + j - v], entry(t, i, j) - t.potential[i + m + j - v]
    for v in range(nodes):
        slot = 2 * f.root[v] + (v >= m)
        f.low[slot] = min(f.low[slot], t.potential[v])
    for v in range(nodes):
        slot = 2 * f.root[v] + (v >= m)
        f.marginal[v] = t.weights[v] * np.exp((f.low[slot] - t.potential[v]) / rho[int(v >= m)])
        f.sums[slot] += f.marginal[v]
    top, mass = -np.inf, 0.0
    for v in range(nodes):  # `shift` holds each tree's log mass for now
        f.shift[v], across, down = -np.inf, f.sums[2 * v], f.sums[2 * v + 1]
        if min(across, down) > 0 and max(rho) == np.inf:
            f.shift[v] = np.log(across if rho[0] == np.inf else down)
        elif min(across, down) > 0:
            gain = rho[0] * np.log(across) + rho[1] * np.log(down) - f.low[2 * v] - f.low[2 * v + 1]
            f.shift[v] = gain / (rho[0] + rho[1])
        top = max(top, f.shift[v])
    for v in range(nodes):
        f.share[v] = np.exp(f.shift[v] - top) if f.shift[v] > -np.inf else 0.0
        mass += f.share[v]
    top, soft = top + np.log(mass), int(rho[1] < rho[0])
    for v in range(nodes):  # the softer side's potential is to become -rho log(marginal / weight)
        if f.share[v]:
            f.shift[v] = rho[soft] * (np.log(f.sums[2 * v + soft]) + top - f.shift[v]) - f.low[2 * v + soft]
    for v in range(nodes):
        r, side = f.root[v], int(v >= m)
        f.marginal[v] *= f.share[r] / (mass * max(f.sums[2 * r + side], 1e-300))
        t.marginal[v] = f.marginal[v] if rho[side] < np.inf else t.weights[v]
        if f.share[r]:
            t.potential[v] += f.shift[r] if side == soft else -f.shift[r]
        elif rho[side] < np.inf:
            t.potential[v] = ABSENT * rho[side] - (0.0 if side == soft else (rho[0] + rho[1]) * top)


@inner
def _advance(t: Transport, hasty: bool) -> None:
    """Move each tree toward its marginals, until an arc is empty; or if `hasty` all the way, dropping every
    arc that turns negative. That takes far fewer passes, but may overshoot."""
    f, arcs, count, total = t.forest, t.plan, t.plan.count, 0.0
    for v in range(t.m + t.n):
        f.share[v] = 1.0
    for k in range(count):  # a node's marginal, less what its children take, flows on its own arc
        v = f.order[k]
        e, flow = f.link[v], f.marginal[v]
        f.marginal[arcs.rows[e] + t.m + arcs.cols[e] - v] -= flow
        if flow < 0 and not hasty:
            f.share[f.root[v]] = min(f.share[f.root[v]], arcs.mass[e] / (arcs.mass[e] - flow))
    for k in range(count):
        v = f.order[k]
        old = arcs.mass[f.link[v]]
        new = old + f.share[f.root[v]] * (f.marginal[v] - old)
        arcs.mass[f.link[v]] = new if new > 1e-12 * old else 0.0
    arcs.count = 0
    for e in range(count):
        if arcs.mass[e] > 0:
            total += arcs.mass[e]
            append(arcs, arcs.rows[e], arcs.cols[e], arcs.mass[e])
    for e in range(arcs.count if max(t.rho_x, t.rho_y) < np.inf else 0):
        arcs.mass[e] /= total


@inner
def settle(t: Transport, patience: int) -> bool:
    """The best plan on some of the plan's arcs, hastily after so many passes. False if they have a cycle."""
    count = 0
    while 0 < t.plan.count != count:
        count, patience = t.plan.count, patience - 1
        if peel(t) < count:
            return False
        _best_marginals(t)
        _advance(t, patience < 0)
    return True


@inner
def _top(parent: Ints, v: int) -> int:
    while parent[v] != v:
        parent[v] = parent[parent[v]]
        v = parent[v]
    return v


@inner
def join(t: Transport, least: float) -> float:
    """Add each tree's cheapest entry to another tree as an all but empty arc, if it undercuts by `least`.

    Returns the most that entries within the trees could gain.
    """
    f, m, within = t.forest, t.m, 0.0
    refresh_prices(t, 0.0)
    for v in range(m + t.n):
        f.shift[v] = -least
    for i in range(m):
        (j, lowest), r = cheapest(t, i), f.root[i]
        if f.root[m + j] == r:
            within += t.marginal[i] * max(t.potential[i] - lowest, 0.0)
        elif lowest - t.potential[i] < f.shift[r]:
            f.shift[r], f.order[r], f.link[r] = lowest - t.potential[i], i, j
    for r in range(m + t.n):
        one, other = _top(f.root, r), _top(f.root, m + f.link[r] if f.shift[r] < -least else r)
        if one != other:
            f.root[one] = other
            append(t.plan, f.order[r], f.link[r], 1e-100)
    return within
