"""The finish of a start: Frank-Wolfe steps with exact transport, which leave no entropic blur."""

from __future__ import annotations

import numpy as np

from ....core.tuning import RESOLUTION
from ..jit import inner
from ..pointers import Doubles, Floats
from ..simd import LANES, load, padded, store
from ..transport.solve import solve_transport
from ..transport.state import Arcs, append
from . import passes
from .marginals import worth
from .opening import assemble
from .pair import contract, own_terms
from .state import Work


@inner
def _linearise(w: Work, soft: bool) -> None:
    """w.product, and the sides' marginals and terms, for the vertex."""
    vertex = w.linear.plan
    if soft:
        for side, nodes in ((w.x, vertex.rows), (w.y, vertex.cols)):
            for i in range(side.size):
                side.marginal[i] = 0.0
            for e in range(vertex.count):
                side.marginal[nodes[e]] += vertex.mass[e]
        own_terms(w)
    contract(w, passes.GAPS if w.gaps else passes.SCATTER, False)


@inner
def _dot(matrix: Floats, width: int, plan: Arcs) -> float:
    result = 0.0
    for e in range(plan.count):
        result += matrix[plan.rows[e] * width + plan.cols[e]] * plan.mass[e]
    return result


@inner
def _structure(w: Work, product: Floats, term_x: Doubles, term_y: Doubles) -> float:
    """The structure term between the vertex and the plan that the arguments came from."""
    vertex = w.linear.plan
    result = _dot(product, padded(w.y.size), vertex) * (w.gaps if w.gaps else -w.slope)
    for e in range(0 if w.gaps else vertex.count):
        result += (term_x[vertex.rows[e]] + term_y[vertex.cols[e]]) * vertex.mass[e]
    return result


@inner
def _blend(w: Work, share: float) -> None:
    """Move the iterate `share` of the way to the vertex, which is linearised."""
    width, plan, vertex, whole = padded(w.y.size), w.iterate, w.linear.plan, share == 1
    if whole:
        w.kept, w.product, plan.count = w.product, w.kept, 0
    for k in range(0, 0 if whole else w.x.size * width, LANES):
        store(w.kept, k, load(w.product, k) * share + load(w.kept, k) * (1 - share))
    for side in (w.x, w.y):
        for old, new in ((side.kept_marginal, side.marginal), (side.kept_term, side.term)):
            for i in range(side.size):
                old[i] = new[i] if whole else old[i] + share * (new[i] - old[i])
    places = w.plan  # of the iterate's entries, from 1
    for e in range(vertex.count):
        places[vertex.rows[e] * width + vertex.cols[e]] = 0
    for e in range(plan.count):
        plan.mass[e] *= 1 - share
        places[plan.rows[e] * width + plan.cols[e]] = e + 1
    for e in range(vertex.count):
        k = vertex.rows[e] * width + vertex.cols[e]
        if not places[k]:
            append(plan, vertex.rows[e], vertex.cols[e], 0.0)
            places[k] = plan.count
        plan.mass[int(places[k]) - 1] += share * vertex.mass[e]


@inner
def descend(w: Work, placing: bool) -> None:
    """From the vertex. Step 0 goes all the way there, and so does step 1 from anchors that need `placing`."""
    t, width, tol = w.linear, padded(w.y.size), w.call.tol
    soft = min(t.rho_x, t.rho_y) < np.inf
    for done in range(w.call.max_iter + 1 + placing):
        w.steps, w.converged = done, 0
        if done:
            assemble(w, w.gaps if w.gaps else -w.slope, w.features / w.total, soft and not w.gaps, True)
            if passes.stopped(w) and done > placing:
                return
            solve_transport(t, tol * abs(w.value) / (w.total * w.total), False)
            if not t.plan.count:  # the cost overflowed
                return
        _linearise(w, soft)
        far = _structure(w, w.product, w.x.term, w.y.term)
        far_features = 2 * w.features * _dot(w.feature_cost, width, t.plan) if w.features else 0.0
        if done <= placing:
            _blend(w, 1.0)
            w.quadratic, w.feature_term = far, far_features
            w.total, w.value = worth(w, far, far_features, 0.0)
            continue

        # The far end, the exact minimum of the parabola and, where KL bends it, a few halvings.
        near, features, before, mass = w.quadratic, w.feature_term, w.value, w.total
        cross = _structure(w, w.kept, w.x.kept_term, w.y.kept_term)
        fits = w.iterate.count + t.plan.count <= w.room
        curvature, descent = near - 2 * cross + far, 2 * (near - cross) + (features - far_features) / mass
        share, trial = 0.0, 1.0
        for attempt in range(1 if not fits else 8 if soft and not w.mass else 2):
            if attempt:
                lowest = min(max(descent / (2 * curvature), 0.0), 1.0) if curvature > 0 else 1.0
                trial = lowest if attempt == 1 else trial / 2
            quadratic = near + trial * (2 * (cross - near) + trial * curvature)
            linear = features + trial * (far_features - features)
            total, value = worth(w, quadratic, linear, trial)
            if value < w.value - RESOLUTION * w.spread * mass * mass:
                share, w.quadratic, w.feature_term, w.total, w.value = trial, quadratic, linear, total, value
        if share:
            _blend(w, share)
        if before - w.value <= tol * abs(w.value):
            w.converged = fits or descent <= 0
            return
