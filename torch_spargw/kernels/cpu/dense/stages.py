"""A pair's whole search, as `kernels/table.py` describes it: starts, rounds, stopping and selection."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np

from ....core.tuning import DOUBTFUL, RESOLUTION, ROOM_PER_NODE
from ...table import BEST_ROWS, COLUMN_DRAWS, KEY_BITS, LONGEST_ROUND, NO_SEED, ROW_DRAWS, SHARE_DRAW, uniform
from ..jit import inner, kernel
from ..pointers import Doubles, Longs, Table, at
from ..transport.solve import guess_marginals, set_marginals, set_row_potentials, solve_transport
from ..transport.state import Arcs, append
from . import passes
from .descent import descend
from .marginals import worth
from .opening import open_start
from .pair import exact_structure, load_pair
from .state import TOTALS, Call, Work


@inner
def _sort(w: Work, source: Arcs, target: Arcs, by_row: bool) -> None:
    """A stable counting sort."""
    keys, size = source.rows if by_row else source.cols, w.x.size if by_row else w.y.size
    target.count = source.count
    for k in range(size + 1):
        w.counts[k] = 0
    for e in range(source.count):
        w.counts[keys[e] + 1] += 1
    for k in range(size):
        w.counts[k + 1] += w.counts[k]
    for e in range(source.count):
        place = w.counts[keys[e]]
        target.rows[place], target.cols[place] = source.rows[e], source.cols[e]
        target.mass[place] = source.mass[e]
        w.counts[keys[e]] += 1


@inner
def _keep(w: Work, job: Any) -> None:
    """Writes the iterate out as the job's result, with the duals of its last linear problem."""
    t, plan = w.linear, w.iterate
    _sort(w, plan, t.plan, False)
    _sort(w, t.plan, plan, True)
    job.length, job.steps, job.converged = plan.count, w.steps, w.converged
    for e in range(plan.count):
        w.rows[job.begin + e], w.cols[job.begin + e] = plan.rows[e], plan.cols[e]
        w.masses[job.begin + e] = plan.mass[e] * w.total
    set_row_potentials(t)
    apart = min(t.rho_x, t.rho_y) == np.inf and not w.gaps  # whether the cost left the own terms out
    for side, found, out in ((w.x, t.potential, job.row), (w.y, at(t.potential, t.m + t.spare), job.column)):
        for k in range(side.size):
            side.duals[out + k] = 2 * w.unit * w.total * (found[k] + (side.kept_term[k] if apart else 0.0))


@inner
def _run(w: Work, job: Any, steps: int, pull: int, held: bool, noise: float, key: int) -> None:
    """One start, whose seed is the linear problem's plan. It is kept if it wins by more than rounding."""
    t, seed, mass = w.linear, w.linear.plan, 0.0
    for e in range(seed.count):
        mass += seed.mass[e]
    for e in range(seed.count):
        seed.mass[e] /= mass
    set_marginals(t, w.x.mass / w.mass if w.mass else 1.0, w.y.mass / w.mass if w.mass else 1.0)
    if steps:
        if not passes.stopped(w):
            open_start(w, steps, pull, held, noise, key)
        solve_transport(t, np.inf, passes.stopped(w))
    elif not pull:
        guess_marginals(t)
    descend(w, pull > 0 and not steps)
    resolution = 4 * RESOLUTION * (w.spread * w.total + w.features) * w.total
    # Near zero, or beside an outlier, rounding could hide which run is best.
    if resolution > DOUBTFUL * abs(w.value):
        w.total, w.value = worth(w, exact_structure(w), w.feature_term, 0.0)
        resolution = RESOLUTION * abs(w.value)
    value, resolution = w.value * w.unit, resolution * w.unit
    if not job.length or value + resolution < job.value:
        job.value, job.resolution = value, resolution
        _keep(w, job)


@inner
def _draw_seed(w: Work, recipe: Any, key: int) -> None:
    """Each row is drawn with a chance in proportion to its mass, and the luckiest in any case."""
    m, parent, seed, luck, luckiest = w.x.size, w.parent, w.linear.plan, w.row, np.inf
    for i in range(m):
        luck[i] = 0.0 if recipe.source == BEST_ROWS else w.x.weights[i]
    for e in range(parent.count if recipe.source == BEST_ROWS else 0):
        luck[parent.rows[e]] += parent.mass[e]
    for i in range(m):
        luck[i] = uniform(key + ROW_DRAWS + i) / (m * luck[i]) if luck[i] > 0 else np.inf
        luckiest = min(luckiest, luck[i])
    share = max(luckiest, recipe.least + (recipe.most - recipe.least) * uniform(key + SHARE_DRAW))
    for e in range(parent.count if recipe.source == BEST_ROWS else 0):
        if luck[parent.rows[e]] <= share:
            append(seed, parent.rows[e], parent.cols[e], parent.mass[e])
    for i in range(0 if recipe.source == BEST_ROWS else m):
        if luck[i] <= share:
            append(seed, i, int(np.float64(uniform(key + COLUMN_DRAWS + i)) * w.y.size), 1.0)


@inner
def _going(w: Work, job: Any) -> bool:
    return not job.length or (job.value > job.floor and not passes.stopped(w))


@inner
def _stage(w: Work, job: Any, stage: Any, effort: Any) -> None:
    call, done, paid, record = w.call, 0, 0, job.value
    while done < effort.most and done - paid < max(effort.patience, stage.extend * paid) and _going(w, job):
        if job.length and not effort.enough <= abs(job.value) <= effort.ceiling:
            return
        w.parent.count, mass = 0, 0.0
        for e in range(job.begin, job.begin + job.length):
            mass += w.masses[e]
        for e in range(job.begin, job.begin + job.length):
            append(w.parent, w.rows[e], w.cols[e], w.masses[e] / mass)
        for _ in range(min(max(effort.round, min(done // 4, LONGEST_ROUND)), effort.most - done)):
            recipe, key = call.recipes[stage.first + done % stage.count], stage.key + done
            w.linear.plan.count = 0
            if recipe.source != NO_SEED:
                _draw_seed(w, recipe, key << KEY_BITS)
            if _going(w, job):
                _run(w, job, recipe.steps, recipe.pull, recipe.held, recipe.noise, key)
            done += 1
        if job.value < record - stage.gain * min(abs(job.value), job.scale):
            record, paid = job.value, done


@kernel
def lay_out(call: Call, count: int, totals: Annotated[Table, TOTALS]) -> None:
    """Gives each job its place among the results."""
    total = totals[0]
    for k in range(count):
        job, longest = call.jobs[k], 0
        m = call.x.nodes[call.x.spaces[job.pair] + 1] - call.x.nodes[call.x.spaces[job.pair]]
        n = call.y.nodes[call.y.spaces[job.pair] + 1] - call.y.nodes[call.y.spaces[job.pair]]
        for s in range(job.first, job.last):
            longest = max(longest, call.given[s].length)
        job.row, job.column, job.begin = total.rows, total.cols, total.entries
        arcs = ROOM_PER_NODE * (m + n) + longest
        total.m, total.n, total.arcs = max(total.m, m), max(total.n, n), max(total.arcs, arcs)
        total.area = total.area + m * n
        total.rows, total.cols = total.rows + m, total.cols + n
        total.entries = total.entries + min(arcs, m * n)


@kernel
def run_jobs(
    w: Work,
    call: Call,
    rows: Longs,
    cols: Longs,
    masses: Doubles,
    f: Doubles,
    g: Doubles,
    first: int,
    last: int,
    rank: int,
) -> None:
    """Fills in these jobs' figures, plans and potentials. For a large pair, all threads call it at once."""
    if rank:
        passes.assist(w, rank)
        return
    w.call, w.rows, w.cols = call, rows, cols
    w.masses, w.x.duals, w.y.duals = masses, f, g
    end = call.jobs[first].begin
    for k in range(first, last):
        job = call.jobs[k]
        if k == first or job.pair != call.jobs[k - 1].pair:
            load_pair(w, job.pair)
        job.begin, job.length, job.value = end, 0, np.inf
        for s in range(job.first, job.last):
            start, w.linear.plan.count = call.given[s], 0
            w.room = ROOM_PER_NODE * (w.x.size + w.y.size) + start.length
            for e in range(start.begin, start.begin + start.length):
                append(w.linear.plan, call.seed_rows[e], call.seed_cols[e], call.seed_mass[e])
            if _going(w, job):
                _run(w, job, start.steps, start.pull, start.held, start.noise, start.key)
        w.room = ROOM_PER_NODE * (w.x.size + w.y.size)
        for s in range(call.stage_count):
            _stage(w, job, call.stages[s], call.effort[k * call.stage_count + s])
        end += job.length
    passes.together(w, passes.LEAVE)
