"""The opening of a start: mirror descent from a diffuse plan, at unit mass."""

from __future__ import annotations

import numpy as np

from ...table import KEY_BITS, uniform
from ..jit import inner
from ..pointers import at
from ..simd import (
    LANES,
    first_lane,
    lanes_below,
    least,
    load,
    log,
    maximum,
    minimum,
    padded,
    splat,
    store,
    total,
    where_less,
)
from ..transport.state import FAR, append
from . import passes
from .marginals import cap
from .pair import contract, own_terms
from .passes import TINY, scaling_for, together
from .state import Side, Work

inner(uniform)


@inner
def _product_plan(w: Work, noise: float, key: int) -> None:
    width = padded(w.y.size)
    for i in range(w.x.size):
        w.x.scaling[i] = 1.0
        for j in range(width):
            jitter = np.float32(noise) * (np.float32(2) * uniform(key + i * width + j) - np.float32(1))
            w.plan[i * width + j] = w.x.floored[i] * w.y.floored[j] * (np.float32(1) + jitter)
    for j in range(0, width, LANES):
        store(w.y.scaling, j, 1.0)


@inner
def assemble(w: Work, structure: float, features: float, terms: bool, kept: bool) -> None:
    """The cost, from w.product or w.kept, the feature cost and, where marginals can move, the own terms."""
    for side in (w.x, w.y):
        term = side.kept_term if kept else side.term
        for i in range(side.size if w.linear.rho_x < np.inf or w.linear.rho_y < np.inf else 0):
            side.shift[i] = term[i] - term[0] if terms else 0.0
    w.structure, w.feature_weight, w.from_kept = structure, features, kept
    together(w, passes.ASSEMBLE)


@inner
def _spread(w: Work, first: bool) -> float:
    """The cost's deviation without its row and column means. At `first`, those are the potentials."""
    y, mean = w.y, splat(w.partial, 0.0)
    for j in range(0, padded(y.size), LANES):
        mean += load(w.partial, j) * load(y.floored, j)
    for j in range(0, padded(y.size), LANES):
        store(y.means, j, load(w.partial, j) - total(mean))
        if first:
            store(y.potential, j, where_less(load(y.floored, j), TINY, -FAR, load(w.partial, j)))
    return np.sqrt(together(w, passes.SPREAD))  # type: ignore[no-any-return]


@inner
def _lower(side: Side) -> None:
    """Takes a constant off the potentials, so that the least is 0."""
    lowest = splat(side.potential, FAR)
    for k in range(0, padded(side.size), LANES):
        lowest = minimum(lowest, where_less(load(side.floored, k), TINY, FAR, load(side.potential, k)))
    for k in range(0, padded(side.size), LANES):
        store(side.potential, k, load(side.potential, k) - least(lowest))


@inner
def _mirror_step(w: Work, step: float, rho_x: float, rho_y: float, partial: float) -> float:
    """plan <- Sinkhorn(plan * exp(-step * cost)), for a `partial` mass or 0. Returns how sharp it was."""
    x, y, width, firmness = w.x, w.y, padded(w.y.size), 1 - 1 / (1 + rho_y * step)
    w.step, w.firmness = step, 1 - 1 / (1 + rho_x * step)
    sharpness = together(w, passes.UPDATE)
    _lower(x)
    _lower(y)
    for j in range(0, width, LANES):
        store(y.scaling, j, 1.0)
    for _ in range(w.call.sweeps):
        row_mass, mass = together(w, passes.SWEEP), splat(w.partial, 0.0)
        if partial:  # the rows' goal depends on all their sums, which that pass has only measured
            for i in range(x.size):
                x.marginal[i] = np.float64(x.sums[i]) / x.scaling[i]
            cap(x, step, partial)
            together(w, passes.SWEEP)
            for j in range(y.size):
                y.marginal[j] = w.partial[j]
            cap(y, step, partial)
        for j in range(0, width, LANES):
            mass += scaling_for(
                y, j, load(w.partial, j) * (1 / row_mass if firmness < 1 else 1.0), firmness, step
            )
        for j in range(0, width if firmness < 1 else 0, LANES):
            store(y.scaling, j, load(y.scaling, j) / (total(mass) * row_mass))
    for j in range(0, width, LANES):
        store(y.potential, j, load(y.potential, j) + log(maximum(load(y.scaling, j), TINY)) * (1 / step))
    return sharpness


@inner
def _take_marginals(side: Side, soft: bool) -> None:
    """The last sweep's, made exact: of unit mass, with the lightest nodes at their own weights."""
    mass = 0.0
    for i in range(side.size):
        side.marginal[i] = side.weights[i] * (np.float64(side.sums[i]) * side.inverse[i] if soft else 1.0)
        mass += side.marginal[i]
    for i in range(side.size if soft else 0):
        side.marginal[i] = side.marginal[i] / mass if 0 < mass < np.inf else side.weights[i]


@inner
def _hand_over(w: Work) -> None:
    """The linear problem gets the plan's potentials and marginals, and its heavy entries to try first."""
    x, y, t, width = w.x, w.y, w.linear, padded(w.y.size)
    potentials = at(t.potential, t.m + t.spare)
    for j in range(y.size):
        potentials[j] = y.potential[j] if abs(y.potential[j]) < FAR else 0.0
    for v in range(0 if t.spare else t.m + t.n):
        t.marginal[v] = x.marginal[v] if v < t.m else y.marginal[v - t.m]
    t.plan.count = 0
    for high, low in ((np.inf, 0.4), (0.4, 0.2)):
        for i in range(x.size):
            for j in range(0, width, LANES):
                share = load(w.plan, i * width + j) * load(y.scaling, j) * x.scaling[i]
                share = share * maximum(load(y.inverse, j), x.inverse[i])
                lanes = lanes_below(share, high) & ~lanes_below(share, low)
                while lanes and t.plan.count < w.room:
                    append(t.plan, i, j + first_lane(lanes), 0.0)
                    lanes &= lanes - 1


@inner
def open_start(w: Work, steps: int, pull: int, held: bool, noise: float, key: int) -> None:
    """Leaves the opened plan's linear problem. Before, that problem's plan is the seed."""
    call, soft = w.call, not (held or w.mass)
    rho_x, rho_y = w.linear.rho_x if soft else np.inf, w.linear.rho_y if soft else np.inf
    partial, moving = 0.0 if held else w.mass, min(rho_x, rho_y) < np.inf or w.mass > 0
    features, travelled = w.features / (w.mass if w.mass else np.sqrt(w.x.mass * w.y.mass)), 0.0
    for side in (w.x, w.y):
        _take_marginals(side, False)
        for k in range(0, padded(side.size), LANES):
            store(side.goal, k, load(side.floored, k))
    if pull:
        contract(w, passes.SCATTER, False)
    _product_plan(w, noise, key << KEY_BITS)
    for done in range(steps):
        if done >= pull:
            contract(w, passes.LEFT, True)
        if moving:
            own_terms(w)
        assemble(w, -w.slope, features, moving, False)
        step = call.rate / max(_spread(w, done == 0), 1e-6 * w.spread, 1e-12)
        if call.step:
            step = min(max(call.step * w.unit, 1e-3), 30 * step)
        travelled += step
        if call.entropic:
            _product_plan(w, 0.0, 0)
        sharpness = _mirror_step(
            w, travelled if call.entropic and not call.step else step, rho_x, rho_y, partial
        )
        if moving:
            _take_marginals(w.x, rho_x < np.inf or partial > 0)
            _take_marginals(w.y, rho_y < np.inf or partial > 0)
        if sharpness > call.sharp or passes.stopped(w):
            break
    _hand_over(w)
