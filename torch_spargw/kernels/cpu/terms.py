"""The l2 and l1 structure terms of dense relations under a sparse plan, and their gradient, term by term."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...problem import Axis, Plan, Problem
from .jit import inner, kernel
from .pointers import Doubles, Longs, Reals, Record


class _Side(Record):
    values: Reals
    entries: Longs  # where each packed space's matrix begins
    spaces: Longs  # of each pair
    starts: Longs  # of each pair's rows or columns
    nodes: Longs  # of the plan's entries


@inner
def _row(side: _Side, pair: int, e: int) -> int:
    """Where the row of entry e's node begins, less the pair's first node."""
    first = side.starts[pair]
    return side.entries[side.spaces[pair]] + (side.nodes[e] - first) * (side.starts[pair + 1] - first) - first


@kernel
def _sum(
    x: _Side,
    y: _Side,
    mass: Reals,
    count: int,
    gaps: bool,
    figures: Doubles,
    learned: bool,
    dx: Reals,
    dy: Reals,
) -> None:
    """`figures` gets each pair's value; or if `learned` it weighs them, and dx and dy get the gradient."""
    pair = first = stop = 0
    while first < count:
        while stop < count and x.nodes[stop] < x.starts[pair + 1]:
            stop += 1
        for e in range(first, stop):
            i, j, terms = _row(x, pair, e), _row(y, pair, e), 0.0
            for f in range(first, first if learned else stop):
                gap = np.float64(x.values[i + x.nodes[f]]) - y.values[j + y.nodes[f]]
                terms += mass[f] * (abs(gap) if gaps else gap * gap)
            figures[pair] += mass[e] * terms
            for f in range(first, stop if learned else first):
                gap = np.float64(x.values[i + x.nodes[f]]) - y.values[j + y.nodes[f]]
                slope = figures[pair] * mass[e] * mass[f] * (int(gap > 0) - int(gap < 0) if gaps else 2 * gap)
                dx[i + x.nodes[f]] += slope
                dy[j + y.nodes[f]] -= slope
        pair, first = pair + 1, stop


def _side(axis: Axis, nodes: Tensor) -> _Side:
    places = {"entries": axis.packed.matrix_starts, "spaces": axis.spaces, "starts": axis.starts}
    return _Side(values=axis.relation.values, **places, nodes=nodes)


def _run(problem: Problem, plan: Plan, figures: Tensor, *gradients: Tensor) -> None:
    """On one thread, since pairs may share a relation."""
    sides, mass = (_side(problem.x, plan.rows), _side(problem.y, plan.cols)), plan.mass.to(problem.dtype)
    _sum(
        *sides, mass, len(plan), problem.loss.power == 1, figures, bool(gradients), *gradients or (mass, mass)
    )


def value(problem: Problem, plan: Plan) -> Tensor:
    _run(problem, plan, found := torch.from_numpy(np.zeros(len(problem))))
    return found


def gradients(problem: Problem, plan: Plan, seed: Tensor) -> tuple[Tensor, Tensor]:
    """Of sum(seed * value)."""
    dx, dy = (axis.relation.values.new_zeros(len(axis.relation.values)) for axis in (problem.x, problem.y))
    _run(problem, plan, seed.to(torch.float64, copy=True), dx, dy)
    return dx, dy
