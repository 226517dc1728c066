"""Distributions as short vectors, whose distances are at most the transport costs between them.

Cut a quantile function into bins. Within a bin, the integral of |f - g| is at least the gap between the two
means, and that of (f - g)² at least the squared gaps between the means and between the deviations.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...problem import PackedSpaces
from ...space.relations import Dense, Relation
from .jit import kernel
from .pointers import Doubles, Longs, at

STRIP = 2**16  # entries that are sorted at once


@kernel
def _profiles(
    values: Doubles,
    order: Longs,
    rows: int,
    n: int,
    shares: Doubles,
    edges: Doubles,
    bins: int,
    power: int,
    out: Doubles,
) -> None:
    """`out` has a column for each bin, or for l2 two."""
    for _ in range(rows):
        k, value, left = 0, values[order[0]], shares[order[0]]
        for b in range(bins):
            width = room = edges[b + 1] - edges[b]
            first = second = 0.0
            while left < room and k < n - 1:
                first, second = first + left * value, second + left * value * value
                room, k = room - left, k + 1
                value, left = values[order[k]], shares[order[k]]
            first, second, left = first + room * value, second + room * value * value, left - room
            out[b] = first if power == 1 else first / np.sqrt(width)
            if power == 2:
                out[bins + b] = np.sqrt(max(second - first * first / width, 0.0))
        values, order, out = at(values, n), at(order, n), at(out, bins * power)


def _edges(bins: int) -> Any:
    """The bins narrow toward the tails, where a graph's edges lie."""
    return np.sin(np.linspace(0, np.pi / 2, bins + 1)) ** 2


def _fill(rows: Any, shares: Any, edges: Any, power: int, out: Any) -> None:
    rows = np.ascontiguousarray(rows, np.float64)
    _profiles(rows, rows.argsort(1), *rows.shape, shares, edges, len(edges) - 1, power, out)


def _each(spaces: PackedSpaces) -> Iterator[tuple[int, slice, Any]]:
    """Each space's number, nodes and their shares."""
    shares, starts = (spaces.wide_weights / spaces.masses[spaces.owner]).numpy(), spaces.starts.tolist()
    for k, nodes in enumerate(map(slice, starts, starts[1:])):
        yield k, nodes, shares[nodes]


def node_profiles(spaces: PackedSpaces, relation: Relation, bins: int, power: int) -> tuple[Tensor, Tensor]:
    """Of each node's row of the relation; and each space's largest absolute entry."""
    found, largest = np.empty((len(spaces.weights), bins * power)), np.zeros(len(spaces.sizes))
    values, edges = relation.values.numpy(force=True), _edges(bins)
    for k, nodes, shares in _each(spaces):
        n, start = len(shares), spaces.matrix_starts[k]
        for i in range(0, n, step := max(1, STRIP // n)):
            if isinstance(relation, Dense):
                rows = values[start : start + n * n].reshape(n, n)[i : i + step]
            else:
                rows = relation.block(torch.arange(i, min(i + step, n), device="cpu")).numpy(force=True)
            largest[k] = max(largest[k], np.abs(rows).max())
            _fill(rows, shares, edges, power, found[nodes][i : i + step])
    return torch.from_numpy(found), torch.from_numpy(largest)


def space_profiles(spaces: PackedSpaces, nodes: Tensor, bins: int, power: int) -> Tensor:
    """Of each coordinate of the nodes' vectors, end to end. Matching these one by one can only cost less."""
    vectors, edges = nodes.numpy(), _edges(bins)
    found = np.empty((len(spaces.sizes), vectors.shape[1], bins * power))
    for k, mine, shares in _each(spaces):
        _fill(vectors[mine].T, shares, edges, power, found[k])
    return torch.from_numpy(found).flatten(1)
