"""Segmented Sinkhorn in the log domain.

One program takes a small pair through all its sweeps. A large pair's rows are spread over many
programs, so each half sweep is a launch; the device decides by itself when to stop working.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from ...core.segments import on, segment_logsumexp
from ...problem import Axis, Problem, Support
from ..plain.scaling import Scaling
from .launch import Ptr, Scalar, jit, launch

LINES = tl.constexpr(32)  # rows, or columns, in a tile
DEPTH = tl.constexpr(32)  # entries of each in a step: a default support has about 16
NOTHING = tl.constexpr(-1e30)  # log 0, but safe to subtract from itself


class Lines(NamedTuple):
    """The support by rows or by columns, with that side's state."""

    first: Tensor  # each pair's first line, and the last pair's end
    starts: Tensor  # each line's first entry
    across: Tensor  # each entry's line on the other side
    log_kernel: Tensor
    weights: Tensor
    firmness: Tensor  # (pairs,)
    potential: Tensor
    sums: Tensor  # each line's last log-sum-exp
    change: Tensor  # and how far its potential was from the exact update


@jit
def _update(lines: Lines, other: Ptr, pair: Scalar, first: Scalar) -> None:
    """Update one tile's potentials from those of the other side."""
    line = first + tl.arange(0, LINES)
    live = line < tl.load(lines.first + pair + 1)
    low, high = tl.load(lines.starts + line, live, other=0), tl.load(lines.starts + line + 1, live, other=0)
    old = tl.load(lines.potential + line, live, other=0.0)
    top, total = tl.zeros_like(old) + NOTHING, tl.zeros_like(old)
    for depth in range(0, tl.max(high - low), DEPTH):
        e = low[:, None] + depth + tl.arange(0, DEPTH)[None, :]
        real = e < high[:, None]
        terms = tl.load(other + tl.load(lines.across + e, real, other=0), real, other=0.0)
        terms += tl.load(lines.log_kernel + e, real, other=float("-inf"))
        higher = tl.maximum(top, tl.max(terms, 1))
        total = total * tl.exp(top - higher) + tl.sum(tl.exp(terms - higher[:, None]), 1)
        top = higher
    sums = top + tl.log(tl.maximum(total, 1.0))
    log_weights = tl.log(tl.load(lines.weights + line, live, other=1.0))
    change = tl.load(lines.firmness + pair) * (log_weights - sums) - old
    tl.debug_barrier()  # several threads may hold a copy of `old`
    tl.store(lines.potential + line, old + change, live)
    tl.store(lines.sums + line, sums, live)
    tl.store(lines.change + line, change, live)


@jit
def _update_pair(lines: Lines, other: Ptr, pair: Scalar) -> None:
    for first in range(tl.load(lines.first + pair), tl.load(lines.first + pair + 1), LINES):
        _update(lines, other, pair, first)
    tl.debug_barrier()


@jit
def _moved(cols: Lines, pair: Scalar, WIDTH: tl.constexpr) -> Scalar:
    """The mass that the last sweep moved. A constant in the change would alter the total alone."""
    begin, end = tl.load(cols.first + pair), tl.load(cols.first + pair + 1)
    mean = tl.zeros_like(tl.load(cols.weights + begin))
    moved = mean
    for first in range(begin, end, WIDTH):
        j = first + tl.arange(0, WIDTH)
        mean += tl.sum(tl.load(cols.change + j, j < end, 0.0) * tl.load(cols.weights + j, j < end, 0.0))
    for first in range(begin, end, WIDTH):
        j = first + tl.arange(0, WIDTH)
        uneven = tl.abs(tl.load(cols.change + j, j < end, 0.0) - mean)
        moved += tl.sum(uneven * tl.load(cols.weights + j, j < end, 0.0))
    return moved


@jit
def whole_kernel(rows: Lines, cols: Lines, moved: Ptr, terms: Ptr) -> None:
    pair = tl.program_id(0)
    tol, sweeps = tl.load(terms), tl.load(terms + 1)
    last = tl.load(moved + pair)
    if last > tol:
        _update_pair(rows, cols.potential, pair)
        while (sweeps > 0) & (last > tol):
            _update_pair(cols, rows.potential, pair)
            if tol > 0:
                last = _moved(cols, pair, 128)
            _update_pair(rows, cols.potential, pair)
            sweeps -= 1
        tl.store(moved + pair, last)


@jit
def half_kernel(lines: Lines, other: Ptr, moved: Ptr, tol: Ptr) -> None:
    pair = tl.program_id(1)
    first = tl.load(lines.first + pair) + tl.program_id(0) * LINES
    if tl.load(moved + pair) > tl.load(tol):
        _update(lines, other, pair, first)


@jit
def moved_kernel(cols: Lines, moved: Ptr, tol: Ptr) -> None:
    pair = tl.program_id(0)
    if tl.load(moved + pair) > tl.load(tol):
        found = _moved(cols, pair, 1024)
        tl.debug_barrier()
        tl.store(moved + pair, found)


def _lines(
    axis: Axis, entries: tuple[Tensor, Tensor, Tensor], weights: Tensor, firmness: Tensor, potential: Tensor
) -> Lines:
    own, across, log_kernel = (t.contiguous() for t in entries)
    starts = torch.searchsorted(own, torch.arange(axis.count + 1, device=own.device))
    state = potential, torch.zeros_like(potential), torch.zeros_like(potential)
    first = on(axis.starts, own.device)
    return Lines(first, starts, across, log_kernel, weights.contiguous(), firmness.contiguous(), *state)


def scale(
    problem: Problem,
    support: Support,
    log_kernel: Tensor,
    goal: Scaling,
    g: Tensor,
    active: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    x, y, pairs, device = problem.x, problem.y, len(problem), problem.device
    by_column, order = support.cols.sort(stable=True)
    f, g = log_kernel.new_zeros(x.count), g.to(log_kernel.dtype, copy=True).contiguous()
    rows = _lines(x, (support.rows, support.cols, log_kernel), goal.a, goal.firmness[:, 0], f)
    cols = _lines(y, (by_column, support.rows[order], log_kernel[order]), goal.b, goal.firmness[:, 1], g)
    moved = g.new_full((pairs,), torch.inf)
    if active is not None:
        moved = moved.masked_fill(~active, 0)
    terms = on(np.array([goal.tol, goal.sweeps], np.float64), device).to(g.dtype)
    if not problem.large:
        launch(whole_kernel, (pairs,), device, rows, cols, moved, terms)
    else:
        tol = terms[:1]
        row_grid, col_grid = ((-(-int(axis.sizes.max()) // int(LINES.value)), pairs) for axis in (x, y))
        launch(half_kernel, row_grid, device, rows, g, moved, tol)
        for _ in range(goal.sweeps):
            launch(half_kernel, col_grid, device, cols, f, moved, tol)
            launch(half_kernel, row_grid, device, rows, g, moved, tol)
            if goal.tol:
                launch(moved_kernel, (pairs,), device, cols, moved, tol)
    f = goal.firmness[:, 0][x.pair] * (goal.a.log() - rows.sums)
    return f - segment_logsumexp(f + rows.sums, x.pair, pairs)[x.pair], g, moved
