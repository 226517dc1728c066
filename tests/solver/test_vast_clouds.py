"""The near-linear route of large clouds, at sizes that are made to count as large."""

import numpy as np
import pytest
import torch
from oracle import weights
from problems import problem_of

from torch_spargw import Space, solve
from torch_spargw.kernels import host
from torch_spargw.kernels.cpu import transport
from torch_spargw.kernels.plain import moments
from torch_spargw.solver import objective, routes
from torch_spargw.solver.multiscale import sketch
from torch_spargw.solver.multiscale.landmarks import Landmarks
from torch_spargw.space.relations import Points


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape)).float()


def blob(n, seed):
    points = normal(n, 3, seed=seed) * torch.tensor([3.0, 2, 1])
    points[: n // 3] += torch.tensor([4.0, 3, 0])
    points[-n // 6 :] += torch.tensor([-2.0, 2, 3])
    return points


def worth(x, y, result, power):
    (i, j), mass = result.plan.indices(), result.plan.values().double()
    u, v = (torch.cdist(p.double(), p.double()) ** power for p in (x[i], y[j]))
    return float(mass @ (u - v).square() @ mass)


@pytest.fixture
def vast(monkeypatch):
    def enter():
        for module, name, value in [
            *((routes, "EXACT_NODES", 256), (sketch, "LANDMARKS", 128)),
            *((objective, "VALUED", 128), (moments, "MANY_NODES", 256)),
        ]:
            monkeypatch.setattr(module, name, value)

    return enter


@pytest.mark.parametrize(("metric", "error"), [("euclidean", 0.01), ("sqeuclidean", 1e-4)])
def test_landmarks_give_a_product_with_the_relation(metric, error):
    points = 1000 + blob(1500, 0).double().repeat(2, 1)  # far from the origin, and with repeats
    relation = torch.cdist(points, points) ** (1 if metric == "euclidean" else 2)
    vectors, centre, spread = (points - 1000) / 3000, float(relation.mean()), float(relation.std())
    found = Landmarks(Points(points, metric), torch.arange(0, 3000, 10), centre, spread).product(vectors)
    true = (relation - centre) / spread @ vectors
    assert (found - true).norm() <= error * true.norm()


@pytest.mark.parametrize(("metric", "power"), [("euclidean", 1), ("sqeuclidean", 2)])
def test_a_vast_pair_is_solved_as_well_and_valued_exactly(vast, metric, power):
    x, y = blob(1500, 0), blob(1400, 1)
    spaces = [Space.from_points(points, metric=metric) for points in (x, y)]
    exhaustive = solve(*spaces)
    vast()
    result = solve(*spaces)
    assert float(result.value) == pytest.approx(worth(x, y, result, power), rel=1e-4)
    assert result.value <= 1.01 * exhaustive.value
    assert result.marginal_error < 1e-5


@pytest.mark.parametrize("kind", ["equal", "weighted", "unbalanced"])
def test_blocks_come_near_the_whole_solve_on_any_number_of_threads(monkeypatch, vast, kind):
    x, y = blob(3000, 0), blob(2600 if kind == "weighted" else 3000, 1)
    a = weights(len(x), 2).float() if kind == "weighted" else None
    spaces = Space.from_points(x, a, metric="sqeuclidean"), Space.from_points(y, metric="sqeuclidean")
    options = {"rho": 1e6} if kind == "unbalanced" else {}
    whole = solve(*spaces, **options)
    vast()
    result = solve(*spaces, **options)
    assert result.value != whole.value
    assert result.value <= 1.05 * whole.value
    assert result.marginal_error < 1e-5
    monkeypatch.setattr(transport, "thread_count", lambda *_: 1)
    assert solve(*spaces, **options).value == result.value


def test_moments_give_the_terms_gradient(vast):
    def gradient():
        points = blob(400, 0).double().requires_grad_()
        x, y = (Space.from_points(p, metric="sqeuclidean") for p in (points, 1.1 * blob(400, 0).double()))
        return torch.autograd.grad(solve(x, y).value, points)[0]

    by_terms = gradient()
    vast()
    torch.testing.assert_close(gradient(), by_terms)


def test_a_crowded_cloud_with_a_little_noise_is_not_taken_for_a_copy():
    x = blob(20_000, 0)
    order = torch.from_numpy(np.random.default_rng(1).permutation(len(x)))
    for noise, expected in ((0.0, True), (0.003, False)):
        problem = problem_of(
            [Space.from_points(x)], [Space.from_points((x + noise * normal(*x.shape))[order])]
        )
        found = host().copies(problem, np.zeros(1, np.int64))
        assert found is not None or not expected
        assert found is None or (order[found.seeds.cols] == found.seeds.rows).float().mean() > 0.99
