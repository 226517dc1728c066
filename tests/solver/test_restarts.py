"""`restarts` and `init`, in every sampling mode."""

import math

import pytest
import torch
from oracle import adjacency, assert_sound, cloud, permutation, rand

from torch_spargw import Space, solve

pytestmark = pytest.mark.usefixtures("backend")
PROBLEMS = [{}, {"loss": "l1", "alpha": 0.7}, {"rho": 0.3}, {"rho": (math.inf, 0)}]


@pytest.mark.parametrize("problem", PROBLEMS, ids=str)
def test_more_restarts_never_give_a_higher_value(problem, sampling, first_stage):
    first_stage()  # or nothing is left to find
    xs, ys = ([cloud(14 + k, k + seed, skew=1) for k in range(5)] for seed in (0, 50))
    none, one, three = (solve(xs, ys, restarts=r, max_iter=3, **problem, **sampling) for r in (0, 1, 3))
    assert (one.value <= none.value * (1 + 1e-6)).all()
    assert (three.value <= one.value * (1 + 1e-6)).all()
    assert (three.value < none.value).any()
    for result, x, y in zip(three, xs, ys):
        assert_sound(result, x, y, **problem)


@pytest.mark.parametrize("problem", PROBLEMS, ids=str)
def test_a_feasible_start_is_never_made_worse(problem, sampling):
    xs, ys = ([cloud(9 + 3 * k, k + seed) for k in range(3)] for seed in (0, 50))
    start = solve(xs, ys, sampling="full", max_iter=15, **problem)
    for regularizer in ("proximal", "entropic"):
        results = solve(xs, ys, init=start, regularizer=regularizer, max_iter=3, **problem, **sampling)
        assert (results.value <= start.value * (1 + 1e-6)).all()
        for result, x, y in zip(results, xs, ys):
            assert_sound(result, x, y, **problem)


def test_a_start_leads_to_the_optimum_beside_it(sampling):
    x, order = adjacency(30, 1), permutation(30)
    start = 0.6 * torch.eye(30)[:, order] / 30 + 0.4 / 900
    assert solve(x, x[order][:, order], init=start, **sampling).value < 1e-4


@pytest.mark.parametrize("rho", [None, 1.0, (math.inf, 0), (0.5, math.inf)], ids=str)
@pytest.mark.parametrize("kind", ["heavy", "one entry", "empty"])
def test_an_infeasible_start_still_gives_a_sound_plan(kind, rho, sampling):
    x, y = cloud(9, 1, mass=50), cloud(7, 2, mass=50)
    start = 100 * rand(9, 7) if kind == "heavy" else torch.zeros(9, 7)
    start[2, 3] += kind == "one entry"
    assert_sound(solve(x, y, init=start, rho=rho, max_iter=4, **sampling), x, y, rho=rho)


def test_every_form_of_a_start_means_the_same():
    xs, ys = [cloud(9, 1), cloud(6, 2)], [cloud(5, 3), cloud(8, 4)]
    start = solve(xs, ys, sampling="full", max_iter=2)
    plans = [result.plan for result in start]
    expected = solve(xs, ys, init=start).value
    dense = [plan.to_dense() for plan in plans]
    for form in (list(start), plans, dense, [d.numpy() for d in dense], start.plan, start.plan.to_dense()):
        assert torch.equal(solve(xs, ys, init=form).value, expected)
    assert solve(xs[0], ys[0], init=start[0]).value.item() == pytest.approx(expected[0].item())


def test_a_start_on_weightless_nodes_is_dropped(sampling):
    x, y = Space(cloud(6, 1).relation, torch.tensor([0, 0.5, 0, 0.25, 0.25, 0])), cloud(5, 2)
    assert_sound(solve(x, y, init=torch.full((6, 5), 1 / 30), max_iter=4, **sampling), x, y)
