"""Exact linear transport, for every back end: on one pair's support, or on many dense costs."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....core.segments import offsets
from ....problem import Plan
from ...linear import Linear, Solved
from ..jit import inner, kernel
from ..pointers import Doubles, Floats, Longs, Record, at
from ..simd import LANES, padded
from ..threads import interruptible, run_ranges, thread_count
from .solve import guess_marginals, set_marginals, set_row_potentials, solve_transport
from .state import Transport, append, most_arcs, new_transport

GRAIN = 50_000  # entries of dense costs that are worth starting a thread for, and that it takes at a time
LONG = 5_000  # nodes, from which one problem can take a second


class _Batch(Record):
    """Problems, padded to `height` rows and `width` columns. Each has a line of its rows and columns."""

    height: int
    width: int
    dense: Floats
    sizes: Longs  # two for each problem
    rho: Doubles  # likewise
    room: Doubles  # likewise, for a partial plan: each side's mass over the plan's
    slack: Doubles
    weights: Doubles  # a line for each
    potentials: Doubles  # likewise. The columns' hold a guess before
    guess_starts: Longs  # of the arcs that each starts from
    guess_rows: Longs
    guess_cols: Longs
    guess_mass: Doubles
    capacity: int  # of each one's place among the arcs that are found
    counts: Longs
    rows: Longs
    cols: Longs
    mass: Doubles


@inner
def _load(t: Transport, batch: _Batch, k: int) -> None:
    t.m, t.n, t.rho_x = batch.sizes[2 * k], batch.sizes[2 * k + 1], batch.rho[2 * k]
    t.rho_y = batch.rho[2 * k + 1]
    line, rows = k * (batch.height + batch.width), t.m + t.spare
    for v in range(t.m + t.n):
        t.weights[v] = batch.weights[line + (v if v < t.m else batch.height + v - t.m)]
    set_marginals(t, batch.room[2 * k], batch.room[2 * k + 1])
    for j in range(t.n):
        t.potential[rows + j] = batch.potentials[line + batch.height + j]
        t.potential[rows + t.n] = max(t.potential[rows + j], t.potential[rows + t.n] if j else -np.inf)
    t.plan.count = 0
    for e in range(batch.guess_starts[k], batch.guess_starts[k + 1]):
        append(t.plan, batch.guess_rows[e], batch.guess_cols[e], batch.guess_mass[e])
    guess_marginals(t)
    if t.stride:
        t.dense = at(batch.dense, k * batch.height * t.stride)


@kernel
def _solve_each(t: Transport, batch: _Batch, first: int, last: int) -> None:
    for k in range(first, last):
        _load(t, batch, k)
        solve_transport(t, batch.slack[k], False)
        set_row_potentials(t)
        potentials, begin = at(batch.potentials, k * (batch.height + batch.width)), k * batch.capacity
        for i in range(t.m):
            potentials[i] = t.potential[i]
        for j in range(t.n):
            potentials[batch.height + j] = t.potential[t.m + t.spare + j]
        batch.counts[k] = t.plan.count
        for e in range(t.plan.count):
            batch.rows[begin + e], batch.cols[begin + e] = t.plan.rows[e], t.plan.cols[e]
            batch.mass[begin + e] = t.plan.mass[e]


def _host(tensor: Tensor) -> Any:
    return tensor.numpy(force=True).astype(np.float64, copy=False)


def transport(linear: Linear) -> Solved:
    """The results are on the host, in float64."""
    (count, height), width, guess = linear.a.shape, linear.b.shape[1], linear.guess
    starts, arcs = np.zeros(count + 1, np.int64), (np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
    if guess is not None:
        rows, cols = guess.rows.numpy(force=True), guess.cols.numpy(force=True)
        starts = rows.searchsorted(height * np.arange(count + 1))
        arcs = (rows % height, cols % width, _host(guess.mass))
    potentials, capacity = np.zeros((count, height + width)), most_arcs(height + 1, width + 1)
    if linear.price is not None:
        potentials[:, height:] = _host(linear.price)
    dense, stride, sparse = torch.from_numpy(np.zeros(0, np.float32)), 0, {}
    if linear.support is None:
        dense, stride = torch.nn.functional.pad(linear.cost.float(), (0, -width % LANES)).cpu(), padded(width)
    else:
        lines = linear.support.rows.numpy(force=True).searchsorted(np.arange(height + 1))
        sparse = {"starts": lines, "cols": linear.support.cols.int().cpu(), "costs": _host(linear.cost)}
    found = (
        np.empty(count, np.int64),
        *(np.empty(count * capacity, kind) for kind in (np.int64, np.int64, float)),
    )
    batch = _Batch(
        height=height,
        width=width,
        dense=dense,
        sizes=np.broadcast_to((height, width) if linear.sizes is None else linear.sizes, (count, 2)),
        rho=np.broadcast_to(np.asarray(linear.rho, float), (count, 2)),
        room=np.broadcast_to(1.0 if linear.room is None else _host(linear.room), (count, 2)),
        slack=np.broadcast_to(np.asarray(linear.slack, float), count),
        weights=np.concatenate([_host(linear.a), _host(linear.b)], 1),
        potentials=potentials,
        capacity=capacity,
        **dict(zip(("guess_starts", "guess_rows", "guess_cols", "guess_mass"), (starts, *arcs))),
        **dict(zip(("counts", "rows", "cols", "mass"), found)),
    )
    room = max(capacity, int(np.diff(starts).max()))

    def run(first: int, last: int) -> None:
        state = new_transport(height, width, room, spare=linear.room is not None, stride=stride, **sparse)
        _solve_each(state, batch, first, last)

    threads = thread_count(count * height * width, GRAIN)
    interruptible(
        partial(run_ranges, threads, count, -(-count // (2 * threads - 1)), run), height + width > LONG
    )
    owner = np.arange(count).repeat(found[0])
    places = np.arange(len(owner)) + (capacity * np.arange(count) - offsets(found[0])[:-1])[owner]
    rows, cols = found[1][places] + height * owner, found[2][places] + width * owner
    order = (rows * width + found[2][places]).argsort()
    plan = Plan(*map(torch.from_numpy, (rows[order], cols[order], found[3][places[order]])))
    return Solved(plan, torch.from_numpy(potentials[:, :height]), torch.from_numpy(potentials[:, height:]))
