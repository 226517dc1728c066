"""Loading one side of a pair into the fused dense solver."""

from __future__ import annotations

import numpy as np

from ....core.tuning import LIGHTEST
from ..jit import inner
from ..pointers import Doubles, Floats, at
from ..simd import LANES, absolute, least, load, maximum, padded, splat, store, total, transpose
from .state import MOST_RANK, RANK_ERROR, SPARSE_SHARE, Side, sparse_room

inner(sparse_room)


@inner
def read(side: Side, factor: int, k: int) -> float:
    """An entry of a factor, as the caller has it."""
    place = factor * side.given.stride + side.entry + k
    return side.given.doubles[place] if side.given.double else np.float64(side.given.singles[place])


@inner
def _read_row(side: Side, factor: int, i: int, out: Doubles) -> None:
    given, start = side.given, factor * side.given.stride + side.entry + i * side.size
    if given.double:
        for k in range(side.size):
            out[k] = given.doubles[start + k]
    else:
        for k in range(side.size):
            out[k] = given.singles[start + k]


@inner
def slot(side: Side, turn: int) -> int:
    """Where a matrix is kept. Odd turns are the transposes, of which a symmetric side needs none."""
    return turn & -2 if side.symmetric else turn


@inner
def matrix(side: Side, turn: int) -> Floats:
    return at(side.matrices, slot(side, turn) * padded(side.size) * padded(side.size))


@inner
def measure(side: Side, rank: int, row: Doubles) -> float:
    """Sets each factor's centre, deviation and count of non-zeros. Returns the largest size of an entry."""
    n, size = side.size, 0.0
    for r in range(rank):
        pivot, first, second, nonzeros = read(side, r, 0), 0.0, 0.0, 0
        for i in range(n):
            _read_row(side, r, i, row)
            for k in range(n):
                size, nonzeros = max(size, abs(row[k])), nonzeros + (row[k] != 0)
                first, second = first + (row[k] - pivot), second + (row[k] - pivot) * (row[k] - pivot)
        first, sparse = first / (n * n), nonzeros < int(SPARSE_SHARE * n * n)
        side.centres[r], side.nonzeros[r] = 0.0 if sparse else pivot + first, nonzeros if sparse else -1
        side.deviations[r] = np.sqrt(abs(second / (n * n) - first * first))
    return size


@inner
def _compress(side: Side, turn: int) -> None:
    n, dense, count = side.size, matrix(side, turn), turn * sparse_room(side.size)
    for i in range(n):
        side.starts[turn * (n + 1) + i] = count
        for k in range(n):
            side.index[count], side.values[count] = k * LANES, dense[i * padded(n) + k]
            count += dense[i * padded(n) + k] != 0
    side.starts[turn * (n + 1) + n] = count


@inner
def _approximate(side: Side, r: int) -> int:
    """Pivoted Gram-Schmidt on a symmetric factor, whose transpose it uses up. Returns the rank, or 0."""
    n, width, rest, whole = side.size, padded(side.size), at(matrix(side, 2 * r), padded(side.size) ** 2), 0.0
    columns, rows = at(side.columns, r * width * MOST_RANK), at(side.rows, r * width * MOST_RANK)
    for k in range(width * MOST_RANK):
        columns[k] = rows[k] = 0.0
    for rank in range(min(MOST_RANK, n // 6) + 1):
        row, last, left, heaviest, pivot = at(rows, max(rank - 1, 0) * width), max(rank - 1, 0), 0.0, 0.0, 0
        for i in range(n):
            squares, line = splat(rest, 0.0), at(rest, i * width)
            for k in range(0, width, LANES):
                value = load(line, k) - load(row, k) * columns[i * MOST_RANK + last]
                store(line, k, value)
                squares += value * value
            size = total(squares)
            left, heaviest, pivot = left + size, max(heaviest, size), i if size > heaviest else pivot
        whole = max(whole, left)
        if left <= RANK_ERROR * whole or rank == MOST_RANK:
            return rank * (left <= RANK_ERROR * whole)
        for k in range(width):  # the heaviest row is the next direction, and all rows are projected on it
            rows[rank * width + k] = rest[pivot * width + k]
        for i in range(n):
            dots = splat(rest, 0.0)
            for k in range(0, width, LANES):
                dots += load(rest, i * width + k) * load(rest, pivot * width + k)
            columns[i * MOST_RANK + rank] = total(dots) / heaviest
    return 0


@inner
def load_side(side: Side, rank: int, scale: float, row: Doubles) -> None:
    n, width, side.symmetric = side.size, padded(side.size), 0
    uneven = splat(side.matrices, 0.0)
    for r in range(rank):
        dense, flipped, centre = matrix(side, 2 * r), matrix(side, 2 * r + 1), side.centres[r]
        for k in range(0, width * width, LANES):
            store(dense, k, 0.0)
        for i in range(n):
            _read_row(side, r, i, row)
            for k in range(n):
                dense[i * width + k] = (row[k] - centre) * (1 / scale)
        for i in range(0, width, LANES):
            for k in range(0, width, LANES):
                transpose(at(dense, i * width + k), width, at(flipped, k * width + i), width)
        for k in range(0, width * width, LANES):
            uneven = maximum(uneven, absolute(load(dense, k) - load(flipped, k)))
    side.symmetric = least(uneven * -1.0) >= -1e-6
    for turn in range(0, 2 * rank, 1 + side.symmetric):
        if side.nonzeros[turn // 2] >= 0:
            _compress(side, turn)
    for r in range(rank):
        side.ranks[r] = _approximate(side, r) if side.symmetric and side.nonzeros[r] < 0 and n >= 48 else 0

    side.mass = floored_mass = 0.0
    for i in range(n):
        side.mass += side.given.weights[side.node + i]
    for i in range(n):
        side.weights[i] = side.marginal[i] = side.given.weights[side.node + i] / side.mass
        floored_mass += max(side.weights[i], LIGHTEST / n)
    for i in range(width):
        side.floored[i] = max(side.weights[i], LIGHTEST / n) / floored_mass if i < n else 0.0
        side.inverse[i], side.shift[i] = 1 / side.floored[i] if i < n else 0.0, 0.0


@inner
def own_term(side: Side, other: Side, rank: int, squares: int, weight: float, row: Doubles) -> None:
    """term = weight (f + f.T) / 2 @ marginal. f is the own term, with what centring took off the product."""
    n, constant = side.size, 0.0
    for r in range(rank):
        constant += 0.5 * weight * side.centres[r] * other.centres[r]
    for i in range(n):
        side.term[i] = constant
    for r in range(rank):
        centre = other.centres[r]
        for i in range(n):
            _read_row(side, r, i, row)
            for k in range(n):
                row[k] *= 0.5 * row[k] - centre if squares else -centre
            for k in range(0 if squares or r else n):
                row[k] += side.given.own[side.entry + i * n + k]
            across, share = 0.0, 0.5 * weight * side.marginal[i]
            for k in range(n):
                across += row[k] * side.marginal[k]
                side.term[k] += share * row[k]
            side.term[i] += 0.5 * weight * across
