"""The paper's sample: its probabilities, its independence, and the estimate that it gives."""

import numpy as np
import pytest
import torch
from oracle import assert_sound, cloud, rand
from problems import problem_of, unpacked
from scipy.optimize import linprog

from torch_spargw import Space, solve
from torch_spargw.kernels import backend_for
from torch_spargw.solver.paper import sampling
from torch_spargw.solver.paper.sampling import SHRINKAGE

DRAWS = 400


def skewed(n, seed):
    return Space(cloud(n, seed).relation, (6 * rand(n, seed=seed)).softmax(0))


def draws(problem, draw):
    """(DRAWS, m, n): each entry's stated probability where it was drawn, else 0."""
    return torch.stack([unpacked(problem, draw(problem, seed)) for seed in range(DRAWS)])


def test_entries_are_drawn_independently_with_the_papers_probabilities():
    x, y = skewed(12, 1), skewed(10, 2)
    found = draws(problem_of([x], [y], sampling="fixed", samples_per_node=4), sampling.balanced_sample)
    u, v = ((1 - SHRINKAGE) * r / r.sum() + SHRINKAGE / len(r) for r in (x.weights.sqrt(), y.weights.sqrt()))
    chance, taken = (48 * torch.outer(u, v)).clamp(max=1), (found > 0).double()
    assert chance.min() < 0.1 < 0.99 < chance.max()
    torch.testing.assert_close(found.amax(0), chance)
    variance = chance * (1 - chance)
    assert ((taken.mean(0) - chance).abs() <= 4.5 * (variance / DRAWS).sqrt() + 1e-12).all()
    assert taken.sum((1, 2)).var().item() == pytest.approx(variance.sum().item(), rel=0.25)


@pytest.mark.parametrize("options", [{}, {"rho": 0.3, "epsilon": 0.1}], ids=["balanced", "unbalanced"])
def test_the_sampled_kernel_is_unbiased(options):
    problem = problem_of([cloud(12, 1)], [cloud(10, 2)], sampling="fixed", samples_per_node=3, **options)
    found = draws(problem, lambda p, seed: sampling.draw(backend_for(p.device), p, seed, None))
    factors = torch.where(found > 0, 1 / found, 0)  # what each entry of the kernel is multiplied by
    assert (found > 0).double().mean() < 0.5
    assert ((factors.mean(0) - 1).abs() < 4.5 * factors.std(0) / DRAWS**0.5).all()
    assert factors.mean().item() == pytest.approx(1, abs=0.03)


def test_the_unbalanced_sample_follows_the_kernel():
    x, y, rho, epsilon = Space(2 * cloud(24, 1).relation), Space(2 * cloud(20, 2).relation), 0.2, 0.1
    problem = problem_of([x], [y], sampling="fixed", samples_per_node=5, rho=rho, epsilon=epsilon)
    cost = ((x.relation[:, None, :, None] - y.relation[None, :, None, :]) ** 2).mean((2, 3))
    p = (-cost / (2 * rho + epsilon)).flatten().softmax(0).view(24, 20)
    expected = 120 * ((1 - SHRINKAGE) * p + SHRINKAGE / 480)
    assert expected.max() > 3 * expected.min()
    found = unpacked(problem, sampling.kernel_sample(backend_for(problem.device), problem, 0))
    torch.testing.assert_close(found[found > 0], expected[found > 0], rtol=1e-6, atol=0)


@pytest.mark.parametrize("seed", range(3))
def test_the_backbone_admits_a_feasible_plan(seed):
    x, y = skewed(12, 1), skewed(7, 2)
    support = sampling.backbone(problem_of([x], [y]), seed)
    sums = np.vstack([np.eye(12)[:, support.rows], np.eye(7)[:, support.cols]])
    assert len(support) <= 12 + 7 - 1
    assert linprog(np.zeros(len(support)), A_eq=sums, b_eq=np.r_[x.weights, y.weights]).success


def test_a_sample_of_almost_nothing_is_still_sound(backend):
    x, y = skewed(12, 1), skewed(10, 2)
    for rho in (None, 1.0):
        result = solve(x, y, sampling="fixed", samples_per_node=1e-6, rho=rho, max_iter=3)
        assert_sound(result, x, y, rho=rho)


def test_sampling_reaches_every_part_of_more_than_2_to_the_24_entries():
    x, y = (Space.from_points(rand(n, 2, seed=n, dtype=torch.float32)) for n in (5000, 4000))
    sample = sampling.balanced_sample(problem_of([x], [y], sampling="fixed"), 0)
    places = sample.rows * 4000 + sample.cols
    assert len(sample) == pytest.approx(16 * 5000, rel=0.02)
    assert (places[places > 2**24] % 2).double().mean().item() == pytest.approx(0.5, abs=0.03)
    result = solve(x, y, sampling="fixed", samples_per_node=1, max_iter=1)
    assert result.value.isfinite()
    assert result.marginal_error < 1e-5
