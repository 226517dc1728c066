"""Partial plans: a given mass, under the weights. `SEED=n pytest ...` draws other instances."""

import math
import os

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from oracle import adjacency, assert_same, cloud, distances, lopsided, permutation, rand, weights, worth
from scipy.optimize import linprog
from torch.testing import assert_close

from torch_spargw import Space, SparGWLoss, barycenter, nn, pairwise, solve


@pytest.fixture
def rng():
    return np.random.default_rng([11, int(os.environ.get("SEED", 0))])


def assert_partial(result, x, y, mass, **options):
    plan = result.plan.to_dense().double()
    assert plan.min() >= 0 and plan.sum().item() == pytest.approx(mass, rel=1e-6)
    assert (plan.sum(1) <= x.weights * (1 + 1e-5)).all() and (plan.sum(0) <= y.weights * (1 + 1e-5)).all()
    assert result.marginal_error < 1e-5 * mass
    if "feature_cost" not in options:
        assert result.value.item() == pytest.approx(worth(x, y, plan, **options).item(), rel=1e-4, abs=1e-9)


def linear_optimum(cost, a, b, mass):
    (m, n), allowed = cost.shape, np.isfinite(cost).ravel()
    sums = sp.vstack([sp.kron(sp.eye(m), np.ones((1, n))), sp.kron(np.ones((1, m)), sp.eye(n))]).tocsc()
    return linprog(cost.ravel()[allowed], sums[:, allowed], np.r_[a, b], np.ones((1, allowed.sum())), [mass])


@pytest.mark.parametrize(
    "backend, loss",
    [("torch", "l2"), ("numba", "l1"), ("numba", "kl"), ("numba", lopsided)],
    indirect=["backend"],
)
def test_a_ragged_batch_of_unequal_masses_is_feasible_and_as_if_alone(backend, loss):
    xs = [cloud(n, n, mass=total, offset=0.1, skew=0.2) for n, total in ((7, 2.0), (1, 0.6), (13, 900.0))]
    y, options = cloud(8, 1, offset=0.1), {"mass": 0.6, "alpha": 0.7, "loss": loss, "max_iter": 2}
    results = solve(xs, y, **options)
    for x, result in zip(xs, results):
        assert_partial(result, x, y, **options)
        assert (
            result.value
            <= worth(x, y, torch.outer(x.weights, y.weights) * 0.6 / x.weights.sum(), **options) + 1e-9
        )
    assert_close(results.value[0], solve(xs[0], y, **options).value)


def test_a_linear_problem_and_its_duals_are_exact(backend, rng):
    cost = np.where(rng.random((9, 12)) < 0.3, math.inf, rng.normal(size=(9, 12)))
    cost[0] = math.inf
    a, b = (1.5 * weights(9)).requires_grad_(), weights(12, 1).requires_grad_()
    x, y = Space(torch.zeros(9, 9), a), Space(torch.zeros(12, 12), b)
    result = solve(x, y, alpha=0.0, feature_cost=cost, mass=0.7)
    best = linear_optimum(cost, a.detach().numpy(), b.detach().numpy(), 0.7)
    assert result.value.item() == pytest.approx(best.fun, rel=1e-4)
    found = torch.cat(torch.autograd.grad(result.value, [a, b]))
    assert_close(found, torch.from_numpy(best.ineqlin.marginals), rtol=0, atol=1e-3)


def test_a_linear_problem_on_a_support_is_nearly_exact(rng):
    sizes = 260, 40
    a, b = (weights(n, n).requires_grad_() for n in sizes)
    x, y = (Space.from_points(rand(len(w), 2), w, torch.tensor(rng.random((len(w), 2)))) for w in (a, b))
    result = solve(x, y, alpha=0.0, mass=0.6, tol=1e-6)
    assert_partial(result, x, y, 0.6, alpha=0.0)
    best = linear_optimum(
        torch.cdist(x.features, y.features).numpy(), a.detach().numpy(), b.detach().numpy(), 0.6
    )
    assert result.value.item() == pytest.approx(best.fun, rel=1e-2)
    found = torch.cat(torch.autograd.grad(result.value, [a, b]))
    assert_close(found, torch.from_numpy(best.ineqlin.marginals), rtol=0, atol=5e-3)


def test_gradients_match_differences_of_solves():
    x, y = cloud(7, 0, mass=1.3), cloud(6, 1)
    inputs = [x.relation, x.weights, x.features, y.weights, torch.tensor(0.6, dtype=torch.float64)]

    def solved(relation, a, features, b, alpha, init=None):
        x, other = Space(relation, a, features), Space(y.relation, b, y.features)
        return solve(x, other, alpha=alpha, mass=0.55, init=init, tol=0)

    result = solved(*(t.requires_grad_() for t in inputs))
    for k, gradient in enumerate(torch.autograd.grad(result.value, inputs)):
        step = 1e-4 * (rand(*gradient.shape, seed=k) - 0.3)
        ends = [solved(*inputs[:k], inputs[k] + s, *inputs[k + 1 :], result).value for s in (step, -step)]
        assert (gradient * step).sum().item() == pytest.approx((ends[0] - ends[1]).item() / 2, rel=2e-2)


@pytest.mark.parametrize("n, mass", [(40, 0.3), (40, 0.8), (270, 0.7)])
def test_no_worse_than_pot(ot, rng, n, mass):
    x, y = (Space(distances(torch.tensor(p))) for p in (rng.random((n, 2)), rng.normal(size=(50, 3)) / 4))
    result = solve(x, y, mass=mass)
    assert_partial(result, x, y, mass)
    arrays = (t.numpy() for t in (x.relation, y.relation, x.weights, y.weights))
    peer = ot.gromov.partial_gromov_wasserstein(*arrays, m=mass, tol=1e-6)
    assert result.value <= 1.02 * worth(x, y, torch.from_numpy(peer))


def points(array):
    return Space.from_points(torch.tensor(array).float())


@pytest.mark.parametrize("clutter", ["far", "around", "tight", "beside"])
@pytest.mark.parametrize("n", [40, 150])
def test_a_shape_is_found_among_as_much_clutter(rng, n, clutter):
    shape = rng.normal(size=(n, 3)) * [3, 2, 1]
    draw = {
        "far": lambda _: 2500 + 800 * rng.normal(size=(n, 3)),
        "around": lambda _: rng.uniform(-6, 6, (n, 3)),
        "tight": lambda _: rng.normal(size=(n, 3)),
        "beside": lambda side: rng.normal(size=(n, 3)) * [3, 2, 1] + [4 * side, 0, 0],
    }[clutter]
    x, y = (np.vstack([shape + 0.005 * rng.normal(size=(n, 3)), draw(side)]) for side in (-1, 1))
    order = rng.permutation(2 * n)
    plan = solve(points(x[order]), points(y), mass=0.5).plan.to_dense()[order.argsort()]
    assert plan.diagonal()[:n].sum() > 0.95 * 0.5


def test_far_clutter_does_not_blur_the_plan_of_two_samples(rng):
    shapes = [rng.normal(size=(240, 3)) * [3, 2, 1] for _ in "xy"]
    x, y = (points(np.vstack([shape, 3000 + 800 * rng.normal(size=(60, 3))])) for shape in shapes)
    assert solve(x, y, mass=0.8).value <= 1.15 * 0.8**2 * solve(*map(points, shapes)).value


def test_two_large_sparse_graphs(large_routes):
    graph, order = adjacency(300, degree=6), permutation(300)[:280]
    x, y = Space(graph.to_sparse()), Space(graph[order][:, order].to_sparse(), torch.full((280,), 1 / 300))
    result = solve(x, y, mass=0.8)
    assert_partial(result, x, y, 0.8)
    assert result.value < 0.5 * 0.8**2 * 2 * graph.mean()


def test_a_start_is_never_made_worse_and_restarts_only_help():
    x, y = cloud(14, 3), cloud(17, 4, mass=2.0)
    once, often = solve(x, y, mass=0.4), solve(x, y, mass=0.4, restarts=20)
    assert often.value <= once.value
    assert solve(x, y, mass=0.4, init=often, max_iter=1).value <= often.value * (1 + 1e-9)
    for init in (torch.zeros(14, 17), torch.eye(14, 17), once):
        assert_partial(solve(x, y, mass=0.9, init=init), x, y, 0.9)


def test_all_of_the_mass_is_no_worse_than_the_balanced_problem():
    x, y = cloud(12, 0, dtype=torch.float32), cloud(9, 1, dtype=torch.float32)
    assert solve(x, y, mass=1).value <= solve(x, y).value * 1.02


def test_matrices_checkpoints_and_modules(tmp_path):
    spaces = [cloud(5 + k, k, mass=1.0 + k) for k in range(3)]
    matrix = pairwise(spaces, mass=0.5, checkpoint=tmp_path / "job")
    assert matrix[0, 2] == matrix[2, 0] == solve(spaces[0], spaces[2], mass=0.5).value
    assert SparGWLoss(mass=0.5).eval()(spaces[0], spaces[2]) == matrix[0, 2]
    with pytest.raises(ValueError, match=r"mass was 0\.5, and is now 0\.6"):
        pairwise(spaces, mass=0.6, checkpoint=tmp_path / "job")
    pool = nn.TemplatePooling(3, 2, 4, mass=0.7)
    pool(rand(5, 3).float(), adjacency(5).nonzero().T).sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in pool.parameters())
    assert_same(solve(*spaces[:2], mass=0.5), solve(*spaces[:2], mass=torch.tensor(0.5)))


def test_refusals():
    x, y = cloud(4), cloud(3, mass=0.5)
    for options, message in [
        ({"mass": 0.6}, r"mass is 0\.6 but y\.weights sum to only 0\.5"),
        ({"mass": 0}, "mass must be"),
        ({"mass": 0.4, "rho": 1}, "pass only one"),
        ({"mass": 0.4, "sampling": "fixed"}, "no partial form"),
        ({"mass": 0.4, "alpha": 0.5, "feature_cost": -(rand(4, 3) * torch.eye(3)[0]).log()}, "lower mass"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(x, y, **options)
    with pytest.raises(ValueError, match=r"xs\[1\]\.weights sum to only"):
        pairwise([x, y], mass=0.6)
    with pytest.raises(TypeError, match="mass"):
        barycenter([x], 3, mass=0.5)
