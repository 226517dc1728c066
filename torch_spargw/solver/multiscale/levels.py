"""Coarser copies of a sketched pair, and carrying a plan from one to the next finer."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...core.segments import normalised, north_west, segment_sum
from ...kernels import Backend
from ...kernels.affinity import Affinity
from ...problem import PackedSpaces, Plan, Problem, Solution
from ...problem.losses import LOSSES
from ...space.relations import Dense, Points
from ..support import feature_weight
from .sketch import RANK, Sketch

# Tuning
LLOYD_STEPS = 2  # of k-means; more give rounder clusters, and so a better lift
SLIVER = 1e-4  # of a node's weight: a smaller entry of a lift is rounding, where two shares nearly meet


@dataclass(frozen=True)
class Level:
    """A coarse pair, and the cluster that each node of the finer pair belongs to."""

    sketch: Sketch
    rows: Tensor
    cols: Tensor


def _means(values: Tensor, weights: Tensor, cluster: Tensor, count: int) -> Tensor:
    weights = weights.clamp(min=1e-12 / len(weights))
    shares = (weights / segment_sum(weights, cluster, count)[cluster]).to(values.dtype)
    return segment_sum(values * shares.view(-1, *[1] * (values.ndim - 1)), cluster, count)


def _cluster(
    backend: Backend, points: Tensor, weights: Tensor, count: int, rng: np.random.Generator
) -> Tensor:
    """Each point's cluster by k-means, numbered without gaps."""
    if len(points) <= count:
        return torch.arange(len(points), device=points.device)
    keys = torch.from_numpy(rng.exponential(size=len(points))).to(weights) / weights.sqrt()
    centres = points[keys.topk(count, largest=False).indices]
    for _ in range(1 + LLOYD_STEPS):
        nearest = backend.select(Affinity(points, -2 * centres), centres.square().sum(1), 1)[1][:, 0]
        used = torch.bincount(nearest, minlength=len(centres)) > 0
        cluster = (used.cumsum(0) - 1)[nearest]
        centres = _means(points, weights, cluster, int(used.sum()))
    return cluster


def embedding(sketch: Sketch, second: bool) -> Tensor:
    """Points whose squared distances say how much it costs to mistake one node of a side for another."""
    problem, factors = sketch.problem, sketch.y if second else sketch.x
    features, matrix = (problem.y if second else problem.x).packed.features, problem.cost
    if matrix is not None:
        matrix = matrix.view(problem.x.count, -1).T if second else matrix.view(problem.x.count, -1)
        features = matrix[:, :: -(-matrix.shape[1] // RANK)]
        features = features / features.shape[1] ** 0.5
    if features is None:
        return factors.left
    features = features - features.mean(0)
    size = float(features.square().sum(1).mean()) ** 0.5 or 1.0
    cost = (1 - problem.alpha) * (size**2 if problem.squared_features and matrix is None else size)
    share = cost / (cost + abs(sketch.product) or 1.0)
    return torch.cat([factors.left * (1 - share) ** 0.5, (features * (share**0.5 / size)).float()], 1)


def coarsen(backend: Backend, sketch: Sketch, size: int, rng: np.random.Generator) -> Level:
    """The pair with at most `size` nodes a side. Means over clusters value block plans exactly."""
    problem = sketch.problem
    cost = None if problem.cost is None else problem.cost.view(problem.x.count, -1)
    sides, factors, clusters = [], [], []
    for second, (axis, fine) in enumerate(((problem.x, sketch.x), (problem.y, sketch.y))):
        a = axis.unit_weights
        cluster = _cluster(backend, embedding(sketch, bool(second)), a, size, rng)
        count = int(cluster.max()) + 1
        left, right, squares = (_means(t, a, cluster, count) for t in (fine.left, fine.right, fine.squares))
        features = (
            None if axis.packed.features is None else _means(axis.packed.features, a, cluster, count).to(a)
        )
        factors.append(replace(fine, left=left, right=right, squares=squares, relation=None, vast=False))
        # The relation is never read at a coarse level: its factors are.
        sides.append(
            PackedSpaces(
                Points(left, "sqeuclidean"),
                segment_sum(axis.weights, cluster, count),
                features,
                np.array([count]),
            )
        )
        clusters.append(cluster)
    if cost is not None:
        cost = _means(cost, problem.x.unit_weights, clusters[0], len(factors[0].left))
        cost = _means(cost.T, problem.y.unit_weights, clusters[1], len(factors[1].left)).T.flatten().to(a)
    coarse = Problem.single(sides[0], sides[1], problem.settings, cost)
    return Level(replace(sketch, problem=coarse, x=factors[0], y=factors[1]), *clusters)


def written_out(sketch: Sketch) -> Problem:
    """A small sketched pair as an ordinary l2 problem."""
    problem, sides = sketch.problem, []
    root = abs(sketch.weight / problem.alpha) ** 0.5 if problem.alpha else 1.0
    for axis, factors, sign, offset in (
        (problem.x, sketch.x, 1, sketch.gap),
        (problem.y, sketch.y, np.sign(sketch.weight), 0),
    ):
        matrix = factors.left.to(axis.weights) @ factors.right.T.to(axis.weights)
        relation = root * (sign * factors.spread * (matrix + matrix.T) / 2 + offset)
        sides.append(replace(axis.packed, relation=Dense(relation.flatten(), axis.sizes)))
    return Problem.single(sides[0], sides[1], replace(problem.settings, loss=LOSSES["l2"]), problem.cost)


def spread_out(level: Level, fine: Sketch, coarse: Solution) -> Plan:
    """For a small pair: each coarse entry shared over its clusters by weight."""
    x, y, upper, plan = fine.problem.x, fine.problem.y, level.sketch.problem, coarse.plan
    matrix = x.weights.new_zeros((upper.x.count, upper.y.count)).index_put_((plan.rows, plan.cols), plan.mass)
    a, b = normalised(x.weights, level.rows, upper.x.count), normalised(y.weights, level.cols, upper.y.count)
    matrix = matrix[level.rows][:, level.cols] * a[:, None] * b
    rows, cols = matrix.nonzero().T
    return Plan(rows, cols, matrix[rows, cols])


def _share_out(
    weights: Tensor, cluster: Tensor, index: Tensor, mass: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Share each coarse entry among its cluster's nodes: the node, entry and mass of each piece, by entry."""
    used, index = torch.unique(index, return_inverse=True)  # a soft marginal may leave a cluster out
    nodes = torch.isin(cluster, used).nonzero()[:, 0]
    group, order = torch.searchsorted(used, cluster[nodes]).sort(stable=True)
    nodes, entries = nodes[order], index.argsort(stable=True)
    # The floor gives every entry a piece, however light it is.
    shares = normalised(mass, index, len(used)).clamp(min=1e-9)
    node, entry, share = north_west(weights[nodes], group, shares[entries], index[entries], len(used))
    entry, order = entries[entry].sort(stable=True)
    return nodes[node[order]], entry, share[order]


def lift(backend: Backend, level: Level, fine: Sketch, coarse: Solution) -> tuple[Plan, Tensor]:
    """A sparse plan that moves between clusters what the coarse plan does, and its column potentials."""
    problem, plan, upper = fine.problem, coarse.plan, level.sketch.problem
    rows, row_entry, row_mass = _share_out(problem.x.unit_weights, level.rows, plan.rows, plan.mass)
    cols, col_entry, col_mass = _share_out(problem.y.unit_weights, level.cols, plan.cols, plan.mass)
    i, j, share = north_west(row_mass, row_entry, col_mass, col_entry, len(plan))
    lifted = Plan.coalesced(rows[i], cols[j], share * plan.mass[row_entry[i]], problem.y.count)
    lifted = problem.marginals.rounded(problem, lifted)
    lifted = lifted.where(lifted.mass > SLIVER * problem.x.weights[lifted.rows])
    mass = float(lifted.mass.sum())
    lifted = lifted.weighted(lifted.mass / mass)

    # Each fine column's price is the best that the coarse rows offer it.
    gradient = fine.linearise(backend, lifted)
    affinity, unit = gradient.affinity(feature_weight(problem, mass))
    a, count = problem.x.unit_weights, upper.x.count
    features = affinity.features and (
        _means(affinity.features[0], a, level.rows, count),
        affinity.features[1],
    )
    matrix = None if affinity.matrix is None else _means(affinity.matrix, a, level.rows, count)
    affinity = replace(
        affinity, left=_means(affinity.left, a, level.rows, count), features=features, matrix=matrix
    )
    shift = _means(gradient.row_term, a, level.rows, count) - coarse.row_potential / (2 * mass)
    least = backend.select(affinity.flipped(), ((shift - shift.mean()) / unit).float(), 1)[0][:, 0]
    return lifted, unit * least.to(a) + gradient.col_term
