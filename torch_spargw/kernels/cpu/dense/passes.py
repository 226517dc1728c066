"""The passes over an m x n matrix that the fused dense solver is made of, and how threads share them.

Rank 0 runs the solver and calls `together`; the other ranks wait in `assist`. A pass is cut into
blocks that depend on the sizes alone, and sums are added in block order, so the result does not
depend on the number of threads. Within a block, rows go LANES at a time, so that their sums are one vector.
"""

from __future__ import annotations

import numpy as np

from ....core.tuning import FLOOR
from ..jit import inner
from ..pointers import Floats, Longs, advance, at, peek, yield_thread
from ..product import eight_dots
from ..simd import (
    LANES,
    Vec,
    absolute,
    exp,
    load,
    log,
    maximum,
    minimum,
    padded,
    row_minima,
    row_totals,
    splat,
    store,
    total,
    transpose,
    where_less,
)
from .sides import matrix, slot
from .state import BEGUN, FINISHED, MOST_RANK, Side, Work

LEAVE, LEFT, RIGHT, SCATTER, GAPS, ASSEMBLE, SPREAD, UPDATE, SWEEP = range(9)
TINY = 1e-37


@inner
def _times_panel(
    side: Side, turn: int, rank: int, tile: Floats, out: Floats, share: float, add: bool
) -> None:
    """out[:LANES, :size] gets share * (matrix @ panel).T, or if `add` gains it. The panel follows `tile`."""
    size, width, starts = side.size, padded(side.size), at(side.starts, slot(side, turn) * (side.size + 1))
    panel, rows, stride, depth = at(tile, LANES * LANES), matrix(side, turn), width, size
    if rank:
        place, reduced = turn // 2 * width * MOST_RANK, at(panel, width * LANES)
        for k in range(0, rank, 8):
            eight_dots(at(side.rows, place + k * width), width, panel, size, at(reduced, k * LANES))
        panel, rows, stride, depth = reduced, at(side.columns, place), MOST_RANK, rank
    for top in range(0, width, LANES):
        if side.nonzeros[turn // 2] >= 0:
            for i in range(top, min(top + LANES, size)):
                even = odd = splat(panel, 0.0)
                e, stop = np.int64(starts[i]), starts[i + 1]
                while e + 1 < stop:
                    even += load(panel, side.index[e]) * side.values[e]
                    odd += load(panel, side.index[e + 1]) * side.values[e + 1]
                    e += 2
                if e < stop:
                    even += load(panel, side.index[e]) * side.values[e]
                store(tile, (i - top) * LANES, even + odd)
            for i in range(size, top + LANES):
                store(tile, (i - top) * LANES, 0.0)
        else:
            for i in range(top, top + LANES, 8):
                eight_dots(
                    at(rows, i * stride), stride, panel, depth * (i < size), at(tile, (i - top) * LANES)
                )
        if add or share != 1:
            transpose(tile, LANES, tile, LANES)
            for k in range(LANES):
                value = load(tile, k * LANES) * share
                store(out, k * width + top, value + load(out, k * width + top) if add else value)
        else:
            transpose(tile, LANES, at(out, top), width)


@inner
def _multiply(w: Work, right: bool, rank: int, tile: Floats) -> None:
    """half = (X @ plan).T, or product = (Y @ half).T, a panel of LANES columns at a time."""
    side, source, out = (w.y, w.half, w.product) if right else (w.x, w.plan, w.half)
    stride, panel = padded(w.x.size if right else w.y.size), at(tile, LANES * LANES)
    share, count = 0.5 if right and not (w.x.symmetric and w.y.symmetric) else 1.0, stride // LANES
    low_rank = side.ranks[w.turn // 2] * w.rough
    for p in range(count * rank // w.threads * LANES, count * (rank + 1) // w.threads * LANES, LANES):
        for k in range(side.size):
            value = load(source, k * stride + p)
            store(panel, k * LANES, value if right else value * load(w.y.scaling, p) * w.x.scaling[k])
        _times_panel(
            side, w.turn, low_rank, tile, at(out, p * padded(side.size)), share, right and w.turn > 0
        )


@inner
def _scatter(w: Work, rank: int) -> None:
    """half = (X @ vertex).T"""
    height, vertex, flipped = padded(w.x.size), w.linear.plan, matrix(w.x, w.turn ^ 1)
    first, last = w.y.size * rank // w.threads, w.y.size * (rank + 1) // w.threads
    for k in range(first * height, last * height, LANES):
        store(w.half, k, 0.0)
    for e in range(vertex.count):
        out, row = at(w.half, vertex.cols[e] * height), at(flipped, vertex.rows[e] * height)
        mass = vertex.mass[e]
        for i in range(0, height if first <= vertex.cols[e] < last else 0, LANES):
            store(out, i, load(out, i) + load(row, i) * mass)


@inner
def _gaps(w: Work, rank: int) -> None:
    """product[i, j] = sum over the vertex's entries of mass * |X[i, k] - Y[j, l]|."""
    x, y, vertex = matrix(w.x, w.turn ^ 1), matrix(w.y, w.turn ^ 1), w.linear.plan
    height, width = padded(w.x.size), padded(w.y.size)
    offset = w.x.centres[w.turn // 2] - w.y.centres[w.turn // 2]
    count, share = (w.x.size + 7) // 8, 1.0 if w.x.symmetric and w.y.symmetric else 0.5
    for i in range(8 * (count * rank // w.threads), 8 * (count * (rank + 1) // w.threads), 8):
        for j in range(0, width, LANES):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(x, 0.0)
            for e in range(vertex.count):
                u, t = at(x, vertex.rows[e] * height + i), np.float32(vertex.mass[e])
                v = load(y, vertex.cols[e] * width + j) - offset / w.scale
                s0, s1 = s0 + absolute(v - u[0]) * t, s1 + absolute(v - u[1]) * t
                s2, s3 = s2 + absolute(v - u[2]) * t, s3 + absolute(v - u[3]) * t
                s4, s5 = s4 + absolute(v - u[4]) * t, s5 + absolute(v - u[5]) * t
                s6, s7 = s6 + absolute(v - u[6]) * t, s7 + absolute(v - u[7]) * t
            sums, out = (s0, s1, s2, s3, s4, s5, s6, s7), at(w.product, i * width + j)
            for k in range(8):
                store(out, k * width, load(out, k * width) + sums[k] * share if w.turn else sums[k] * share)


@inner
def _assemble(w: Work, top: int, rows: int, tile: Floats, partial: Floats) -> None:
    """cost = structure * product + feature_weight * feature_cost + shifts; and its means on both sides."""
    width, product, cost = padded(w.y.size), w.kept if w.from_kept else w.product, w.linear.dense
    structure, features = np.float32(w.structure), np.float32(w.feature_weight)
    for i in range(top, top + rows):
        across = splat(tile, 0.0)
        for j in range(0, width, LANES):
            value = load(product, i * width + j) * structure + load(w.y.shift, j) + w.x.shift[i]
            if features:
                value += load(w.feature_cost, i * width + j) * features
            store(cost, i * width + j, value)
            store(partial, j, load(partial, j) + value * w.x.floored[i])
            across += value * load(w.y.floored, j)
        store(tile, (i - top) * LANES, across)
    store(w.x.means, top, row_totals(tile))


@inner
def _spread(w: Work, top: int, rows: int, tile: Floats) -> Vec:
    """The cost's weighted variance without its row and column means; and the rows' potentials."""
    width, second = padded(w.y.size), splat(tile, 0.0)
    for i in range(top, top + rows):
        cost, squares, lowest = at(w.linear.dense, i * width), splat(tile, 0.0), splat(tile, np.inf)
        for j in range(0, width, LANES):
            value = load(cost, j) - load(w.y.means, j) - w.x.means[i]
            squares += value * value * load(w.y.floored, j)
            lowest = minimum(load(cost, j) - load(w.y.potential, j), lowest)
        second += squares * w.x.floored[i]
        store(tile, (i - top) * LANES, lowest)
    store(w.x.potential, top, row_minima(tile))
    return second


@inner
def _update(w: Work, top: int, rows: int) -> Vec:
    """plan *= exp(-step * reduced cost). Returns how sharp the plan was: 1 for a permutation."""
    width, step, sharpness = padded(w.y.size), np.float32(w.step), splat(w.plan, 0.0)
    for i in range(top, top + rows):
        cost, plan = at(w.linear.dense, i * width), at(w.plan, i * width)
        floor = w.x.floored[i] * np.float32(FLOOR)
        for j in range(0, width, LANES):
            lowest = load(w.y.floored, j) * floor
            old = maximum(load(plan, j) * load(w.y.scaling, j) * w.x.scaling[i], lowest)
            sharpness += old * (old * maximum(load(w.y.inverse, j), w.x.inverse[i]))
            # It is above 0 by rounding alone, which the long step on a flat cost would make overflow.
            exponent = minimum(
                maximum((load(w.y.potential, j) + w.x.potential[i] - load(cost, j)) * step, -30.0), 0.0
            )
            store(plan, j, maximum(old * exp(exponent), lowest * 1e-4))
    return sharpness


@inner
def scaling_for(side: Side, k: int, sums: Vec, firmness: float, step: float) -> Vec:
    """What takes a vector of a side's `sums` to their goal, or for a soft marginal part of the way."""
    goal = load(side.goal, k)
    scaling = goal / maximum(sums, TINY)
    if firmness < 1:
        power = log(maximum(scaling, TINY)) * firmness - load(side.potential, k) * ((1 - firmness) * step)
        scaling = where_less(goal, TINY, 0.0, exp(minimum(maximum(power, -40.0), 80.0)))
    store(side.scaling, k, scaling)
    store(side.sums, k, scaling * sums)
    return scaling * sums


@inner
def _sweep(w: Work, top: int, rows: int, tile: Floats, partial: Floats) -> Vec:
    """Scale the rows, and sum the columns. Returns the rows' new mass."""
    width, plan, scaling = padded(w.y.size), at(w.plan, top * padded(w.y.size)), at(w.x.scaling, top)
    for i in range(rows):
        across = load(plan, i * width) * load(w.y.scaling, 0)
        for j in range(LANES, width, LANES):
            across += load(plan, i * width + j) * load(w.y.scaling, j)
        store(tile, i * LANES, across)
    mass = scaling_for(w.x, top, row_totals(tile), w.firmness, w.step)
    for j in range(0, width, LANES):
        even, odd = load(partial, j), splat(partial, 0.0)
        for i in range(0, rows - 1, 2):
            even += load(plan, i * width + j) * scaling[i]
            odd += load(plan, (i + 1) * width + j) * scaling[i + 1]
        if rows & 1:
            even += load(plan, (rows - 1) * width + j) * scaling[rows - 1]
        store(partial, j, even + odd)
    return mass


@inner
def _block(w: Work, block: int, tile: Floats) -> None:
    task, width, strips, found = w.task, padded(w.y.size), padded(w.x.size) // LANES, splat(tile, 0.0)
    first, last = (
        (strips * block // w.blocks, strips * (block + 1) // w.blocks) if w.blocks > 1 else (0, strips)
    )
    partial = at(w.partial, (block + (w.blocks > 1)) * width)
    for j in range(0, width, LANES):
        store(partial, j, 0.0)
    for top in range(first * LANES, last * LANES, LANES):
        rows = min(LANES, w.x.size - top)
        for i in range(rows, LANES):
            store(tile, i * LANES, 0.0)
        if task == SWEEP:
            found += _sweep(w, top, rows, tile, partial)
        elif task == ASSEMBLE:
            _assemble(w, top, rows, tile, partial)
        elif task == SPREAD:
            found += _spread(w, top, rows, tile)
        else:
            found += _update(w, top, rows)
    w.block_sums[block] = total(found)


@inner
def _share(w: Work, rank: int) -> None:
    tile = at(w.panels, rank * w.panel_size)
    if w.task >= ASSEMBLE:
        for block in range(rank, w.blocks, w.threads):
            _block(w, block, tile)
    elif w.task == SCATTER:
        _scatter(w, rank)
    elif w.task == GAPS:
        _gaps(w, rank)
    elif w.task != LEAVE:
        _multiply(w, w.task == RIGHT, rank, tile)


@inner
def _wait(signal: Longs, counter: int, target: int) -> None:
    spins = 0
    while peek(signal, counter) < target:
        spins += 1
        if spins > 2000:
            yield_thread()


@inner
def stopped(w: Work) -> bool:
    return peek(w.call.stop, 0) != 0


@inner
def together(w: Work, task: int) -> float:
    """Run a pass on every thread. Returns its scalar sum; its column sums are left in `w.partial`."""
    w.task, width = task, padded(w.y.size)
    begun = advance(w.signal, BEGUN) + 1 if w.threads > 1 else 0
    _share(w, 0)
    if w.threads > 1:
        _wait(w.signal, FINISHED, begun * (w.threads - 1))
    result = w.block_sums[0]
    for block in range(1, w.blocks if task >= ASSEMBLE else 0):
        result += w.block_sums[block]
        for j in range(0, width, LANES):
            store(
                w.partial,
                j,
                load(w.partial, j if block > 1 else width + j) + load(w.partial, (block + 1) * width + j),
            )
    return result


@inner
def assist(w: Work, rank: int) -> None:
    """Do this rank's share of every pass that rank 0 begins, until it leaves."""
    begun, leave = 0, False
    while not leave:
        begun += 1
        _wait(w.signal, BEGUN, begun)
        leave = w.task == LEAVE
        _share(w, rank)
        advance(w.signal, FINISHED)
