"""What every back end owes the solver, against definitions written out on the CPU in float64.

No size divides a block size, and most cases span several blocks.
"""

import math

import numpy as np
import pytest
import torch
from cases import blocks, on_device
from oracle import LOSSES, distances, rand, structure, weights, worth
from problems import problem_of
from torch.testing import assert_close

from torch_spargw import Space, solve
from torch_spargw.core.tuning import SMALL
from torch_spargw.kernels import backend_for
from torch_spargw.kernels.affinity import Affinity
from torch_spargw.kernels.plain.scaling import Scaling
from torch_spargw.space.relations import Dense, Sparse

RAGGED = [(37, 21), (1, 3), (5, 43)]
LARGE = SMALL + 3


def scattered(shape, entries, seed):
    return rand(*shape, seed=seed) * (rand(*shape, seed=seed + 1) < entries / math.prod(shape))


def contraction(x, y, plan, asked, loss):
    (i, j), (k, h), out = asked.nonzero().T, plan.nonzero().T, torch.zeros_like(plan)
    both = (LOSSES[loss](u[i][:, k], v[j][:, h]) @ plan[k, h] for u, v in ((x, y), (x.T, y.T)))
    return out.index_put((i, j), sum(both) / 2)


def relation(kind, n, seed, dtype, device):
    """A leaf on the device, its Space, and the same matrix as a function of a float64 leaf on the CPU."""
    mask = rand(n, n, seed=seed + 1) < 0.3
    numbers = rand(n, {"euclidean": 3, "sqeuclidean": 19}.get(kind, n), seed=seed).to(dtype) + 0.1
    leaf, twin = numbers.clone().to(device).requires_grad_(), numbers.double().requires_grad_()
    if kind == "dense":
        return leaf, Space(leaf), twin, twin
    if kind == "sparse":
        where = mask.nonzero().T.to(device)
        stored = torch.sparse_coo_tensor(where, leaf[where[0], where[1]], (n, n), check_invariants=True)
        return leaf, Space(stored), twin, twin * mask
    matrix = distances(twin) ** (2 if kind == "sqeuclidean" else 1)
    return leaf, Space.from_points(leaf, metric=kind), twin, matrix


def check_terms(device, ran, xs, ys, loss, dtype, **options):
    """The contraction, the structure term and its gradients, for lists that `relation` made."""
    problem = problem_of([x[1] for x in xs], [y[1] for y in ys], loss=loss, **options)
    backend, shapes = backend_for(device), [(len(x[0]), len(y[0])) for x, y in zip(xs, ys)]
    plans, asked = ([scattered(shape, count, count) for shape in shapes] for count in (80, 45))
    support, tolerance = on_device(device, *asked), 2e-5 if dtype == torch.float32 else 1e-10

    def close(found, wanted):
        bound = tolerance * wanted.detach().abs().max().item()
        assert_close(found.cpu().double(), wanted, rtol=0, atol=bound)

    kinds = {type(axis.relation) for axis in (problem.x, problem.y)}
    summed = loss != "kl" and kinds != {Sparse}  # the rest is plain torch's on every back end
    with torch.no_grad(), ran("contraction" if summed else None):
        found = blocks(problem, support, backend.contract(problem, support, on_device(device, *plans)))
        for cost, x, y, plan, mask in zip(found, xs, ys, plans, asked):
            close(cost, contraction(x[3], y[3], plan, mask, loss))
    wanted = torch.stack([structure(x[3], y[3], plan, loss) for x, y, plan in zip(xs, ys, plans)])
    seed = rand(len(plans)) - 2
    with ran("contraction" if summed else None):
        values = backend.structure(problem, on_device(device, *plans))
    close(values, wanted)
    with ran("gradients" if summed else None, only="triton" if len(kinds) > 1 else None):
        values.backward(seed.to(values))
    wanted.backward(seed)
    for leaf, _, twin, _ in (*xs, *ys):
        close(leaf.grad, twin.grad)
    return problem


@pytest.mark.parametrize(
    ("loss", "dtype"),
    [("l2", torch.float32), ("l1", torch.float64), ("kl", torch.float64)],
)
def test_terms_of_a_ragged_batch(device, ran, loss, dtype):
    shapes = [(19, 13), (1, 3), (2, 11)]
    xs, ys = ([relation("dense", s[k], 7 * s[k] + k, dtype, device) for s in shapes] for k in (0, 1))
    check_terms(device, ran, xs, ys, loss, dtype)


@pytest.mark.parametrize(
    ("x", "y", "loss", "dtype"),
    [
        ("euclidean", "sqeuclidean", "l2", torch.float32),
        ("euclidean", "euclidean", "l1", torch.float64),
        ("euclidean", "dense", "l1", torch.float64),
        ("sparse", "euclidean", "l2", torch.float64),
        ("sparse", "sparse", "l1", torch.float64),
    ],
)
def test_terms_of_relations_that_are_not_written_out(device, ran, x, y, loss, dtype):
    xs, ys = [relation(x, 23, 0, dtype, device)], [relation(y, 29, 5, dtype, device)]
    with pytest.MonkeyPatch.context() as patch:  # small spaces are otherwise made dense
        patch.setattr("torch_spargw.inputs.arguments.SMALL", 0)
        problem = check_terms(device, ran, xs, ys, loss, dtype)
    assert not isinstance(problem.x.packed.relation, Dense)


def test_terms_of_rows_longer_than_a_block(device, ran):
    xs, ys = (
        [relation("dense", 67, 0, torch.float32, device)],
        [relation("dense", 3, 1, torch.float32, device)],
    )
    check_terms(device, ran, xs, ys, "l2", torch.float32)


def test_a_space_that_pairs_share_gets_the_sum_of_their_gradients(device, ran):
    xs, ys = ([relation("dense", n, n, torch.float64, device) for n in sizes] for sizes in ((7, 4), (5, 6)))
    order = np.array([1, 0, 1])
    problem = problem_of([x[1] for x in xs], [y[1] for y in ys]).take(order)
    plans = [scattered((len(xs[k][0]), len(ys[k][0])), 15, seed) for seed, k in enumerate(order)]
    with ran("gradients"):
        backend_for(device).structure(problem, on_device(device, *plans)).sum().backward()
    sum(structure(xs[k][3], ys[k][3], plan) for k, plan in zip(order, plans)).backward()
    for leaf, _, twin, _ in (*xs, *ys):
        assert_close(leaf.grad.cpu(), twin.grad)


def scaling_case(device, ran, shapes, firmness, **goal):
    """A problem, its kernels (each with one full row and column), and the result of `scale`."""
    xs, ys = (
        [Space(rand(s[k], s[k]).to(device), weights(s[k], k).to(device)) for s in shapes] for k in (0, 1)
    )
    problem, kernels = problem_of(xs, ys), [scattered(shape, 4 * max(shape), 3) for shape in shapes]
    for kernel in kernels:
        kernel[0], kernel[:, 0] = 0.5, 0.25
    support, active = on_device(device, *kernels), goal.pop("active", None)
    firm = torch.tensor([firmness] * len(shapes), dtype=torch.float64, device=device)
    target = Scaling(problem.x.unit_weights, problem.y.unit_weights, firm, **goal)
    first = torch.zeros_like(target.b)
    log_kernel = support.mass.log() - 900
    with ran("scaling"):
        f, g, moved = backend_for(device).scale(problem, support, log_kernel, target, first, active)
    assert not first.any()
    plans = blocks(problem, support, (log_kernel + f[support.rows] + g[support.cols]).exp())
    return kernels, plans, moved.cpu()


def sinkhorn(kernel, firmness, sweeps):
    a, b = weights(len(kernel), 0), weights(kernel.shape[1], 1)
    u = (a / kernel.sum(1)) ** firmness[0]
    for _ in range(sweeps):
        v = (b / (u @ kernel)) ** firmness[1]
        u = (a / (kernel @ v)) ** firmness[0]
    plan = u[:, None] * kernel * v
    return plan / plan.sum()


@pytest.mark.parametrize("shapes", [RAGGED, [(LARGE, 45)]], ids=["small", "large"])
@pytest.mark.parametrize("firmness", [(1.0, 1.0), (0.6, 0.9), (1.0, 0.0)])
def test_scale_is_sinkhorn_on_a_kernel_that_would_underflow(device, ran, shapes, firmness):
    kernels, plans, _ = scaling_case(device, ran, shapes, firmness, sweeps=3)
    for kernel, plan in zip(kernels, plans):
        assert_close(plan, sinkhorn(kernel, firmness, 3), rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("shapes", [[(7, 5), (3, 4)], [(LARGE, 3)]], ids=["small", "large"])
def test_scale_nears_the_plan_and_stops_at_its_tolerance(device, ran, shapes):
    active = torch.arange(len(shapes), device=device) == 0
    kernels, plans, moved = scaling_case(device, ran, shapes, (1.0, 1.0), sweeps=30, tol=1e-4, active=active)
    assert 1e-7 < moved[0] <= 1e-4
    assert (plans[0] - sinkhorn(kernels[0], (1, 1), 500)).abs().sum() < 2e-4


@pytest.mark.parametrize(
    ("features", "count", "rank"),
    [("none", 1, 1), ("matrix", 8, 33), ("euclidean", 5, 7), ("squared", 11, 7), ("ties", 7, 2)],
)
def test_select_finds_each_rows_lowest_costs_in_order(device, ran, features, count, rank):
    shapes = (37, rank), (139, rank), (139,), (37, 3), (139, 3), (139, 37)
    tensors = [rand(*shape, seed=k, dtype=torch.float32) for k, shape in enumerate(shapes)]
    left, right, shift, p, q, matrix = (
        t.round().to(device) if features == "ties" else t.to(device) for t in tensors
    )
    gaps = (p[:, None] - q[None]).square().sum(2)
    extra, term = {
        "matrix": ({"matrix": matrix.T}, matrix.T),
        "euclidean": ({"features": (p, q)}, gaps.sqrt()),
        "squared": ({"features": (p, q), "squared": True}, gaps),
    }.get(features, ({}, 0))
    cost = left.double() @ right.double().T + shift + 0.7 * term
    with ran("selection", only="triton" if features == "matrix" else None):
        values, columns = backend_for(device).select(Affinity(left, right, 0.7, **extra), shift, count)
    assert_close(values, cost.sort(1).values[:, :count].float())
    assert_close(values, cost.gather(1, columns).float())
    assert columns.sort(1).values.diff(dim=1).all()


@pytest.mark.parametrize("options", [{}, {"sampling": "fixed", "samples_per_node": 4, "tol": 0.1}], ids=str)
def test_a_whole_solve_has_the_gradient_of_its_plan(device, ran, options):
    inputs = (
        rand(13, 2, seed=1),
        rand(13, 3, seed=2),
        rand(5, 5, seed=3),
        torch.tensor(0.6, dtype=torch.float64),
    )
    target = rand(5, 3, seed=4)
    points, features, matrix, alpha = leaves = [t.float().to(device).requires_grad_() for t in inputs]
    x, y = Space.from_points(points, features=features), Space(matrix, features=target.float().to(device))
    with ran("scaling" if options else "dense"):
        result = solve(x, y, alpha=alpha, max_iter=2, **options)
    result.value.backward()
    assert result.value.device == result.plan.device == device
    assert result.marginal_error < 1e-5

    points, features, matrix, alpha = twins = [t.requires_grad_() for t in inputs]
    x, y = Space(distances(points), features=features), Space(matrix, features=target)
    wanted = worth(x, y, result.plan.cpu(), alpha=alpha)
    wanted.backward()
    assert_close(result.value.cpu(), wanted.float())
    for leaf, twin in zip(leaves, twins):
        assert_close(leaf.grad.cpu(), twin.grad.float())
