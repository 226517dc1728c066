"""The l2 and l1 contractions on a support, a tile of the plan's entries at a time.

For a tile of entries (k, l), the rows X[k] and Y[l] are turned into two tables with one short row
for each node. Every output (i, j) is then a vector sum over rows i and j of the tables, which stay in
the cache. For l2, the entries of one row of the plan can be pooled into one, their mean: that is
O(s n) instead of O(s²).
"""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from ...problem import Plan, Problem, Support
from ...space.relations import Relation
from .jit import inner, kernel
from .pointers import Doubles, Longs, Reals, Record, Table, at, like
from .rows import Rows, read_rows, rows_of
from .simd import LANES, absolute, load, padded, splat, store, total, transpose
from .threads import run_ranges, thread_count

TILE = 128  # entries in a tile: at 1,000 nodes the two tables fill a 1 MiB cache
SHARES = 16  # into which one pair's entries are cut at most, whatever the number of threads
GRAIN = 1e6  # terms that are worth starting a thread for
LONG = 2e9  # terms that can take a second
TASK = np.dtype(
    [
        *((name, np.int64) for name in ("m", "x_entry", "row", "n", "y_entry", "column")),  # the pair's place
        *((name, np.int64) for name in ("asked", "asked_stop", "entry", "entry_stop", "out")),
    ]
)


class Terms(Record):
    x: Rows
    y: Rows
    gaps: int  # whether the loss is l1
    tasks: Annotated[Table, TASK]
    rows: Longs  # the plan
    cols: Longs
    mass: Reals


class _Scratch(Record):
    table: Reals  # (m + n, TILE)
    weights: Reals  # of its columns
    lines: Reals  # (LANES, m + n): the next of those columns
    read: Reals  # (8, n)
    spread: Reals  # (n,) what pooling took away
    row_nodes: Longs
    col_nodes: Longs


@inner
def _fill(terms: Terms, task: Any, s: _Scratch, e: int, weights: Reals) -> int:
    """Write the rows of the next LANES entries (or pools) to `lines`; returns the next entry."""
    height, width, rows, first, lane = padded(task.m), padded(task.n), terms.rows, e, -1
    for k in range(LANES):
        weights[k], s.row_nodes[k] = 0.0, 0
        store(s.lines, k * (height + width) + height + width - LANES, 0.0)
    while e < task.entry_stop:
        fresh = terms.gaps or e == first or rows[e] != rows[e - 1]
        if fresh and lane == LANES - 1:
            break
        if (e - first) % 8 == 0:
            for k in range(8):
                s.col_nodes[k] = terms.cols[min(e + k, task.entry_stop - 1)] - task.column
            read_rows(terms.y, task.y_entry, task.n, s.col_nodes, 0, task.n, s.read, width)
        lane += int(fresh)
        row = at(s.read, (e - first) % 8 * width)
        mean, mass = at(s.lines, lane * (height + width) + height), terms.mass[e]
        s.row_nodes[lane], weights[lane], e = rows[e] - task.row, weights[lane] + mass, e + 1
        for j in range(0, width if fresh else 0, LANES):
            store(mean, j, load(row, j))
        for j in range(0, 0 if fresh or mass <= 0 else width, LANES):  # Welford's running mean and squares
            share, step = like(row, mass / weights[lane]), load(row, j) - load(mean, j)
            store(mean, j, load(mean, j) + step * share)
            store(s.spread, j, load(s.spread, j) + step * step * (mass * (1 - share)))
    for k in range(0, LANES, 8):
        out = at(s.lines, k * (height + width))
        read_rows(terms.x, task.x_entry, task.m, at(s.row_nodes, k), 0, task.m, out, height + width)
    for k in range(lane + 1, LANES):
        for j in range(0, width, LANES):
            store(s.lines, k * (height + width) + height + j, 0.0)
    return e


@kernel
def _contract(
    terms: Terms, rows: Longs, cols: Longs, out: Doubles, s: _Scratch, first: int, last: int
) -> None:
    for t in range(first, last):
        task = terms.tasks[t]
        height, width, e = padded(task.m), padded(task.m) + padded(task.n), task.entry
        for k in range(0, width - height, LANES):
            store(s.spread, k, 0.0)
        while e < task.entry_stop:
            used = 0
            while used < TILE and e < task.entry_stop:
                e = _fill(terms, task, s, e, at(s.weights, used))
                for k in range(0, width, LANES):
                    transpose(at(s.lines, k), width, at(s.table, k * TILE + used), TILE)
                used += LANES
            for asked in range(task.asked, task.asked_stop):
                u = at(s.table, (rows[asked] - task.row) * TILE)
                v, sums = at(s.table, (cols[asked] - task.column + height) * TILE), splat(s.table, 0.0)
                for k in range(0, used, LANES):
                    gap = load(u, k) - load(v, k)
                    sums += (absolute(gap) if terms.gaps else gap * gap) * load(s.weights, k)
                out[task.out + asked] += total(sums)
        for asked in range(task.asked, task.asked_stop):
            out[task.out + asked] += s.spread[cols[asked] - task.column]


def _tasks(problem: Problem, support: Support, plan: Plan) -> Any:
    tasks = np.zeros(len(problem), TASK)
    for axis, (size, entry, line) in zip(
        (problem.x, problem.y), (("m", "x_entry", "row"), ("n", "y_entry", "column"))
    ):
        tasks[size], tasks[entry] = axis.sizes, axis.packed.matrix_starts[axis.spaces]
        tasks[line] = axis.starts[:-1]
    for entries, name in ((support, "asked"), (plan, "entry")):
        starts = entries.rows.numpy().searchsorted(problem.x.starts)
        tasks[name], tasks[f"{name}_stop"] = starts[:-1], starts[1:]
    return tasks


def one_sided(
    problem: Problem, x: Relation, y: Relation, support: Support, plan: Plan, active: Tensor | None = None
) -> Tensor:
    """sum over (k, l) of L(X[k, i], Y[l, j]) T[k, l] on the support, in float64."""
    tasks, m = _tasks(problem, support, plan), padded(int(problem.x.sizes.max()))
    n = padded(int(problem.y.sizes.max()))
    shares = (
        min(SHARES, 1 + (len(plan) if problem.loss.power == 1 else m) // (2 * TILE + 1))
        if len(tasks) == 1
        else 1
    )
    if shares > 1:
        rows, tasks = plan.rows.numpy(), tasks.repeat(shares)
        cuts = np.append(rows.searchsorted(rows[np.arange(shares) * len(rows) // shares]), len(rows))
        tasks["entry"], tasks["entry_stop"] = cuts[:-1], cuts[1:]
        tasks["out"] = np.arange(shares) * len(support)
    elif active is not None:
        tasks = tasks[active.numpy()]
    entries = {"rows": plan.rows, "cols": plan.cols, "mass": plan.mass.to(problem.dtype)}
    out = np.zeros((shares, len(support)))
    terms = Terms(x=rows_of(x), y=rows_of(y), gaps=problem.loss.power == 1, tasks=tasks, **entries)

    def run(first: int, last: int) -> None:
        sizes = {"weights": TILE, "lines": LANES * (m + n), "read": 8 * n, "spread": n}
        table = np.empty(TILE * (m + n), terms.real)
        _contract(
            terms,
            support.rows,
            support.cols,
            out,
            _Scratch(table=table, **sizes, row_nodes=LANES, col_nodes=8),
            first,
            last,
        )

    count = len(support) * len(plan) / len(problem)
    threads = thread_count(count, GRAIN)
    if len(tasks):
        run_ranges(
            threads, len(tasks), 1 if shares > 1 else -(-len(tasks) // (4 * threads - 3)), run, count > LONG
        )
    return torch.from_numpy(out[0] if shares == 1 else out.sum(0))
