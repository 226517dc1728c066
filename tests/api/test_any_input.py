"""The guarantees of docs/api.md on drawn sizes, storage, scales, marginals, losses, weights and dtypes.

`DRAWS=2000 SEED=1 pytest ...` searches for longer, and elsewhere.
"""

import math
import os
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from oracle import LOSSES, distances, worth

from torch_spargw import Space, solve
from torch_spargw.core import tuning
from torch_spargw.solver.dense.table import TINY
from torch_spargw.solver.routes import QUICK_NODES

SEED, DRAWS = int(os.environ.get("SEED", 0)), int(os.environ.get("DRAWS", 40))
SMALL = [1, 2, 3, 7, TINY, TINY + 1, 33, 60]
LARGE = [tuning.SMALL, tuning.SMALL + 1, QUICK_NODES + 1]


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def drawn(seed, number):
    rng = np.random.default_rng([seed, number])
    scale, dtype = 10.0 ** pick(rng, -6, -3, 0, 0, 3, 6), pick(rng, torch.float32, torch.float64)
    sizes, loss = pick(rng, SMALL, SMALL, LARGE, SMALL + LARGE), pick(rng, "l2", "l2", "l1", "kl")
    unit, mass = scale ** (2 if loss == "l2" else 1), pick(rng, 1, 1, 50)
    rho = unit * 10.0 ** pick(rng, -6, -2, 0, 4)
    options = {
        "loss": loss,
        "alpha": pick(rng, None, None, 0.0, 0.5, 0.99),
        "rho": pick(rng, None, None, rho, (rho, 3 * rho), (math.inf, rho), (0.0, math.inf)),
    }

    def space():
        n, kind = pick(rng, *sizes), "dense" if loss == "kl" else pick(rng, "dense", "points", "sparse")
        weights = pick(rng, np.ones(n), rng.random(n) + 0.1, rng.random(n) ** 6 + 1e-6)
        cloud = pick(rng, rng.random, rng.standard_normal, rng.standard_cauchy)((n, pick(rng, 1, 3, 12)))
        values = torch.tensor(cloud.clip(-1e3, 1e3))
        if kind != "points":
            graph = torch.tensor(rng.random((n, n)) < 4 / n).double()
            values = pick(rng, distances(values), graph, torch.maximum(graph, graph.T)) + 0.1 * (loss == "kl")
        parts = (
            scale * values,
            torch.tensor(mass * weights / weights.sum()),
            unit * torch.tensor(rng.random((n, 2))),
        )
        return kind, *(part.to(dtype) for part in parts)

    return SimpleNamespace(x=space(), y=space(), options=options, rng=rng, unit=unit * mass**2)


def built(kind, values, weights, features):
    if kind == "points":
        return Space.from_points(values, weights, features)
    return Space(values.to_sparse() if kind == "sparse" else values, weights, features)


def product_worth(x, y, loss, alpha, **_):
    """From all distinct pairs of entries; None where those are too many."""
    (u, p), (v, q) = ((s.relation.to_dense().double(), s.weights.double()) for s in (x, y))
    p, q = p, q / q.sum()
    if loss != "l2" and u.numel() * v.numel() > 2e7:
        return None
    if loss == "l2":
        value = p @ u**2 @ p + p.sum() ** 2 * (q @ v**2 @ q) - 2 * (p @ u @ p) * (q @ v @ q)
    else:
        value = (
            torch.outer(p, p).flatten()
            @ LOSSES[loss](u.view(-1, 1), v.view(1, -1))
            @ torch.outer(q, q).flatten()
        )
    if alpha is None:
        return value
    return alpha * value + (1 - alpha) * p @ torch.cdist(x.features.double(), y.features.double()) @ q


TIED = 11, 263  # several runs of one large sparse pair, all too near 0 for the kernel to rank


@pytest.mark.parametrize("seed, number", sorted({TIED, *((SEED, k) for k in range(DRAWS))}))
def test_a_result_is_sound_and_no_worse_than_the_obvious(seed, number):
    case = drawn(seed, number)
    x, y, options = built(*case.x), built(*case.y), case.options
    result = solve(x, y, **options)
    plan, value, rho = result.plan.to_dense().double(), result.value.item(), options["rho"]
    rho = (math.inf, math.inf) if rho is None else rho if isinstance(rho, tuple) else (rho, rho)
    mass = x.weights.sum().item()
    slack = 1e-5 * case.unit + 1e-10 * sum(r for r in rho if r < math.inf) * mass**2

    assert result.value.dtype == x.weights.dtype and plan.min() >= 0
    assert value == pytest.approx(worth(x, y, plan, **options).item(), rel=1e-3, abs=slack)
    for weight, sums, space in zip(rho, (plan.sum(1), plan.sum(0)), (x, y)):
        assert weight < math.inf or (sums - space.weights).abs().sum() <= 1e-5 * mass
    if (product := product_worth(x, y, **options)) is not None:
        assert value <= product * (1 + 1e-3) + slack
    assert value <= sum(rho) * mass**2 * (1 + 1e-4)
    assert solve(x, y, init=result, max_iter=1, **options).value <= value * (1 + 1e-4) + slack

    kind, values, weights, features = case.x
    order = torch.tensor(case.rng.permutation(len(values)))
    copy = built(
        kind, values[order] if kind == "points" else values[order][:, order], weights[order], features[order]
    )
    assert solve(x, copy, **options).value <= slack
