"""What is asked of a plan's marginals. Each kind owns its scaling step, its penalty and its rounding.

The solver seeks a plan's shape at unit mass, and then its best mass. Compiled kernels get `rho` and
`mass` as data.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import compress
from typing import ClassVar

import torch
from torch import Tensor

from ..core.segments import UNIT, fixed_point_cdf, normalised, running_sum, segment_max, segment_sum
from ..core.tuning import DUST, MASS_STEPS
from .layout import Axis, Layout
from .plans import Plan
from .rounding import complete, shrink

Both = tuple[Tensor, Tensor]
SMALLEST_MASS = 1e-9  # of the usual mass, which keeps its logarithm finite


def divergence(p: Tensor, a: Tensor) -> Tensor:
    """The terms of the generalised KL(p | a), which are none of them negative. a must be positive."""
    return torch.xlogy(p, p / a) - p + a


@dataclass(frozen=True)
class Marginals:
    """Both marginals are constraints. Other kinds override what differs."""

    rho: tuple[float, float] = (math.inf, math.inf)  # the price of straying, for rows and for columns
    mass: float = 0.0  # of a partial plan
    balanced: ClassVar[bool] = True  # whether a plan's marginals are known beforehand

    @property
    def hard(self) -> tuple[bool, bool]:
        """Which sides must meet their weights."""
        return self.rho[0] == math.inf, self.rho[1] == math.inf

    @property
    def free_mass(self) -> bool:
        """Whether the plan's mass is sought too, so that the empty plan is feasible."""
        return not (any(self.hard) or self.mass)

    @property
    def symmetric(self) -> bool:
        return self.rho[0] == self.rho[1]

    def firmness(self, epsilon: Tensor) -> Tensor:
        """(pairs, 2): the power to which Sinkhorn raises each side's update."""
        return 1 - epsilon[:, None] / (epsilon.new_tensor(self.rho) + epsilon[:, None])

    def scaled(
        self, side: int, free: Callable[[], Tensor], weights: Tensor, step: Tensor, masses: Both
    ) -> Tensor:
        """The scaling step on padded rows: what one side's sums are to become, at unit mass.

        `free` gives the logarithms of the sums that the side would have if nothing held it.
        """
        return weights

    def needed(self, problem: Layout, axis: Axis, costs: Tensor) -> Tensor:
        """Which nodes a plan may be unable to avoid, if it takes the cheapest first."""
        return torch.ones_like(costs, dtype=torch.bool)

    def duals(self, axis: Axis, potential: Tensor, growth: Tensor) -> Tensor:
        """The value's derivative in one side's constrained weights, if scaling those up gives `growth`."""
        mean = segment_sum(potential * axis.unit_weights, axis.pair, len(growth))
        return potential + (growth / (sum(self.hard) * axis.masses) - mean)[axis.pair]

    def shape_penalty(
        self, sums: Both, weights: Both, total: Callable[[int, Tensor], Tensor]
    ) -> Tensor | float:
        """What marginals of unit mass add to the structure term. `total` sums one side's terms by pair."""
        return 0.0

    def usual_mass(self, masses: Both) -> Tensor:
        return masses[0]

    def best_mass(
        self, quadratic: Tensor, linear: Tensor | None, masses: Both, least: float = SMALLEST_MASS
    ) -> Both:
        """The best mass for a shape, and the objective there. It keeps `least` of the usual mass.

        `quadratic` is the shape's structure term with its penalty, and `linear` its feature term.
        """
        mass = self.usual_mass(masses)
        value = mass**2 * quadratic + (0 if linear is None else mass * linear)
        return mass.expand_as(value), value

    def penalty(self, problem: Layout, plan: Plan) -> tuple[Tensor | float, Tensor | float]:
        """Each pair's penalty, differentiable in the weights; and its derivative as the plan is scaled up."""
        return 0.0, 0.0

    def rounded(self, problem: Layout, plan: Plan) -> Plan:
        """The plan with its constraints met. It moves at most twice their error."""
        a, b = problem.x.weights, problem.y.unit_weights * problem.x.masses[problem.y.pair]
        return complete(problem, shrink(plan, a, b), a, b)

    def error(self, problem: Layout, plan: Plan) -> Tensor:
        """The l1 error of the constraints."""
        sides = compress(zip((problem.x, problem.y), problem.sums(plan)), self.hard)
        errors = [segment_sum(p.sub_(axis.weights).abs_(), axis.pair, len(problem)) for axis, p in sides]
        return reduce(torch.add, errors) if errors else torch.zeros_like(problem.x.masses)


@dataclass(frozen=True)
class Penalised(Marginals):
    """A side with a finite rho pays rho KL(p x p | a x a) for its marginal p."""

    balanced: ClassVar[bool] = False

    def scaled(
        self, side: int, free: Callable[[], Tensor], weights: Tensor, step: Tensor, masses: Both
    ) -> Tensor:
        if self.hard[side]:
            return weights
        logit = torch.lerp(weights.clamp(min=1e-30).log(), free(), 1 / (1 + self.rho[side] * step))
        return torch.maximum(logit.masked_fill(weights == 0, -math.inf).softmax(1), 1e-12 * weights)

    def shape_penalty(
        self, sums: Both, weights: Both, total: Callable[[int, Tensor], Tensor]
    ) -> Tensor | float:
        found: Tensor | float = 0.0
        for side, (rho, p, a) in enumerate(zip(self.rho, sums, weights)):
            if 0 < rho < math.inf:
                padding = a == 0
                found = found + 2 * rho * total(side, divergence(p + padding, a + padding)).clamp(min=0)
        return found

    def usual_mass(self, masses: Both) -> Tensor:
        return (masses[0] * masses[1]).sqrt() if self.free_mass else masses[self.hard.index(True)]

    def best_mass(
        self, quadratic: Tensor, linear: Tensor | None, masses: Both, least: float = SMALLEST_MASS
    ) -> Both:
        """The objective is s² quadratic + s linear, plus rho (2 s² log(s / mass) - s² + mass²) a side."""
        mass, rho = self.usual_mass(masses), self.rho
        if self.free_mass:
            centre = (rho[0] * masses[0].log() + rho[1] * masses[1].log()) / sum(rho)
            mass = centre.exp()
            for _ in range(1 if linear is None else MASS_STEPS):
                cost = quadratic if linear is None else quadratic + linear / (2 * mass)
                mass = (centre + (-cost / (2 * sum(rho))).clamp(math.log(least), 40)).exp()
        value = mass**2 * quadratic + (0 if linear is None else mass * linear)
        for weight, given in zip(rho, masses):
            if weight < math.inf:
                value = value + weight * (2 * mass * divergence(mass, given) + (mass - given) ** 2)
        return mass.expand_as(value), value

    def penalty(self, problem: Layout, plan: Plan) -> tuple[Tensor | float, Tensor | float]:
        sides = zip((problem.x, problem.y), self.rho, problem.sums(plan))
        # A rho of 0 is kept for its gradient of zero, since DistributedDataParallel refuses a missing one.
        both = sum(rho * _quadratic_kl(axis, p) for axis, rho, p in sides if rho < math.inf)
        assert isinstance(both, Tensor)
        return both[0], both[1]

    def rounded(self, problem: Layout, plan: Plan) -> Plan:
        if self.free_mass:
            return plan.where(plan.mass > 0)
        k, axes = self.hard.index(True), (problem.x, problem.y)
        hard, soft, index = axes[k], axes[1 - k], (plan.rows, plan.cols)[k]
        found = problem.sums(plan)[k]
        share = plan.mass / found.clamp(min=torch.finfo(found.dtype).tiny)[index]  # first, or 0 * inf arises
        plan = plan.weighted(share * hard.weights[index])
        missing = hard.masses - problem.total(plan, plan.mass)  # of nodes that had no mass at all
        filled = problem.sums(plan)[1 - k] + soft.unit_weights * missing.clamp(min=0)[soft.pair]
        a, b = (filled, hard.weights) if k else (hard.weights, filled)
        return complete(problem, shrink(plan, a, b), a, b)


@dataclass(frozen=True)
class Partial(Marginals):
    """The plan has this `mass`, and its marginals may be anything up to the weights.

    Its linear problem is a balanced one with a spare node on each side, which takes what the other side's
    nodes keep. A row's potential is highest, and its weight is worth nothing, where it keeps some.
    """

    rho: tuple[float, float] = (0.0, 0.0)
    balanced: ClassVar[bool] = False

    def usual_mass(self, masses: Both) -> Tensor:
        return torch.minimum(*masses).clamp(max=self.mass)  # which the checks let exceed them by rounding

    def limits(self, side: int, weights: Tensor, masses: Both) -> Tensor:
        """What padded rows of unit weights allow a plan of unit mass. Far more than 1 would cost digits."""
        return (weights * (masses[side] / self.usual_mass(masses))[:, None]).clamp(max=2)

    def scaled(
        self, side: int, free: Callable[[], Tensor], weights: Tensor, step: Tensor, masses: Both
    ) -> Tensor:
        limits, logit = self.limits(side, weights, masses), free().masked_fill(weights == 0, -1e30)
        # Each count of full nodes gives a factor for the others that is too low, or right.
        order = (logit - limits.clamp(min=1e-30).log()).argsort(dim=1, stable=True)
        left = 1 - limits.sum(1, keepdim=True) + running_sum(limits.gather(1, order))
        factors = left.clamp(min=0).log() - logit.gather(1, order).logcumsumexp(1)
        factor = factors.masked_fill(weights.gather(1, order) == 0, -math.inf).amax(1, keepdim=True)
        return (logit + factor).exp().clamp(1e-12 * weights, limits)

    def needed(self, problem: Layout, axis: Axis, costs: Tensor) -> Tensor:
        order = costs.argsort(stable=True)
        order = order[axis.pair[order].argsort(stable=True)]
        ends = fixed_point_cdf(axis.weights[order], axis.pair, len(problem))
        before = torch.cat([ends.new_zeros(1), ends[:-1]]) - UNIT * axis.pair
        share = self.usual_mass((problem.x.masses, problem.y.masses)) / axis.masses
        return (before < UNIT * share[axis.pair])[order.argsort()]

    def duals(self, axis: Axis, potential: Tensor, growth: Tensor) -> Tensor:
        return potential - segment_max(potential, axis.pair, len(growth))[axis.pair]

    def rounded(self, problem: Layout, plan: Plan) -> Plan:
        x, y, tiny = problem.x, problem.y, torch.finfo(problem.x.weights.dtype).tiny
        mass, pair = self.usual_mass((x.masses, y.masses)), problem.pair_of(plan)
        plan = plan.weighted(normalised(plan.mass.to(mass), pair, len(problem)) * mass[pair])
        plan = shrink(plan, x.weights, y.weights)
        missing, goals = mass - problem.total(plan, plan.mass), []
        missing *= missing > DUST * mass  # which would leave a trace on every node
        for axis, p in zip((x, y), problem.sums(plan)):
            room = (axis.weights - p).clamp(min=tiny)
            goals.append(p + missing[axis.pair] * normalised(room, axis.pair, len(problem)))
        return complete(problem, plan, *goals)

    def error(self, problem: Layout, plan: Plan) -> Tensor:
        found = (problem.total(plan, plan.mass.to(problem.x.weights)) - self.mass).abs()
        for axis, p in zip((problem.x, problem.y), problem.sums(plan)):
            found += segment_sum((p - axis.weights).clamp(min=0), axis.pair, len(problem))
        return found


def _quadratic_kl(axis: Axis, p: Tensor) -> Tensor:
    """KL(p x p | a x a), in a form that does not cancel, above its derivative as p is scaled up."""
    a, count = axis.live_weights, len(axis.spaces)
    terms = divergence(p.clamp(min=torch.finfo(p.dtype).tiny), a)
    plain, mass, given = (segment_sum(v, axis.pair, count) for v in (terms, p, a))
    plain = plain - plain.detach().clamp(max=0)
    return torch.stack([2 * mass * plain + (mass - given) ** 2, 4 * mass * (plain + mass - given)])


BALANCED = Marginals()
