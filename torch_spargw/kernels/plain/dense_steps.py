"""Steps on padded plans: the mirror step, the opening that repeats it, and the vertex that a cost prefers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ... import kernels
from ...core.segments import on
from ...core.tuning import FLOOR
from ...problem.marginals import BALANCED
from ..linear import Linear
from ..table import Schedule
from .dense_pairs import DensePairs


def dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum((1, 2))


def _over(u: Tensor, v: Tensor) -> Tensor:
    return u / v.clamp(min=torch.finfo(v.dtype).tiny)


def _least(like: Tensor) -> float:
    """A floor for a spread that is zero, far below any real one."""
    return float(torch.finfo(like.dtype).tiny ** 0.8)


def _unit(p: Tensor) -> Tensor:
    return _over(p, p.sum(1, keepdim=True))


@dataclass
class Mirror:
    """A plan on its way, with the potentials and marginals of its last step."""

    plan: Tensor
    f: Tensor
    g: Tensor
    p: Tensor
    q: Tensor


def spread(cost: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The cost's weighted standard deviation without its row and column means, and the column means."""
    means = (a[:, None, :] @ cost)[:, 0]
    centred = cost - means[:, None, :]
    centred -= centred @ b[:, :, None]
    return (a[:, None, :] @ centred.square_() @ b[:, :, None]).flatten().sqrt(), means


def mirror_step(
    state: Mirror, cost: Tensor, pairs: DensePairs, step: Tensor, sweeps: int, held: Tensor
) -> Mirror:
    """plan <- Sinkhorn(plan * exp(-step * cost)), at unit mass."""
    a, b, step, product = pairs.x.floored, pairs.y.floored, step[:, None], pairs.product
    reduced = cost - state.g.masked_fill(b == 0, -math.inf)[:, None, :]
    f = reduced.amin(2)
    kernel = (f[:, :, None] - reduced).mul_(step[:, :, None]).clamp_(min=-30).exp_()
    kernel = kernel.mul_(torch.maximum(state.plan, FLOOR * product)).clamp_(min=1e-4 * FLOOR * product)

    def update(side: int, sums: Tensor, weights: Tensor, potential: Tensor) -> tuple[Tensor, Tensor]:
        marginal = pairs.settings.marginals.scaled(
            side, lambda: sums.clamp(min=1e-36).log() - step * potential, weights, step, pairs.masses
        )
        marginal = weights if marginal is weights else torch.where(held[:, None], weights, marginal)
        return _over(marginal, sums), marginal

    v = torch.ones_like(b)
    for _ in range(sweeps):
        u, p = update(0, (v[:, None, :] @ kernel.mT)[:, 0], a, f)
        v, q = update(1, (u[:, None, :] @ kernel)[:, 0], b, state.g)
    g = state.g + _over(v, v[:, :1]).masked_fill(b == 0, 1).log() / step
    return Mirror(kernel.mul_(u[:, :, None]).mul_(v[:, None, :]), f, g, p, q)


def noise(shape: torch.Size, key: int, like: Tensor) -> Tensor:
    """Uniform in [0, 1), and the same for every pair, so that batch mates do not matter."""
    generator = torch.Generator().manual_seed(key % 2**63)
    return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu").to(like)


def opening(pairs: DensePairs, seed: Tensor, starts: NDArray[Any], schedule: Schedule) -> Tensor:
    """Each start's mirror steps, and then the vertex that their last cost prefers."""
    a, b, product = pairs.x.floored, pairs.y.floored, pairs.product
    limit, pull, held = (on(starts[name].copy(), a.device) for name in ("steps", "pull", "held"))
    keys, kind = np.unique(starts["key"], return_inverse=True)
    draws = torch.stack([noise(product.shape[1:], key, a) for key in keys.tolist()])[on(kind, a.device)]
    plan = product * (1 + torch.from_numpy(starts["noise"][:, None, None].copy()).to(a) * (2 * draws - 1))
    marginals = pairs.settings.marginals
    typical = marginals.usual_mass(pairs.masses) if marginals.mass else (pairs.x.mass * pairs.y.mass).sqrt()
    features = 0.0 if pairs.features is None else pairs.features / (2 * typical[:, None, None])
    cost = pairs.factored(torch.where(pull[:, None, None] > 0, seed, plan), a, b) + features
    means = spread(cost, a, b)[1]
    state, travelled, going = Mirror(plan, a, means, a, b), torch.zeros_like(pairs.spread), limit > 0
    least = (1e-6 * pairs.spread).clamp(min=_least(a)) + 100 * torch.finfo(a.dtype).eps * means.abs().amax(1)
    capacity = torch.minimum(a[:, :, None], b[:, None, :])
    for done in range(starts["steps"].max()):
        if done:
            source = torch.where(pull[:, None, None] > done, seed, state.plan)
            fresh = pairs.factored(source, state.p, state.q) + features
            cost = torch.where(going[:, None, None], fresh, cost)
        step = schedule.rate / torch.maximum(spread(cost, a, b)[0], least)
        if schedule.step:
            step = (30 * step).clamp(max=schedule.step)
        travelled += step
        sharp = dot(state.plan, _over(state.plan, capacity)) > schedule.sharp
        before = replace(state, plan=product) if schedule.entropic else state
        length = travelled if schedule.entropic and not schedule.step else step
        after = mirror_step(before, cost, pairs, length, schedule.sweeps, held > 0)
        both = zip(vars(after).values(), vars(state).values())
        state = Mirror(*(torch.where(going.view(-1, *[1] * (new.ndim - 1)), new, old) for new, old in both))
        going = going & ~sharp & (limit > done + 1)
    return vertex(pairs, cost, state).plan


def vertex(
    pairs: DensePairs, cost: Tensor, opened: Mirror | None = None, slack: Tensor | None = None
) -> Mirror:
    """The best sparse plan for `cost`: with the marginals of an `opened` plan, or of the pairs' own kind."""
    x, y, marginals, (count, m, n) = pairs.x, pairs.y, pairs.settings.marginals, cost.shape
    a, b, rho, room = x.weights, y.weights, np.array(BALANCED.rho if opened else marginals.rho), []
    if marginals.mass:
        room = [mass / marginals.usual_mass(pairs.masses) for mass in pairs.masses]
    elif opened:  # its marginals are of the floored weights
        a, b = _unit(opened.p * _over(a, x.floored)), _unit(opened.q * _over(b, y.floored))
    # The kernel reads float32, so it gets costs of unit size about zero.
    level = dot(cost, pairs.product)[:, None, None]
    unit = (cost - level).mul_(pairs.product > 0).abs_().amax((1, 2)).clamp(min=_least(cost))
    counts = ((weights > 0).sum(1).to(unit) for weights in (x.floored, y.floored))
    figures = torch.stack([unit, unit * 0 if slack is None else slack, *counts, *room], 1)
    scaled = ((cost - level) / unit[:, None, None]).flatten(1)
    # The host waits once.
    scaled, a, b, figures = (
        torch.cat([scaled, a, b, figures], 1).cpu().split([m * n, m, n, figures.shape[1]], 1)
    )
    size, allowed = figures.numpy()[:, :2].T.astype(float)
    terms = (
        figures[:, 2:4].long().numpy(),
        rho / size[:, None],
        figures[:, 4:] if room else None,
        allowed / size,
    )
    found = kernels.host().transport(Linear(scaled.reshape(count, m, n), a, b, None, *terms))
    rows, cols, mass, f, g = (
        t.to(t.dtype if t.dtype == torch.long else cost.dtype).to(cost.device)
        for t in (*vars(found.plan).values(), *found[1:])
    )
    plan = cost.new_zeros(count * m, n).index_put_((rows, cols % n), mass, accumulate=True).view(cost.shape)
    return Mirror(plan, f * unit[:, None], g * unit[:, None], plan.sum(2), plan.sum(1))
