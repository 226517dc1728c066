"""Linear transport problems, which every back end hands to the host: solving them exactly is sequential."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ..core.segments import Sizes
from ..problem import Plan, Support


@dataclass(frozen=True)
class Linear:
    """Minimise <cost, plan> + rho KL(marginals | a, b) over plans of unit mass, for several costs at once.

    In a plan, the rows of problem k are numbered from k * m, and its columns from k * n.
    """

    cost: Tensor  # (problems, m, n); or for a single problem, one for each entry of `support`
    a: Tensor  # (problems, m), of unit mass
    b: Tensor
    support: Support | None = None  # mass that it cannot carry is placed outside it
    sizes: Sizes | None = None  # (problems, 2): the rest is padding
    rho: Any = (math.inf, math.inf)  # two numbers, or two for each problem
    room: Tensor | None = None  # (problems, 2): makes the plan partial, with so many times a and b as limits
    slack: Any = 0.0  # by which a plan under soft marginals may miss the least cost
    price: Tensor | None = None  # (problems, n): a guess at the columns' potentials
    guess: Plan | None = None  # a feasible plan to start from


class Solved(NamedTuple):
    plan: Plan
    row_potential: Tensor  # (problems, m)
    col_potential: Tensor
