"""The default method's accuracy, on each of its routes."""

import math

import numpy as np
import pytest
import torch
from oracle import (
    adjacency,
    assert_same,
    assert_sound,
    cloud,
    distances,
    permutation,
    rand,
    structure,
    weights,
)
from problems import problem_of

from torch_spargw import Space, solve
from torch_spargw.kernels import backend_for
from torch_spargw.solver import routes
from torch_spargw.solver.multiscale import Sketch, coarse
from torch_spargw.solver.search import Search

pytestmark = pytest.mark.usefixtures("large_routes")


def relabelled(relation, seed=0):
    order = permutation(len(relation), seed)
    return relation[order][:, order], order.argsort()


def matched(result, truth):
    rows, cols = result.plan.indices()
    return result.plan.values()[truth[rows] == cols].sum().item()


def arc(n, seed):
    angle = math.pi * rand(n, seed=seed)
    return torch.stack([angle.cos(), angle.sin()], 1) + 0.3 * rand(n, 2, seed=seed + 1)


def hub_graph(n, seed, noise):
    """Edges whose ends follow a power law, and the same with a share more, as sparse matrices."""
    ends = (n * rand(2, 4 * n, seed=seed) ** 2).long()
    extra = (n * rand(2, int(4 * n * noise), seed=seed + 1)).long()
    order = permutation(n, seed)
    sides = []
    for edges in (ends, order[torch.cat([ends, extra], 1)]):
        edges = torch.cat([edges, edges.flip(0)], 1).unique(dim=1)
        sides.append(
            torch.sparse_coo_tensor(edges, torch.ones(edges.shape[1]), (n, n), check_invariants=True)
        )
    return *sides, order


def sketch_of(problem, vast=False):
    return Sketch.of(Search(backend_for(problem.device), problem), [vast, vast])


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize(("m", "n"), [(30, 41), (300, 270)])
def test_it_is_as_low_as_an_exact_solver(backend, ot, m, n):
    x, y = Space(distances(arc(m, 0)), weights(m)), Space(distances(arc(n, 2)), weights(n, 1))
    plan = ot.gromov.gromov_wasserstein(*(t.numpy() for t in (x.relation, y.relation, x.weights, y.weights)))
    result = solve(x, y)
    assert_sound(result, x, y)
    assert result.converged
    assert result.value <= 1.01 * structure(x.relation, y.relation, torch.from_numpy(plan))


def test_the_finish_leaves_no_blur():
    result = solve(Space.from_points(arc(400, 0)), Space.from_points(arc(400, 2)))
    assert len(result.plan.values()) == 400


def test_a_noisy_graph_is_aligned(backend):
    x = adjacency(300, 0, degree=8)
    y, truth = relabelled(torch.maximum(x, adjacency(300, 1, degree=0.4)))
    assert matched(solve(x, y), truth) > 0.97


@pytest.mark.parametrize("n", [12, 20])
def test_a_cycle_is_matched_under_any_labels(n):
    cycle = torch.eye(n).roll(1, 0) + torch.eye(n).roll(-1, 0)
    assert solve(cycle, [relabelled(cycle, seed)[0] for seed in range(50)]).value.max() == 0


@pytest.mark.parametrize("seed", range(3))
def test_a_dominant_diagonal_does_not_freeze_the_opening(seed):
    near = (distances(rand(50, 2, seed=seed)) < 0.25).double().fill_diagonal_(0)
    fewer = (near * (rand(50, 50, seed=seed + 1) > 0.03)).triu()
    x, y = (3 * torch.eye(50) + edges for edges in (near, fewer + fewer.T))
    assert solve(x, relabelled(y)[0]).value <= 1.5 * (x - y).square().mean()


@pytest.mark.parametrize("rho", [0.003, 0.5, (math.inf, 0.5), (0.5, math.inf), (math.inf, 0.0)])
def test_soft_marginals_end_at_a_stationary_point(backend, rho):
    x, y = cloud(6, 1), cloud(5, 2)
    result = solve(x, y, rho=rho, tol=1e-8)
    continued = solve(x, y, rho=rho, sampling="full", init=result, tol=1e-6, max_iter=60)
    assert result.converged
    assert continued.value >= (1 - 1e-4) * result.value


@pytest.mark.parametrize("n", [100, 400])
def test_soft_marginals_leave_outliers_behind(n):
    points = arc(n, 0)
    noisy = torch.cat([points, 4 + 3 * rand(n // 10, 2, seed=5)])
    plan = solve(Space.from_points(points), Space.from_points(noisy), rho=0.1).plan.to_dense()
    assert plan.sum() > 0.9
    assert plan[:, n:].sum() < 1e-3


@pytest.mark.parametrize("route", ["sketch", "dense"])
def test_a_large_pair_does_not_depend_on_the_thread_count(threads, route, monkeypatch):
    monkeypatch.setattr(routes, "DENSE_GRAPH_NODES", 400)
    x, y = (distances(arc(700, s)).float() if route == "sketch" else adjacency(400, s) for s in (0, 2))
    results = []
    for count in (1, 3):
        threads(count)
        results.append(solve(x, y))
        assert torch.get_num_threads() == count
    assert_same(*results)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scale_does_not_matter_to_a_large_pair(scale):
    x, y = distances(arc(300, 0)), distances(arc(320, 2))
    assert np.isclose(solve(scale * x, scale * y).value / scale**2, solve(x, y).value, rtol=2e-3)


@pytest.mark.parametrize("route", ["sketch", "dense"])
def test_a_copy_is_at_distance_zero_under_soft_marginals(route):
    x = distances(arc(300, 0)) if route == "sketch" else hub_graph(300, 0, 0)[0].to_dense()
    assert solve(x, relabelled(x)[0], rho=1.0).value < 1e-9


@pytest.mark.parametrize(("skew", "sketched"), [(1e-6, True), (0.1, False)])
def test_rounding_does_not_make_a_relation_count_as_asymmetric(skew, sketched):
    x = Space(distances(arc(600, 0)) + skew * rand(600, seed=3))
    problem = problem_of([x], [x])
    assert sketch_of(problem).faithful == sketched


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean"])
def test_landmarks_sketch_a_cloud_as_well_as_all_its_points(monkeypatch, metric):
    x, y = (Space.from_points(100 + arc(600, s), weights(600, s), metric=metric) for s in (0, 2))
    problem = problem_of([x], [y])
    whole, value = sketch_of(problem), solve(x, y).value
    monkeypatch.setattr(routes, "EXACT_NODES", 500)
    sampled = sketch_of(problem, True)
    assert not torch.equal(sampled.x.right, whole.x.right)
    torch.testing.assert_close(sampled.x.squares, whole.x.squares, rtol=0.01, atol=0)
    assert solve(x, y).value <= 1.02 * value


def test_the_coarsest_level_finds_the_pairing_of_clusters_that_a_lone_start_misses(monkeypatch):
    def blobs(seed):
        return Space.from_points(rand(5, 4, seed=seed).repeat(60, 1) + 0.05 * rand(300, 4, seed=seed + 50))

    def values():
        return torch.stack([solve(blobs(s), blobs(s + 10), max_iter=3).value for s in range(6)])

    best = values()
    monkeypatch.setattr(coarse, "DENSE_LEVELS", ((96, 1), (32, 48)))
    scouted = values()
    monkeypatch.setattr(coarse, "DENSE_LEVELS", ((96, 1), (32, 1)))
    assert (scouted <= 1.02 * best).all()
    assert (values() > 1.02 * best).any()
