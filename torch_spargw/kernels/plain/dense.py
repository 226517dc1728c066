"""Dense starts in plain torch: those of like size go through each step together."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...core.segments import offsets, on, wide
from ...core.tuning import RESOLUTION
from ...problem import Problem
from ..descent import Iterate, descend
from ..expansion import Expansion
from ..runs import Blocks, Runs, Starts
from ..table import Schedule
from . import dense_steps as steps
from .dense_pairs import DensePairs, load
from .dense_steps import dot
from .padding import buckets


def run_starts(problem: Problem, expansion: Expansion, starts: Starts, schedule: Schedule) -> Runs:
    """Each start's opening on all m * n entries, and its descent. The relations must be dense."""
    table, device, dtype = starts.table, problem.device, wide(problem.device)
    each = problem.take(table["pair"])
    seeds = None if starts.entries is None else starts.seeds.plan(each)
    f, g = (torch.zeros(axis.count + 1, dtype=dtype, device=device) for axis in (each.x, each.y))
    figures, entries = [], []
    for bucket in buckets(each):
        mine = table[bucket.x.pairs]
        pairs = load(bucket, expansion, mine["pair"])
        plan = pairs.product if seeds is None else bucket.scatter(seeds, dtype)
        plan = plan / plan.sum((1, 2), keepdim=True).clamp(min=torch.finfo(dtype).tiny)
        if len(opened := np.flatnonzero(mine["steps"])):
            some = on(opened, device)
            plan[some] = steps.opening(pairs.take(some), plan[some], mine[opened], schedule)
        if len(placed := np.flatnonzero((mine["pull"] > 0) & (mine["steps"] == 0))):
            some = on(placed, device)
            plan[some] = _Padded(pairs.take(some), 0.0).vertex_at(plan[some])
        landscape = _Padded(pairs, schedule.tol)
        found = descend(landscape, plan, schedule.max_iter, schedule.tol)
        slot, i, j = found.plan.nonzero().T
        entries.append((i, j, found.plan[slot, i, j] * found.mass[slot]))
        for out, padded, potential in zip((f, g), (bucket.x, bucket.y), landscape.potentials):
            out[torch.where(padded.mask, padded.rows, -1)] = 2 * found.mass[:, None] * potential
        resolution = 4 * landscape.resolution * found.mass**2
        own = found.value, resolution, found.iterations, found.converged, found.plan.count_nonzero((1, 2))
        figures.append((bucket.x.pairs, torch.stack([t.to(dtype) for t in own])))
    places, tables = zip(*figures)
    order, host = np.concatenate(places).argsort(), torch.cat(tables, 1).cpu().double().numpy()
    value, resolution, iterations, converged, size = host[:, order]
    plans = Blocks(
        offsets(host[4].astype(np.int64))[order], size.astype(np.int64), *map(torch.cat, zip(*entries))
    )
    return Runs(
        table["pair"], value, resolution, iterations.astype(np.int64), converged > 0, plans, (f[:-1], g[:-1])
    )


class _Padded:
    """The `Landscape` of a bucket, whose plans and gradients are (pairs, m, n)."""

    def __init__(self, pairs: DensePairs, tol: float) -> None:
        self.pairs, self.settings, self.resolution = pairs, pairs.settings, RESOLUTION * pairs.spread
        self.masses, self.weights = pairs.masses, (pairs.x.weights, pairs.y.weights)
        self.tol = tol
        self.potentials = (torch.zeros_like(pairs.x.weights), torch.zeros_like(pairs.y.weights))

    def at(self, plan: Tensor, gradient: Tensor | None = None) -> Iterate:
        gradient, features = self.pairs.gradient(plan) if gradient is None else gradient, self.pairs.features
        linear = torch.zeros_like(self.resolution) if features is None else dot(features, plan)
        return Iterate(plan, gradient, dot(gradient, plan), linear, (plan.sum(2), plan.sum(1)))

    def vertex_at(self, plan: Tensor) -> Tensor:
        mass = self.settings.marginals.usual_mass(self.masses)
        return self.toward(self.at(plan), mass, mass > 0)[0].plan  # type: ignore[no-any-return]

    def toward(self, now: Iterate, mass: Tensor, going: Tensor) -> tuple[Iterate, Tensor]:
        some = going.nonzero()[:, 0]
        pairs, cost = self.pairs.take(some), now.gradient[some]
        if pairs.features is not None:
            cost = cost + pairs.features / (2 * mass[some, None, None])
        found = steps.vertex(pairs, cost, slack=self.tol * (now.quadratic + now.linear)[some].abs() / 2)
        self.potentials[0][some], self.potentials[1][some] = found.f, found.g
        gradient = now.gradient.index_copy(0, some, pairs.gradient(found.plan))
        far = self.at(now.plan.index_copy(0, some, found.plan), gradient)
        return far, dot(now.gradient, far.plan)

    def between(self, now: Iterate, far: Iterate, share: Tensor) -> tuple[Tensor, Tensor]:
        share = share[:, None, None]
        return torch.lerp(now.plan, far.plan, share), torch.lerp(now.gradient, far.gradient, share)

    def crowded(self, plan: Tensor) -> bool:
        return False
