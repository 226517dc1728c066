"""The form of a dense search: a table that says which starts a pair gets, and when it has had enough.

A pair first runs the starts that it is given. Then come the stages, each a series of rounds. The starts of
a round follow the stage's recipes in turn, and may build on the best plan from before that round. The CPU
runs all of it in one compiled call (`cpu/dense/stages.py`), and
`solver/dense/rounds.py` runs it a round at a time.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.segments import Sizes
from ..problem import Problem
from .runs import Figures, Starts

NO_SEED, BEST_ROWS, RANDOM_PAIRS = range(3)
RECIPE = np.dtype(
    [
        ("source", np.int64),  # of the seed: none, some rows of the best plan, or rows with random columns
        ("least", np.float64),  # the share of the rows that it has is drawn between these; one is the fewest
        ("most", np.float64),
        ("steps", np.int64),  # these four are as in `runs.START`
        ("pull", np.int64),
        ("held", np.int64),
        ("noise", np.float64),
    ]
)
STAGE = np.dtype(
    [
        ("first", np.int64),  # its recipes
        ("count", np.int64),
        ("key", np.int64),  # of its first start; the others count on from it
        ("gain", np.float64),  # the share of the value, or of the pair's `scale`, that counts as a gain
        ("extend", np.int64),  # whether a late gain, the sign of a hard pair, earns a wait as long again
    ]
)
EFFORT = np.dtype(
    [
        ("round", np.int64),  # starts in a round. It grows with a quarter of those done, up to LONGEST_ROUND
        ("most", np.int64),  # starts in all
        ("patience", np.int64),  # starts without a gain after which the stage ends
        ("enough", np.float64),  # it also ends once the size of the best value is below this
        ("ceiling", np.float64),  # or above this
    ]
)
LONGEST_ROUND = 64  # a device keeps all plans of a round until they are compared
# Where a start's random numbers lie, after its key is shifted by KEY_BITS. The noise takes those from 0.
KEY_BITS, SHARE_DRAW, ROW_DRAWS, COLUMN_DRAWS = 28, 2**27 - 1, 2**27, 2**27 + 2**26
TILES = {16: 1, 32: 2, 64: 8, 128: 16}  # Triton's, with their warps; a larger one would not fit the registers


class Schedule(NamedTuple):
    """How a kernel runs one start: mirror descent, and then Frank-Wolfe steps."""

    rate: float = 1.0  # a mirror step times the cost's spread; higher is faster and greedier
    sweeps: int = 3  # Sinkhorn sweeps a step; few suffice, since the potentials carry over
    sharp: float = 0.7  # mirror descent ends once the plan is this close to a permutation
    max_iter: int = 50  # Frank-Wolfe steps
    tol: float = 1e-4
    step: float = 0.0  # 1 / epsilon, where the caller gave one
    entropic: bool = False


class Table(NamedTuple):
    given: Starts  # sorted by pair
    recipes: NDArray[Any]
    stages: NDArray[Any]
    effort: NDArray[Any]  # (pairs, stages)
    floor: Figures  # for each pair: a value at which its search ends
    scale: Figures  # for each pair: gains are shares of this, where the value is larger


def lanes(problem: Problem) -> Sizes:
    """That each pair's tile needs in Triton. A partial plan's linear problem has a spare node."""
    return problem.sizes + bool(problem.marginals.mass)


def uniform(key: Any) -> Any:
    """A hash of each key into [0, 1), by the SplitMix64 finaliser. No draw then depends on a batch mate."""
    z = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.float32(np.int32(z >> np.uint64(40))) / np.float32(2**24)
