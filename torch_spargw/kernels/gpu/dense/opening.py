"""The two uses of mirror steps: the annealed opening, and the unbalanced linear problem."""

from __future__ import annotations

import triton.language as tl

from ..launch import Block, Scalar, jit, publish
from .gradient import own_terms, product_term, with_own_terms
from .layout import Jobs, Pair, Terms, Work, cells
from .marginals import TINY, settled
from .steps import EPSILON, floored, mirror_step, spread

# Tuning
GROWING_STEPS = tl.constexpr(14)  # of `relax`, which then takes as many again at the last length


@jit
def anneal(
    pair: Pair, work: Work, terms: Terms, jobs: Jobs, job: Scalar, SOFT: tl.constexpr, PARTIAL: tl.constexpr,
    SIZE: tl.constexpr,
) -> tuple[Block, Block, Block]:  # fmt: skip
    """Leave the opened plan's cost in `work.cost`, and return its marginals and column potentials."""
    tile, a, b = cells(SIZE), floored(pair.a, pair.m), floored(pair.b, pair.n)
    moving, pull = tl.load(jobs.held + job) == 0, tl.load(jobs.pull + job)
    if PARTIAL:
        give_x = tl.where(moving, pair.mass_x / pair.mass, 1.0).to(tl.float32)
        give_y = tl.where(moving, pair.mass_y / pair.mass, 1.0).to(tl.float32)
    else:
        give_x = tl.where(moving, pair.rho_x, float("inf"))
        give_y = tl.where(moving, pair.rho_y, float("inf"))
    noise = tl.load(jobs.noise + job).to(tl.float32) * (2 * tl.rand(tl.load(jobs.key + job), tile) - 1)
    plan = a[:, None] * b[None, :] * (1 + noise)
    weight = (0.5 / (pair.mass if PARTIAL else tl.sqrt(pair.mass_x * pair.mass_y))).to(tl.float32)
    given, entropic = (tl.load(terms.step) * pair.unit).to(tl.float32), tl.load(terms.entropic) > 0
    least = tl.maximum(1e-6 * pair.spread.to(tl.float32), 1e-12)
    p, q, g, travelled = a, b, tl.zeros_like(b), tl.zeros_like(least)
    done, steps = 0, tl.load(jobs.steps + job).to(tl.int32)
    while done < steps:
        source = tl.load(work.flow + tile).to(tl.float32) if done < pull else plan
        cost = product_term(pair, work, source, SIZE) + weight * tl.load(work.features + tile)
        if SOFT and (moving | PARTIAL):
            rows, cols = own_terms(work, p, q, SIZE)
            cost = with_own_terms(cost, rows, cols, pair.a, pair.b)
        size, means = spread(cost, a, b)
        if done == 0:
            g, least = means, least + 10 * tl.max(tl.abs(means)) * EPSILON
        step = tl.load(terms.rate).to(tl.float32) / tl.maximum(size, least)
        step = tl.where(given > 0, tl.minimum(30 * step, tl.maximum(given, 1e-3)), step)
        travelled += step
        capacity = tl.maximum(tl.minimum(a[:, None], b[None, :]), TINY)
        done = tl.where(tl.sum(plan * (plan / capacity)) > tl.load(terms.sharp), steps, done + 1)
        if done == steps:
            publish(work.cost + tile, cost)
        plan = tl.where(entropic, a[:, None] * b[None, :], plan)
        step = tl.where(entropic & (given == 0), travelled, step)
        sweeps = tl.load(terms.sweeps).to(tl.int32)
        plan, g, p, q = mirror_step(plan, cost, g, a, b, step, sweeps, give_x, give_y, SOFT, PARTIAL)
    return settled(p, pair.a, a), settled(q, pair.b, b), g.to(tl.float64)


@jit
def relax(pair: Pair, terms: Terms, cost: Block) -> tuple[Block, Block, Block]:
    """The marginals and column potentials of the unbalanced linear problem of `cost`, roughly."""
    a, b = floored(pair.a, pair.m), floored(pair.b, pair.n)
    size, g = spread(cost, a, b)
    least = tl.maximum(1e-3 * pair.spread.to(tl.float32), 1e-7) + 1e3 * tl.max(tl.abs(g)) * EPSILON
    plan, p, q, step = a[:, None] * b[None, :], a, b, 0.5 / tl.maximum(size, least)
    sweeps = tl.load(terms.sweeps).to(tl.int32)
    for done in range(2 * GROWING_STEPS):
        plan, g, p, q = mirror_step(plan, cost, g, a, b, step, sweeps, pair.rho_x, pair.rho_y, True, False)
        step *= tl.where(done < GROWING_STEPS, 1.5, 1.0)
    return settled(p, pair.a, a), settled(q, pair.b, b), g.to(tl.float64)
