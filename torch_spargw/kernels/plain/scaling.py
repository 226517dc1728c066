"""Sparse Sinkhorn in the log domain, for all pairs at once."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.segments import segment_logsumexp, segment_sum
from ...problem import Problem, Support


@dataclass(frozen=True)
class Scaling:
    """What `scale` is to reach. Only the plan's shape is sought: it has unit mass, as have `a` and `b`."""

    a: Tensor
    b: Tensor
    firmness: Tensor  # (pairs, 2): rho / (rho + epsilon) for the rows and columns, 1 for a constraint
    sweeps: int
    tol: float = 0.0  # a pair is done when a sweep moves less than this share of its mass


def scale(
    problem: Problem,
    support: Support,
    log_kernel: Tensor,
    goal: Scaling,
    g: Tensor,
    active: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Potentials f and g such that exp(log_kernel + f[rows] + g[cols]) is the scaled plan, from a first g.

    Every row and column needs an entry. Also returns the mass that each pair's last sweep moved. Where
    `active` is false the results are not used, and a back end may skip the pair.
    """
    x, y, pairs = problem.x, problem.y, len(problem)
    rows, cols, log_a, log_b = support.rows, support.cols, goal.a.log(), goal.b.log()
    firm_x, firm_y = goal.firmness[:, 0][x.pair], goal.firmness[:, 1][y.pair]

    def row_update(g: Tensor) -> tuple[Tensor, Tensor]:
        sums = segment_logsumexp(log_kernel + g.index_select(0, cols), rows, x.count)
        return firm_x * (log_a - sums), sums

    f, sums = row_update(g)
    moved = torch.full_like(goal.firmness[:, 0], torch.inf)
    for _ in range(goal.sweeps):
        going = moved > goal.tol
        col_sums = segment_logsumexp(log_kernel + f.index_select(0, rows), cols, y.count)
        change = firm_y * (log_b - col_sums) - g
        if goal.tol:  # a constant in g changes the mass alone
            uneven = change - segment_sum(change * goal.b, y.pair, pairs)[y.pair]
            moved = torch.where(going, segment_sum(uneven.abs() * goal.b, y.pair, pairs), moved)
            change = change * going[y.pair]
        g = g + change
        f, sums = row_update(g)
    return f - segment_logsumexp(f + sums, x.pair, pairs)[x.pair], g, moved
