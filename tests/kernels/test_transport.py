"""Linear transport against POT's exact solver."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import rand, weights
from scipy.optimize import linear_sum_assignment

from torch_spargw import Space, solve
from torch_spargw.kernels import host
from torch_spargw.kernels.linear import Linear
from torch_spargw.problem import Support


def instance(m, n, seed, ties):
    cost = torch.cdist(rand(m, 2, seed=seed), rand(n, 2, seed=seed + 1)) ** 2
    return (3 * cost).round() if ties else cost, weights(m, seed), weights(n, seed + 1)


def on_support(cost, a, b, keep, **terms):
    plan, _, price = host().transport(
        Linear(cost[keep], a[None], b[None], Support(*keep.nonzero().T), **terms)
    )
    p, q = (
        torch.zeros_like(a).index_add(0, plan.rows, plan.mass),
        torch.zeros_like(b).index_add(0, plan.cols, plan.mass),
    )
    assert terms or (p - a).abs().sum() + (q - b).abs().sum() < 1e-9
    return plan, price[0]


@given(st.integers(1, 70), st.integers(1, 70), st.integers(0, 99), st.booleans())
def test_the_dense_search_is_exact(ot, m, n, seed, ties):
    cost, a, b = instance(m, n, seed, ties)
    result = solve(Space(torch.eye(m), a), Space(torch.eye(n), b), alpha=0.0, feature_cost=cost)
    assert result.marginal_error < 1e-10
    assert result.value.item() == pytest.approx(ot.emd2(a.numpy(), b.numpy(), cost.numpy()), abs=1e-6)


@pytest.mark.parametrize("m, n", [(2, 1), (9, 14), (31, 20)])
def test_a_cost_that_prefers_no_plan_still_gets_one(m, n):
    cost, a, b = instance(m, n, 0, False)
    for flat in (torch.ones_like(cost), cost[:, :1].repeat(1, n), cost[:1].repeat(m, 1)):
        result = solve(Space(torch.eye(m), a), Space(torch.eye(n), b), alpha=0.0, feature_cost=flat)
        assert result.marginal_error < 1e-10
        assert result.value.item() == pytest.approx(float(a @ flat @ b))


@pytest.mark.parametrize("masses", ["uniform", "some zero", "skewed"])
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("m, n", [(150, 150), (90, 270), (301, 77)])
def test_the_dense_search_is_exact_on_degenerate_masses(ot, m, n, ties, masses):
    cost, a, b = instance(m, n, 0, ties)
    shape = {
        "uniform": torch.ones_like,
        "some zero": lambda w: w * (w > w.median()),
        "skewed": lambda w: w**20,
    }
    a, b = (shape[masses](w) / shape[masses](w).sum() for w in (a, b))
    result = solve(Space(torch.eye(m), a), Space(torch.eye(n), b), alpha=0.0, feature_cost=cost)
    assert result.marginal_error < 1e-9
    assert result.value.item() == pytest.approx(ot.emd2(a.numpy(), b.numpy(), cost.numpy()), abs=1e-6)


@pytest.mark.parametrize("even", [False, True])  # equal masses take shortest paths, and others the simplex
@given(st.integers(1, 70), st.integers(1, 70), st.integers(0, 99), st.booleans())
def test_the_sparse_search_is_exact_and_its_potentials_prove_it(even, m, n, seed, ties):
    cost, a, b = instance(m, m if even else n, seed, ties)
    a, b = (torch.full_like(a, 1 / m),) * 2 if even else (a, b)
    plan, price = on_support(cost, a, b, cost >= 0)
    bound = (cost - price).amin(1) @ a + price @ b
    assert (cost[plan.rows, plan.cols] @ plan.mass).item() == pytest.approx(bound.item(), abs=1e-10)


def test_a_support_that_holds_the_optimum_gives_it(ot):
    cost, a, b = instance(120, 90, 0, ties=False)
    plan, _ = on_support(cost, a, b, cost < 0.3)
    best = ot.emd2(a.numpy(), b.numpy(), cost.numpy())
    assert (cost[plan.rows, plan.cols] @ plan.mass).item() == pytest.approx(best, rel=0.01)


def test_no_blur_is_left_where_neighbours_nearly_tie():
    cost = instance(400, 400, 0, ties=False)[0]
    even = torch.full((400,), 1 / 400, dtype=torch.float64)
    plan, _ = on_support(cost, even, even, cost < 0.1)
    best = cost[linear_sum_assignment(cost)].mean().item()
    assert (cost[plan.rows, plan.cols] @ plan.mass).item() == pytest.approx(best, rel=2e-3)


def test_a_support_that_cannot_carry_the_mass_still_gives_a_plan():
    cost, a, b = instance(20, 20, 0, ties=False)
    plan, _ = on_support(cost, a, b, torch.eye(20, dtype=torch.bool))
    assert plan.mass[plan.rows == plan.cols].sum() >= 0.999 * torch.minimum(a, b).sum()


@pytest.mark.parametrize("rho", [(0.01, 0.01), (1.0, 0.05), (np.inf, 0.1), (np.inf, 0.0)], ids=str)
@given(st.integers(1, 50), st.integers(1, 50), st.integers(0, 99))
def test_under_soft_marginals_the_plan_meets_the_dual_bound(rho, m, n, seed):
    cost, a, b = instance(m, n, seed, False)
    plan, price = on_support(cost, a, b, cost >= 0, rho=rho)
    dense = torch.zeros_like(cost).index_put((plan.rows, plan.cols), plan.mass)
    primal, dual = (cost * dense).sum(), 0.0
    for weight, p, w, f in zip(rho, (dense.sum(1), dense.sum(0)), (a, b), ((cost - price).amin(1), price)):
        primal += weight * torch.xlogy(p, p / w).sum() if weight < np.inf else 0
        dual += (
            f @ w
            if weight == np.inf
            else -weight * (w.log() - f / weight).logsumexp(0)
            if weight
            else f.min()
        )
    assert dense.sum().item() == pytest.approx(1) and primal.item() == pytest.approx(dual.item(), abs=1e-4)


@given(st.integers(1, 50), st.integers(1, 50), st.integers(0, 99), st.sampled_from([0.2, 0.9]))
def test_a_partial_plan_is_the_cheapest(ot, m, n, seed, mass):
    cost, a, b = instance(m, n, seed, False)
    plan, _ = on_support(cost, a, b, cost >= 0, room=torch.full((1, 2), 1 / mass, dtype=torch.float64))
    best = ot.partial.partial_wasserstein2(a.numpy(), b.numpy(), cost.numpy(), m=mass)
    assert mass * (cost[plan.rows, plan.cols] @ plan.mass).item() == pytest.approx(best, abs=1e-7)
