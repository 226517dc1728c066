"""The contraction of one pair of point clouds, and its gradient, straight from the coordinates."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...core.segments import segment_sum
from ...problem import Plan, Problem, Support
from ...space.relations import Points
from .jit import inner, kernel
from .pointers import Doubles, Longs, Reals, Record, aligned, at
from .rows import DISTANCES, SQUARES, Rows, as_panels, eight_nodes, read_rows
from .simd import LANES, absolute, load, maximum, splat, store, total, where_less
from .threads import run_ranges, thread_count

GRAIN = 1e6  # terms that are worth starting a thread for
PIECE = 256  # entries that a thread takes at a time; whole vectors
STRIP = 256  # entries of the plan that stay in the cache while a piece goes over them


class _Clouds(Record):
    """Each side's `values` are the points of the entries that are asked for, and its `panels` the plan's."""

    x: Rows
    y: Rows
    mass: Reals
    gaps: int  # whether the loss is l1
    columns: int  # of `out`: 1 for the contraction, or else its gradient in the entry's two points
    out: Doubles


@inner
def _pull(side: Rows, e: int, first: int, count: int, force: Reals, out: Doubles) -> None:
    """Adds the sum over a strip of force * (entry e's point - the strip's point)."""
    for d in range(side.dimensions):
        centre, sums = side.values[e * side.dimensions + d], splat(force, 0.0)
        for k in range(0, count, LANES):
            sums += load(force, k) * (centre - load(side.panels, (first + k) * side.dimensions + d * LANES))
        out[d] += total(sums)


@kernel
def _terms(clouds: _Clouds, start: int, stop: int, low: int, high: int, strips: Reals, nodes: Longs) -> None:
    """Sums over the plan's entries from low to high, for the entries from start to stop."""
    x, y = clouds.x, clouds.y
    for first in range(low, high, STRIP):
        count, mass = min(STRIP, high - first), at(clouds.mass, first)
        for top in range(start, stop, 8):
            for r in range(8):
                nodes[r] = min(top + r, stop - 1)
            read_rows(x, 0, 0, nodes, first, first + count, strips, STRIP)
            read_rows(y, 0, 0, nodes, first, first + count, at(strips, 8 * STRIP), STRIP)
            for e in range(top, min(top + 8, stop)):
                left, right = at(strips, (e - top) * STRIP), at(strips, (e - top + 8) * STRIP)
                sums = splat(mass, 0.0)
                for k in range(0, count, LANES):
                    u, v = load(left, k), load(right, k)
                    if clouds.columns == 1:
                        sums += (absolute(u - v) if clouds.gaps else (u - v) * (u - v)) * load(mass, k)
                        continue
                    slope = (
                        where_less(v, u, 1.0, 0.0) - where_less(u, v, 1.0, 0.0)
                        if clouds.gaps
                        else (u - v) * 2.0
                    )
                    slope = slope * load(mass, k)
                    # At distance 0 the difference is 0 too, so any finite force gives the gradient 0.
                    store(left, k, slope * 2.0 if x.kind == SQUARES else slope / maximum(u, 1e-18))
                    store(right, k, slope * -2.0 if y.kind == SQUARES else slope * -1.0 / maximum(v, 1e-18))
                out = at(clouds.out, e * clouds.columns)
                out[0] += total(sums)
                if clouds.columns > 1:
                    _pull(x, e, first, count, left, out)
                    _pull(y, e, first, count, right, at(out, x.dimensions))


def _side(cloud: Points, asked: Tensor, used: Tensor) -> Rows:
    points, kind = cloud.values.detach(), SQUARES if cloud.squared else DISTANCES
    return Rows(
        kind=kind, values=points[asked], panels=as_panels(points[used].numpy()), dimensions=points.shape[1]
    )


def _sums(
    problem: Problem, x: Points, y: Points, support: Support, plan: Plan, columns: int, halved: bool
) -> Tensor:
    """If `halved`, the support is the plan, and only the sum weighted by its masses is right."""
    sides = {"x": _side(x, support.rows, plan.rows), "y": _side(y, support.cols, plan.cols)}
    mass, out = as_panels(plan.mass.to(problem.dtype).numpy()[:, None]), np.zeros((len(support), columns))
    clouds = _Clouds(**sides, mass=mass, gaps=problem.loss.power == 1, columns=columns, out=out)

    def run(start: int, stop: int) -> None:
        scratch = aligned(16 * STRIP, mass.dtype), eight_nodes()
        if halved:
            _terms(clouds, start, stop, start + PIECE, len(plan), *scratch)
            out[start:stop] *= 2
        _terms(clouds, start, stop, *((start, stop) if halved else (0, len(plan))), *scratch)

    run_ranges(thread_count(len(support) * len(plan), GRAIN), len(support), PIECE, run)
    return torch.from_numpy(out)


def pays(problem: Problem, x: Points, y: Points, support: Support) -> bool:
    """Whether the support is too thin to share the cost of the tiled kernel's tables."""
    dimensions = x.values.shape[1] + y.values.shape[1]
    return len(support) * (16 + dimensions) < (100 + dimensions) * (problem.x.count + problem.y.count)


def contract(problem: Problem, x: Points, y: Points, support: Support, plan: Plan, halved: bool) -> Tensor:
    return _sums(problem, x, y, support, plan, 1, halved)[:, 0]


def gradients(problem: Problem, plan: Plan, seed: Tensor) -> tuple[Tensor, Tensor]:
    """Of sum(seed * structure term), in both clouds."""
    x, y = problem.x.relation, problem.y.relation
    assert isinstance(x, Points) and isinstance(y, Points)
    (m, width), (n, other) = x.values.shape, y.values.shape
    pulls = _sums(problem, x, y, plan, plan, width + other, False) * (2 * seed * plan.mass[:, None])
    pulls = pulls.to(problem.dtype)
    return segment_sum(pulls[:, :width], plan.rows, m), segment_sum(pulls[:, width:], plan.cols, n)
