"""The scaling step, penalty and best mass of `problem.marginals`. An infinite rho is a constraint."""

from __future__ import annotations

import numpy as np

from ....core.tuning import MASS_STEPS, SEARCHED_MASS
from ..jit import inner
from .state import Side, Work


@inner
def cap(side: Side, step: float, mass: float) -> None:
    """A partial plan's scaling step: the goal, from the sums in `side.marginal`."""
    room, factor = side.mass / mass, 0.0
    for i in range(side.size):
        side.marginal[i] *= np.exp(max(-step * side.potential[i], -500.0))
    for _ in range(side.size):
        left, free = 1.0, 0.0
        for i in range(side.size):
            full = factor * side.marginal[i] > room * side.floored[i]
            left, free = left - full * room * side.floored[i], free + (not full) * side.marginal[i]
        if left <= factor * free * (1 + 1e-6) or not free:
            break
        factor = left / free
    for i in range(side.size):
        side.goal[i] = side.floored[i] * min(max(factor * side.marginal[i] / side.floored[i], 1e-12), room)


@inner
def worth(w: Work, quadratic: float, linear: float, share: float) -> tuple[float, float]:
    """The best mass and the objective, with marginals `share` of the way from the iterate to the vertex."""
    x, y, rho_x, rho_y = w.x, w.y, w.linear.rho_x, w.linear.rho_y
    penalty, mass = 0.0, w.mass if w.mass else x.mass if rho_x == np.inf else y.mass
    for side, rho in ((x, rho_x), (y, rho_y)):
        for i in range(side.size if 0 < rho < np.inf else 0):
            p = side.kept_marginal[i] + share * (side.marginal[i] - side.kept_marginal[i])
            penalty += 2 * rho * max(p * np.log(max(p, 1e-300) / side.weights[i]) - p + side.weights[i], 0.0)
    if max(rho_x, rho_y) < np.inf and not w.mass:
        centre = (rho_x * np.log(x.mass) + rho_y * np.log(y.mass)) / (rho_x + rho_y)
        mass, charged = np.exp(centre), max(quadratic, w.call.least) + penalty
        for _ in range(MASS_STEPS if linear else 1):
            power = -(charged + linear / (2 * mass)) / (2 * (rho_x + rho_y))
            mass = np.exp(centre + min(max(power, np.log(SEARCHED_MASS)), 40.0))
    value = mass * mass * (quadratic + penalty) + mass * linear
    for rho, given in ((rho_x, x.mass), (rho_y, y.mass)):
        if rho < np.inf:
            value += rho * (
                2 * mass * (mass * np.log(mass / given) - mass + given) + (mass - given) * (mass - given)
            )
    return mass, value
