"""Sparse Sinkhorn, one pair a thread. Sweeps multiply, and fall back on logarithms only when out of range."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...problem import Problem, Support
from ..plain.scaling import Scaling
from .jit import inner, kernel
from .pointers import Doubles, Longs, Record, at
from .threads import run_ranges, thread_count

GRAIN = 2e5  # entries times sweeps that are worth starting a thread for
LONG = 1e8  # the same, that can take a second
STRANDS = 4


class Half(Record):
    """The rows, or the columns. Node arrays are indexed as the support numbers nodes."""

    starts: Longs  # of each pair's nodes
    nodes: Longs  # of each entry
    weights: Doubles
    potential: Doubles
    absorbed: Doubles  # the potential that the stored kernel includes
    scaling: Doubles  # exp(potential - absorbed)
    sums: Doubles
    start: int  # these are of the pair in hand
    stop: int
    index: Longs
    firmness: float


@inner
def _absorb(own: Half, other: Half, log_kernel: Doubles, stored: Doubles, count: int) -> None:
    """Store the kernel anew, with `other` as it stands and the largest entry of each of `own` at 1."""
    for i in range(own.start, own.stop):
        own.absorbed[i] = 1e300
    for e in range(count):
        stored[e] = log_kernel[e] + other.potential[other.index[e]]
        own.absorbed[own.index[e]] = min(own.absorbed[own.index[e]], -stored[e])
    for e in range(count):
        exponent = stored[e] + own.absorbed[own.index[e]]
        stored[e] = np.exp(exponent) if exponent > -300 else 0.0
    for j in range(other.start, other.stop):
        other.absorbed[j], other.scaling[j] = other.potential[j], 1.0


@inner
def _sum(own: Half, other: Half, stored: Doubles, count: int) -> bool:
    """The kernel's sums over each of `own`, and whether all are within range."""
    for i in range(own.start, own.stop):
        own.sums[i] = 0.0
    # Neighbouring entries share a row, and would wait for each other's sum. Distant ones do not.
    length = count // STRANDS
    for step in range(length):
        for strand in range(STRANDS):
            e = strand * length + step
            own.sums[own.index[e]] += stored[e] * other.scaling[other.index[e]]
    for e in range(STRANDS * length, count):
        own.sums[own.index[e]] += stored[e] * other.scaling[other.index[e]]
    strays = 0
    for i in range(own.start, own.stop):
        strays += not 1e-60 < own.sums[i] < 1e60
    return strays == 0


@inner
def _update(
    own: Half, other: Half, log_kernel: Doubles, stored: Doubles, count: int, stale: bool
) -> tuple[float, bool]:
    """One half of a sweep. Returns the mass that it moved, and whether the kernel must be stored anew."""
    if stale or not _sum(own, other, stored, count):
        _absorb(own, other, log_kernel, stored, count)
        _sum(own, other, stored, count)
    mean, offset = 0.0, -1e300
    for i in range(own.start, own.stop):
        new = own.firmness * (np.log(own.weights[i] / own.sums[i]) + own.absorbed[i])
        own.scaling[i], own.potential[i] = new - own.potential[i], new
        mean += own.scaling[i] * own.weights[i]
        offset = max(offset, new - own.absorbed[i])
    moved, strays = 0.0, 0
    for i in range(own.start, own.stop):
        moved += abs(own.scaling[i] - mean) * own.weights[i]
        if own.firmness == 1:
            own.scaling[i] = own.weights[i] / own.sums[i]
        else:  # a constant changes the mass alone, so it is chosen to stay in range
            own.potential[i] -= offset if own.firmness < 1 else 0.0
            own.scaling[i] = np.exp(own.potential[i] - own.absorbed[i])
        strays += own.scaling[i] > 1e50
    return moved, strays > 0


class _Kernel(Record):
    pairs: Longs
    starts: Longs  # of each pair's entries
    logs: Doubles
    firmness: Doubles  # two for each pair
    sweeps: int
    tol: float
    moved: Doubles


@kernel
def _scale(given: _Kernel, x: Half, y: Half, stored: Doubles, first: int, last: int) -> None:
    for k in range(first, last):
        pair = given.pairs[k]
        entry, count = given.starts[pair], given.starts[pair + 1] - given.starts[pair]
        for half, firmness in ((x, given.firmness[2 * pair]), (y, given.firmness[2 * pair + 1])):
            half.start, half.stop = half.starts[pair], half.starts[pair + 1]
            half.index, half.firmness = at(half.nodes, entry), firmness
        logs = at(given.logs, entry)
        _, stale = _update(x, y, logs, stored, count, True)
        for _ in range(given.sweeps):
            given.moved[pair], stale = _update(y, x, logs, stored, count, stale)
            _, stale = _update(x, y, logs, stored, count, stale)
            if given.moved[pair] <= given.tol:
                break
        mass = 0.0
        for i in range(x.start, x.stop):
            mass += x.scaling[i] * x.sums[i]
        for i in range(x.start, x.stop):
            x.potential[i] -= np.log(mass)


def scale(
    problem: Problem,
    support: Support,
    log_kernel: Tensor,
    goal: Scaling,
    g: Tensor,
    active: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    pairs = np.arange(len(problem)) if active is None else np.flatnonzero(active.numpy())
    starts, moved = support.rows.numpy().searchsorted(problem.x.starts), np.zeros(len(problem))
    limits = {"sweeps": goal.sweeps, "tol": goal.tol}
    given = _Kernel(
        pairs=pairs, starts=starts, logs=log_kernel, firmness=goal.firmness, **limits, moved=moved
    )
    potentials, halves = (torch.zeros_like(goal.a), g.clone()), []
    for axis, nodes, weights, found in zip(
        (problem.x, problem.y), (support.rows, support.cols), (goal.a, goal.b), potentials
    ):
        scratch = dict(zip(("absorbed", "scaling", "sums"), np.zeros((3, axis.count))))
        halves.append(
            {
                "starts": axis.starts,
                "nodes": nodes,
                "weights": weights.clamp(min=1e-200),
                "potential": found,
                **scratch,
            }
        )

    def run(first: int, last: int) -> None:
        _scale(given, Half(**halves[0]), Half(**halves[1]), np.diff(starts).max(), first, last)

    work = len(support) * goal.sweeps * len(pairs) / len(problem)
    threads = thread_count(work, GRAIN)
    if len(pairs):
        run_ranges(threads, len(pairs), -(-len(pairs) // (8 * threads)), run, work > LONG)
    return *potentials, torch.from_numpy(moved)
