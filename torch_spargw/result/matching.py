"""Each row's partner in a sparse plan."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ..core.segments import Sizes, offsets
from ..kernels import host
from ..kernels.linear import Linear
from ..problem import Support
from .parts import EVEN


def best_partners(indices: Sizes, mass: NDArray[Any], shape: tuple[int, ...], one_to_one: Any) -> Sizes:
    """From (pair, row, column) `indices`; -1 for no partner. `one_to_one` is each pair's flag, or None."""
    (count, m, n), mass = shape, mass.astype(np.float64)
    rows, cols = indices[0] * m + indices[1], indices[0] * n + indices[2]
    starts = offsets(np.bincount(rows, minlength=count * m))
    sending, partners = np.flatnonzero(np.diff(starts)), np.full(count * m, -1)
    heaviest = mass == np.maximum.reduceat(mass, starts[sending]).repeat(np.diff(starts)[sending])
    partners[rows[heaviest][::-1]] = cols[heaviest][::-1]  # the first among equals

    sent, received = (
        np.bincount(k, mass, count * size).reshape(count, size) for k, size in ((rows, m), (cols, n))
    )
    # By Hall's theorem all rows can have partners if no column receives more than any row sends.
    full = _least(sent) >= (1 - EVEN) * received.max(1)
    distinct = full & _is_even(sent) & _is_even(received) if one_to_one is None else one_to_one.reshape(count)
    contested = np.bincount(partners[sending], minlength=count * n).reshape(count, n).max(1) > 1
    if (mine := (distinct & contested)[indices[0]]).any():
        # Where all rows are to have partners, each gains more than any choice among them can.
        gain = mass / sent.max(1)[indices[0]] + m * full[indices[0]]
        partners[rows[mine]] = -1
        chosen = _heaviest_matching(rows[mine], cols[mine], gain[mine])
        partners[chosen[0]] = chosen[1]
    return np.where(partners < 0, -1, partners % n)


def _heaviest_matching(rows: Sizes, cols: Sizes, gain: NDArray[np.float64]) -> tuple[Sizes, Sizes]:
    """As an assignment between the rows and the columns, each side with a shadow of the other's nodes.

    A node without a partner takes its own shadow, and the shadows of a matched pair take each other.
    """
    (row_names, i), (col_names, j) = (np.unique(k, return_inverse=True) for k in (rows, cols))
    m, n = len(row_names), len(col_names)
    left, right = np.r_[i, np.arange(m + n), m + j], np.r_[j, n + np.arange(m), np.arange(n), n + i]
    order, even = np.lexsort((right, left)), torch.from_numpy(np.full((1, m + n), 1 / (m + n)))
    cost, *support = (
        torch.from_numpy(t[order]) for t in (np.r_[-gain / 2, np.zeros(m + n), -gain / 2], left, right)
    )
    plan = host().transport(Linear(cost, even, even, Support(*support))).plan
    real = (plan.rows < m) & (plan.cols < n)
    return row_names[plan.rows[real].numpy()], col_names[plan.cols[real].numpy()]


def _least(masses: NDArray[Any]) -> NDArray[np.float64]:
    """Of each row's positive entries."""
    return masses.min(1, where=masses > 0, initial=np.inf)


def _is_even(masses: NDArray[Any]) -> NDArray[np.bool_]:
    return _least(masses) >= (1 - EVEN) * masses.max(1)
