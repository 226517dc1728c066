"""The l2 structure term of two clouds under squared distances, in linear time."""

from __future__ import annotations

import torch
from torch import Tensor

from ...core.segments import wide
from ...problem import Plan, Problem
from ...space.relations import Points

# Tuning
MANY_NODES = 4096  # from which the terms are too many to sum, where moments will do


def suffice(problem: Problem) -> bool:
    """Moments cancel, so they need float64, and are kept for pairs whose terms are many."""
    clouds = problem.x.relation, problem.y.relation
    if (
        not problem.large
        or problem.loss.power != 2
        or not all(isinstance(cloud, Points) and cloud.squared for cloud in clouds)
    ):
        return False
    dimensions = max(cloud.values.shape[1] for cloud in clouds)
    return wide(problem.device) == torch.float64 and problem.sizes[0] > max(MANY_NODES, dimensions)


def structure(problem: Problem, plan: Plan) -> Tensor:
    """For centred points, the gap between two squared distances is d + d' - 2 x.x' + 2 y.y'."""
    mass = plan.mass.double()
    x, y = problem.x.relation.values[plan.rows].double(), problem.y.relation.values[plan.cols].double()
    x, y = (points - mass @ points / mass.sum() for points in (x, y))
    d = x.square().sum(1) - y.square().sum(1)
    xx, yy, xy = (((p * mass[:, None]).T @ q).square().sum() for p, q in ((x, x), (y, y), (x, y)))
    return (2 * mass.sum() * (mass @ d.square()) + 2 * (mass @ d) ** 2 + 4 * (xx + yy - 2 * xy))[None]
