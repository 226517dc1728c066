"""Coarse to fine: a pair starts from the best plans of its clusters, which are found the same way."""

from __future__ import annotations

from functools import partial

import numpy as np
from torch import Tensor

from ...core.progress import STAGE, report
from ...kernels import Backend
from ...kernels.runs import Blocks, Starts
from ...problem import Plan, Solution
from ..dense import DenseRoute
from ..search import Search
from ..support import Rounds, refined
from ..support.rounds import ROUND_GAIN
from .levels import coarsen, lift, spread_out, written_out
from .sketch import Sketch

# Tuning
FINEST = 4096  # clusters of a level at most: its transport is solved in one piece, on uneven masses
COARSENING = 4  # nodes in a cluster, on average, from one level to the next
# The levels that are searched densely: their clusters and their starts. The best pairing of a few clusters
# may attract one start in ten, and on the coarser level a start costs a seventh.
DENSE_LEVELS = ((96, 12), (32, 48))
# How many distinct plans leave a dense level and a finer one, and how far above the best they may be.
RIVALS = ((3, 0.15), (2, 0.02))
DISTINCT = 0.05  # the relative squared distance between two plans' maps from which they count as two


def from_clusters(backend: Backend, sketch: Sketch, draw: int) -> list[tuple[Plan, Tensor]]:
    """A few distinct plans of unit mass, each with a guess at its column potentials."""
    size, coarsest = int(sketch.problem.sizes[0]), DENSE_LEVELS[0][0]
    top = min(size, COARSENING * FINEST)
    steps = max(1, round(np.log(top / coarsest) / np.log(COARSENING)))
    sizes = np.geomspace(top, coarsest, steps + 1)[1:].round().astype(int).clip(max=FINEST).tolist()
    rng, levels = np.random.default_rng([sketch.problem.settings.seed, 2, draw]), []
    sketches = [sketch]
    for clusters in [*sizes, DENSE_LEVELS[1][0]]:
        levels.append(coarsen(backend, sketches[-1], clusters, rng))
        sketches.append(levels[-1].sketch)

    best: list[Solution] = []
    for k, (_, starts) in zip((-1, -2), DENSE_LEVELS[::-1]):
        options = {"seed": int(rng.integers(2**31)), "max_iter": None, "tol": ROUND_GAIN}
        search = Search(backend, written_out(sketches[k]).changed(**options))
        plans = [spread_out(levels[-1], sketches[k], coarse) for coarse in best]
        given = [Starts.of(np.zeros(len(plans), np.int64), Blocks.alternatives(plans))] if plans else []
        DenseRoute(search).through(Starts.joined(given), starts)
        runs = [
            (value, runs, r) for runs in search.standings.waves.values() for r, value in enumerate(runs.value)
        ]
        ranked = sorted(runs, key=lambda run: run[0])[: DENSE_LEVELS[0][1]]
        best = _rivals(
            sketches[k],
            [(runs.solution(search.problem, np.array([r])), v) for v, runs, r in ranked],
            *RIVALS[0],
        )
    for level, fine in zip(levels[-2:0:-1], sketches[-3:0:-1]):
        report(STAGE, "refining plans of {:,} clusters", fine.problem.sizes[0])
        problem = fine.problem.changed(max_iter=None)
        lifted = (lift(backend, level, fine, coarse) for coarse in best)
        found = [
            refined(Rounds(problem, partial(fine.linearise, backend), price), plan) for plan, price in lifted
        ]
        best = _rivals(fine, sorted((run[:2] for run in found), key=lambda run: run[1]), *RIVALS[1])
    return [lift(backend, levels[0], sketch, coarse) for coarse in best]


def _rivals(sketch: Sketch, ranked: list[tuple[Solution, float]], most: int, margin: float) -> list[Solution]:
    """The best few that differ from each other, and are within `margin` of the best."""
    kept: list[tuple[Solution, Tensor]] = []
    for solution, value in ranked:
        if len(kept) == most or value > ranked[0][1] + margin * abs(ranked[0][1]):
            break
        plan = solution.plan
        image = (
            sketch.x.right[plan.rows] * (plan.mass / plan.mass.sum()).float()[:, None]
        ).T @ sketch.y.left[plan.cols]
        if all((image - other).square().sum() > DISTINCT * image.square().sum() for _, other in kept):
            kept.append((solution, image))
    return [solution for solution, _ in kept]
