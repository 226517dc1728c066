"""Gradients hold the plan fixed, and reach everything that the value depends on."""

import math

import pytest
import torch
from oracle import LOSSES, P, cloud, distances, graph, rand, weights, worth

from torch_spargw import Space, solve


def assert_matches_differences(function, point, direction=None, step=1e-6, rel=1e-4):
    """The derivative of the solved value along a direction, against a central difference."""
    direction = rand(*point.shape, seed=99) - 0.5 if direction is None else direction
    leaf = point.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(function(leaf), leaf)
    difference = (function(point + step * direction) - function(point - step * direction)) / (2 * step)
    assert difference != 0
    assert (gradient * direction).sum().item() == pytest.approx(difference.item(), rel=rel)


def test_two_points_with_respect_to_the_relation(backend):
    x = P[0].clone().requires_grad_()
    solve(x, P[1]).value.backward()
    torch.testing.assert_close(x.grad, torch.tensor([[0, -1.5], [-1.5, 0]]))


def test_two_points_with_respect_to_alpha(backend):
    alpha = torch.tensor(0.5, requires_grad=True)
    solve(*P, alpha=alpha, feature_cost=torch.full((2, 2), 2.0)).value.backward()
    assert alpha.grad.item() == pytest.approx(2.5)


@pytest.mark.parametrize(("loss", "rho"), list(zip(LOSSES, [0.5, None, 0.5, None])))
def test_gradients_are_the_objectives_at_the_plan(backend, loss, rho, sampling):
    spaces = cloud(9, 1, offset=0.1, skew=0.3), cloud(7, 2, offset=0.1, skew=0.3)
    x, y = (Space(s.relation.requires_grad_(), s.weights, s.features.requires_grad_()) for s in spaces)
    alpha = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    options = {"loss": loss, "alpha": alpha, "rho": rho}
    leaves = x.relation, y.relation, x.features, y.features, alpha
    result = solve(x, y, max_iter=2, **options, **sampling)
    expected = torch.autograd.grad(worth(x, y, result.plan, **options), leaves)
    torch.testing.assert_close(torch.autograd.grad(result.value, leaves), expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("loss", LOSSES)
def test_relations_against_finite_differences(loss):
    x, y = (cloud(7, seed, offset=0.1, skew=0.3).relation for seed in (1, 2))
    assert_matches_differences(lambda x: solve(x, y, loss=loss).value, x)
    assert_matches_differences(lambda y: solve(x, y, loss=loss).value, y)


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cosine"])
def test_points_and_features_against_finite_differences(metric):
    points, features, y = rand(7, 2, seed=5), rand(7, 3, seed=6), cloud(7, 2)
    y = Space(y.relation, features=y.features)

    def value(points, features):
        x = Space.from_points(points, features=features, metric=metric)
        return solve(x, y, alpha=0.6, feature_cost=metric).value

    assert_matches_differences(lambda p: value(p, features), points)
    assert_matches_differences(lambda f: value(points, f), features)


def test_a_feature_matrix_against_finite_differences():
    x, y = cloud(7, 1).relation, cloud(7, 2).relation
    assert_matches_differences(lambda cost: solve(x, y, alpha=0.5, feature_cost=cost).value, rand(7, 7))


def test_edge_weights_against_finite_differences():
    data, y = graph(7, 1), cloud(7, 2).relation

    def value(edge_weight):
        data.edge_weight = edge_weight
        return solve(data, y).value

    assert_matches_differences(value, rand(data.num_edges) + 0.5)


def test_a_parameter_of_the_loss_against_finite_differences():
    x, y = cloud(7, 1).relation, cloud(7, 2).relation
    assert_matches_differences(lambda w: solve(x, y, loss=lambda u, v: (w * u - v) ** 2).value, rand(1) + 1)


@pytest.mark.parametrize("options", [{"alpha": 0.5}, {"rho": 0.5}, {"rho": (math.inf, 0.5)}], ids=str)
@pytest.mark.parametrize("mode", [{}, {"sampling": "full", "tol": 1e-4}], ids=["default", "full"])
def test_weights_against_finite_differences(backend, options, mode):
    x, y = cloud(5, 1), cloud(4, 2)

    def value(logits):
        return solve(Space(x.relation, logits.softmax(0), x.features), y, **options, **mode).value

    assert_matches_differences(value, x.weights.log(), step=1e-2, rel=0.05)


def test_scaling_both_weights_squares_the_value(backend):
    x, y, mass = cloud(6, 1), cloud(5, 2), torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    value = solve(Space(x.relation, mass * x.weights), Space(y.relation, mass * y.weights)).value
    value.backward()
    assert mass.grad.item() == pytest.approx(2 * value.item() / 3)


def test_weightless_nodes_have_finite_gradients():
    x, mass = cloud(6, 1).relation.requires_grad_(), torch.cat([torch.zeros(2), weights(4)]).requires_grad_()
    solve(Space(x, mass), cloud(5, 2)).value.backward()
    assert mass.grad.isfinite().all()
    assert x.grad[2:, 2:].any()
    assert not x.grad[:2].any()


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cosine"])
def test_duplicate_points_and_equal_features_have_finite_gradients(backend, metric):
    points = torch.cat([rand(3, 2).repeat(2, 1), torch.zeros(1, 2)]).requires_grad_()
    features = torch.ones(7, 2, requires_grad=True)
    x, y = (Space.from_points(p, features=features, metric=metric) for p in (points, rand(7, 2, seed=1)))
    solve(x, y, alpha=0.5, feature_cost=metric).value.backward()
    assert points.grad.isfinite().all()
    assert points.grad.any()
    assert features.grad.isfinite().all()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_the_grad_mode_changes_nothing_and_is_kept(backend, mode, sampling):
    x, y = cloud(14, 1).relation.requires_grad_(), cloud(7, 2)
    expected = solve(x, y, max_iter=2, **sampling).value
    with mode():
        before = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        found = solve(x, y, max_iter=2, **sampling).value
        assert (torch.is_grad_enabled(), torch.is_inference_mode_enabled()) == before
    assert found.item() == pytest.approx(expected.item(), rel=1e-9)
    assert found.requires_grad == (mode is torch.enable_grad)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("autocast", [False, True])
def test_half_precision_is_close_to_float32(dtype, autocast):
    points, other = 300 * rand(12, 2, dtype=dtype), 300 * rand(9, 2, seed=1, dtype=dtype)
    single, half = points.float().requires_grad_(), points.requires_grad_()
    expected = solve(Space.from_points(single), Space.from_points(other.float())).value
    with torch.autocast("cpu", dtype=dtype, enabled=autocast):
        found = solve(Space.from_points(half), Space.from_points(other)).value
    (expected + found).backward()
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(half.grad, single.grad.to(dtype))


def saved_for_backward(*spaces, **options):
    """The numbers that the graph keeps, and the result."""
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
        result = solve(*spaces, **options)
    return sum(sizes), result


def test_backward_memory_does_not_grow_with_the_iterations(monkeypatch):
    monkeypatch.setattr(
        "torch_spargw.solver.paper.iterations.SWEEPS", 1
    )  # only the outer loop is of interest
    x, y = cloud(8, 1).relation.requires_grad_(), cloud(7, 2)
    options = {"sampling": "full", "epsilon": 50.0, "tol": 1e-9}
    (few, _), (many, long) = (saved_for_backward(x, y, max_iter=n, **options) for n in (10, 1000))
    assert long.iterations == 1000
    assert many == few > 0


@pytest.mark.parametrize("loss", LOSSES)
def test_backward_memory_does_not_grow_with_the_square_of_the_support(backend, loss):
    x, y = ((distances(rand(60, 2, seed=seed)) + 0.1).requires_grad_() for seed in (1, 2))
    saved, result = saved_for_backward(x, y, loss=loss, sampling="fixed", epsilon=1.0, max_iter=2)
    assert 0 < saved < len(result.plan.values()) ** 2 / 8
