"""The one solver of linear transport on the host: for a dense or a sparse cost, and any kind of marginals."""

from __future__ import annotations

import numpy as np

from ....core.tuning import RESOLUTION
from ..jit import inner
from ..pointers import at
from .forest import SOFTEST, join, settle
from .paths import shortest_paths
from .simplex import plant, simplex
from .state import FAR, NEGLIGIBLE, Transport, append, cheapest, fill_north_west, refresh_prices

# Tuning
# Shortest paths give way to the simplex after some visits for each node: this many where all masses are
# equal, and one more for so many nodes, since a pivot's cost grows with the tree.
PATH_PATIENCE = (100, 256)
SOFT_ROUNDS = 24  # of joining trees under soft marginals, at most; each is a pass over the cost


@inner
def _unfilled(t: Transport) -> None:
    for v in range(t.m + t.n + 2 * t.spare):
        t.residual[v] = t.marginal[v]


@inner
def _at_marginals(t: Transport, hurried: bool) -> None:
    """The cheapest plan with the marginals in hand; or, if `hurried`, any."""
    potentials, nodes, equal = at(t.potential, t.m + t.spare), t.m + t.n, t.m == t.n and not t.spare
    top, size = potentials[0], 0.0
    for j in range(t.n):
        top, equal = max(top, potentials[j]), equal and t.marginal[j] == t.marginal[t.m + j] == t.marginal[0]
    for j in range(t.n + t.spare):
        potentials[j] -= top
    for j in range(t.stride):
        t.prices[j] = potentials[j] if j < t.n else -FAR / 4
        size = max(size, abs(t.dense[j] - t.dense[0]), -potentials[j]) if j < t.n else size
    t.tie, visits = RESOLUTION * size + 1e-30, PATH_PATIENCE[0] * equal + nodes // PATH_PATIENCE[1]
    _unfilled(t)
    if hurried:
        t.plan.count = 0
    elif t.tree.valid or t.spare or visits < 3 or not shortest_paths(t, np.float64(visits * nodes)):
        if not t.tree.valid:
            _unfilled(t)
            plant(t)
        simplex(t)
    fill_north_west(t)


@inner
def _nearest_neighbours(t: Transport) -> None:
    """Each row to its cheapest column, which is best if the columns' marginal is free."""
    for j in range(max(t.n, t.stride)):
        t.potential[t.m + min(j, t.n)] = 0.0
        t.prices[j if t.stride else 0] = 0.0 if j < t.n else -FAR / 4
    t.plan.count = 0
    for i in range(t.m):
        append(t.plan, i, cheapest(t, i)[0], t.weights[i])


@inner
def _drop_spares(t: Transport) -> None:
    plan, count, total = t.plan, t.plan.count, 0.0
    plan.count = 0
    for e in range(count):
        if plan.rows[e] < t.m and plan.cols[e] < t.n and plan.mass[e] > NEGLIGIBLE:
            total += plan.mass[e]
            append(plan, plan.rows[e], plan.cols[e], plan.mass[e])
    for e in range(plan.count if total > 1 + 1e-9 else 0):  # the north-west rule may have joined the spares
        plan.mass[e] /= total


@inner
def solve_transport(t: Transport, slack: float, hurried: bool) -> None:
    """The plan, to within about `slack` where a marginal is soft, and the columns' potentials.

    A soft marginal's guess is replaced by its value, unless the slack is infinite. Of a partial plan, the
    spare nodes' arcs are left out.
    """
    soft = min(t.rho_x, t.rho_y) < np.inf and not t.spare and slack < np.inf
    if soft and t.rho_y < SOFTEST:
        _nearest_neighbours(t)
    else:
        _at_marginals(t, hurried)
    for turn in range(SOFT_ROUNDS + 1 if soft else 0):
        t.tree.valid = 0
        while not settle(t, 8):
            _unfilled(t)
            plant(t)
            simplex(t)
        count, t.tree.valid = t.plan.count, 0
        if turn == SOFT_ROUNDS or not count:
            break
        # Between two trees, an entry gains the square of its reduced cost over rho.
        within = join(t, RESOLUTION + np.sqrt(slack * min(t.rho_x, t.rho_y)))
        if within > slack + RESOLUTION and (t.plan.count == count or turn % 4 == 3):
            _unfilled(t)
            plant(t)
            simplex(t)
        elif t.plan.count == count:
            break
    if t.spare:
        _drop_spares(t)


@inner
def set_row_potentials(t: Transport) -> None:
    """The highest that the columns' allow."""
    refresh_prices(t, t.potential[t.m + t.spare])
    for i in range(t.m):
        t.potential[i] = cheapest(t, i)[1]


@inner
def set_marginals(t: Transport, room_x: float, room_y: float) -> None:
    """To the weights. A partial plan of unit mass has limits instead, which are so many times the weights."""
    rows, kept_x, kept_y = t.m + t.spare, -1.0, -1.0
    for i in range(t.m):
        t.marginal[i] = min(t.weights[i] * room_x, 2.0)  # far more than 1 would cost digits
        kept_x += t.marginal[i]
    for j in range(t.n):
        t.marginal[rows + j] = min(t.weights[t.m + j] * room_y, 2.0)
        kept_y += t.marginal[rows + j]
    if t.spare:
        t.marginal[t.m], t.marginal[rows + t.n] = max(kept_y, 0.0), max(kept_x, 0.0)
    for j in range(t.n + t.spare):
        t.potential[rows + j] = 0.0
    t.tree.valid = 0


@inner
def guess_marginals(t: Transport) -> None:
    """A soft side's, to those of the plan, which has unit mass."""
    for v in range(t.m + t.n if t.plan.count and not t.spare else 0):
        t.marginal[v] *= (t.rho_x if v < t.m else t.rho_y) == np.inf
    for e in range(0 if t.spare else t.plan.count):
        t.marginal[t.plan.rows[e]] += t.plan.mass[e] * (t.rho_x < np.inf)
        t.marginal[t.m + t.plan.cols[e]] += t.plan.mass[e] * (t.rho_y < np.inf)
