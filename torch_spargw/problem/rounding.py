"""The two halves of rounding a plan onto given marginals."""

from __future__ import annotations

import torch
from torch import Tensor

from ..core.segments import north_west, segment_sum
from .layout import Layout
from .plans import Plan


def complete(problem: Layout, plan: Plan, a: Tensor, b: Tensor) -> Plan:
    """Add the mass that `plan` lacks of the marginals a and b, by the north-west corner rule."""
    p, q = problem.sums(plan)
    lack_x, lack_y = (a - p).clamp(min=0), (b - q).clamp(min=0)
    lack = segment_sum(lack_x, problem.x.pair, len(problem))
    rows, cols, share = north_west(lack_x, problem.x.pair, lack_y, problem.y.pair, len(problem))
    mass = share * lack[problem.x.pair[rows]]
    added = Plan(rows, cols, mass).where(mass > 16 * torch.finfo(mass.dtype).eps * a[rows])
    merged = plan.plus(added, problem.y.count)
    return merged.where(merged.mass > 0)


def shrink(plan: Plan, a: Tensor, b: Tensor) -> Plan:
    """Scale down the rows, then the columns, that exceed a and b."""
    mass, tiny = plan.mass, torch.finfo(plan.mass.dtype).tiny
    for index, limit in ((plan.rows, a), (plan.cols, b)):
        mass = mass * (limit / segment_sum(mass, index, len(limit)).clamp(min=tiny)).clamp(max=1)[index]
    return plan.weighted(mass)
