"""Seeds that are the best plan of an easier problem."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...core.segments import Sizes, offsets, on, owners, ranges, segment_sum
from ...kernels.runs import Blocks, Starts
from ...problem import Axis, Plan, Problem
from ...problem.losses import LOSSES
from ...space.relations import Dense, Points, Relation
from ..search import Search

# Tuning
WILD_KURTOSIS = 16.0  # of a relation's entries, from which a pair is also solved with the largest clipped
CLIP = 3.0  # times their geometric mean; less hides more of them
DOMINANT_DIAGONAL = 0.25  # the share of a relation's variance from which it is also solved without it
DROWNED = 0.05  # of a relation's variance: a partial plan's own nodes with less are solved again alone


def _solved(search: Search, problem: Problem) -> Plan:
    assert search.run_route is not None
    return (
        search.run_route(Search(search.backend, problem.changed(restarts=0), surrogate=True)).solution().plan
    )


def tempered(search: Search, pairs: Sizes) -> Starts | None:
    """A far outlier or a heavy tail sets the length of a mirror step, and the other nodes then hardly move.

    The product of two large diagonals, as of heat kernels, rewards any entry of the plan for being large
    already, so that the plan freezes before the other entries have had their say.
    """
    problem, (x, y) = search.problem, search.summaries
    wild = np.maximum(x.kurtosis, y.kurtosis) > WILD_KURTOSIS
    wild |= (
        np.minimum(x.diagonal - DOMINANT_DIAGONAL * x.variance, y.diagonal - DOMINANT_DIAGONAL * y.variance)
        > 0
    )
    if search.surrogate or not len(pairs := pairs[wild[pairs]]):
        return None
    some = problem.with_relations(_tempered(problem.x), _tempered(problem.y)).take(pairs)
    return Starts.of(pairs, Blocks.of(some, _solved(search, some)))


def _tempered(axis: Axis) -> Relation:
    """Without its diagonal, and with entries, or distances from the middle, of at most a few usual sizes."""
    relation, sizes, values = axis.relation, axis.packed.sizes, axis.relation.values.detach()
    device, owner = values.device, torch.zeros(len(values), dtype=torch.long, device=values.device)
    if isinstance(relation, Points):
        values = values - values.sort(0).values[len(values) // 2]
    elif isinstance(relation, Dense):
        steps = ranges(0 * sizes, sizes) * (sizes + 1).repeat(sizes)
        values = values.index_fill(0, on(offsets(sizes**2)[:-1].repeat(sizes) + steps, device), 0)
        owner = owners(sizes**2, device)
    else:
        values = values * (relation.rows != relation.cols)
    size = values.norm(dim=1) if isinstance(relation, Points) else values.abs()
    logs, count = (segment_sum(t, owner, len(sizes)) for t in (torch.xlogy(size > 0, size), size.sign()))
    size = (size / (CLIP * (logs / count.clamp(min=1)).exp())[owner]).clamp(min=1e-6)
    return replace(relation, values=values * (size.tanh() / size).view(-1, *[1] * (values.ndim - 1)))


def smoothed(search: Search, pairs: Sizes) -> Starts | None:
    """Where marginals can move, a bounded loss gives up on nodes early. The l2 loss never levels off."""
    problem = search.problem
    if (
        problem.marginals.balanced
        or not problem.loss.fitted
        or not len(pairs := pairs[search.slopes[pairs] > 0])
    ):
        return None
    some = problem.take(pairs).changed(loss=LOSSES["l2"])
    return Starts.of(pairs, Blocks.of(some, _solved(search, some)))


def narrowed(search: Search, pairs: Sizes) -> Starts | None:
    """Far clutter takes all the digits from the part that a partial plan is on, so that is solved alone."""
    if (
        search.surrogate
        or not search.problem.marginals.mass
        or not len(pairs := pairs[~search.sparse[pairs]])
    ):
        return None
    problem = search.problem.take(pairs)
    found = search.standings.solution(pairs).plan if search.standings.waves else _solved(search, problem)
    rows, cols = found.rows.unique(), found.cols.unique()
    core = Search(search.backend, problem.among(rows, cols))
    shares = [
        part.variance / (whole.variance[pairs] + 1e-300)
        for part, whole in zip(core.summaries, search.summaries)
    ]
    if not len(drowned := np.flatnonzero(np.minimum(*shares) < DROWNED)):
        return None
    some, whole = core.problem.take(drowned), problem.take(drowned)
    plan = _solved(search, some)

    def renumbered(kept: Tensor, narrow: Axis, axis: Axis, wide: Axis) -> Tensor:
        shift = (wide.starts[:-1] - axis.starts[drowned]).repeat(narrow.sizes[drowned])
        places = ranges(narrow.starts[drowned], narrow.sizes[drowned])
        return kept[on(places, kept.device)] + on(shift, kept.device)

    rows = renumbered(rows, core.problem.x, problem.x, whole.x)[plan.rows]
    cols = renumbered(cols, core.problem.y, problem.y, whole.y)[plan.cols]
    return Starts.of(pairs[drowned], Blocks.of(whole, Plan(rows, cols, plan.mass)))
