"""How many starts a pair gets, by default and with `restarts`, and how near the optimum they bring it."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
import torch
from oracle import adjacency, assert_same, assert_sound, cloud, rand

from torch_spargw import Space, SparGWLoss, barycenter, cli, pairwise, solve
from torch_spargw.kernels import TorchBackend, host
from torch_spargw.solver import search
from torch_spargw.solver.dense import DenseRoute, table


def tree(n, seed):
    """With long branches, as a molecule has."""
    parents = (torch.arange(n - 1) - 4 * rand(n - 1, seed=seed)).clamp(min=0).ceil().long()
    relation = torch.zeros(n, n, dtype=torch.float64)
    relation[torch.arange(1, n), parents] = 1
    return relation + relation.T


def trees(count, size):
    return [tree(size + k % 3, k) for k in range(count)], [tree(size + 3, 50 + k) for k in range(count)]


@pytest.fixture
def starts_of(monkeypatch):
    """Solves round by round, and returns how many starts each pair got."""
    counts, run = Counter(), DenseRoute.refine

    def counted(self, starts):
        counts.update(starts.table["pair"].tolist())
        return run(self, starts)

    def starts_of(xs, ys, **options):
        counts.clear()
        solve(xs, ys, **options)
        return [counts[k] for k in range(len(xs))]

    monkeypatch.setattr(DenseRoute, "refine", counted)
    monkeypatch.setattr(host(), "search", TorchBackend.search)
    return starts_of


@pytest.mark.parametrize(
    "options", [{}, {"restarts": "auto"}, {"rho": 0.5, "restarts": 9}, {"mass": 0.7}], ids=str
)
def test_the_compiled_search_and_the_rounds_run_the_same_table(monkeypatch, options):
    xs, ys = trees(5, 24)
    xs, ys = [*xs, cloud(9, 1), rand(14, 14)], [*ys, cloud(11, 2), rand(15, 15, seed=1)]
    fused = solve(xs, ys, seed=3, **options)
    monkeypatch.setattr(host(), "search", TorchBackend.search)
    torch.testing.assert_close(solve(xs, ys, seed=3, **options).value, fused.value, rtol=1e-4, atol=0)


def test_auto_finds_what_trying_every_matching_finds():
    xs, ys = ([adjacency(7, seed + k, degree=3).double() for k in range(20)] for seed in (0, 50))
    orders = torch.tensor(list(itertools.permutations(range(7))))
    moved = (y[orders[:, :, None], orders[:, None, :]] for y in ys)
    least = torch.stack([(x - y).square().mean((1, 2)).min() for x, y in zip(xs, moved)])
    assert (solve(xs, ys, restarts="auto").value <= least + 1e-9).all()


def test_the_default_closes_most_of_the_gap_that_its_first_starts_leave(first_stage):
    xs, ys = trees(24, 30)
    default, auto, long = (solve(xs, ys, restarts=r).value.mean() for r in (0, "auto", 200))
    first_stage()
    assert default - long < 0.6 * (solve(xs, ys).value.mean() - long)
    assert auto < 1.03 * long


def test_only_pairs_that_features_do_not_make_easy_get_more_starts(starts_of):
    xs, ys = trees(6, 30)
    spaces = (
        [Space(r, None, rand(len(r), 3, seed=k)) for k, r in enumerate(side)] for side in (xs, ys[::-1])
    )
    assert starts_of(*spaces, alpha=0.1) == [1] * 6
    assert min(counts := starts_of(xs, ys)) > 1
    assert len(set(counts)) > 1


def test_an_integer_is_that_many_starts_on_top_of_the_default(starts_of):
    xs, ys = trees(4, 20)
    assert starts_of(xs, ys, restarts=21) == [count + 21 for count in starts_of(xs, ys)]


def test_more_restarts_never_give_a_higher_value_across_rounds():
    xs, ys = trees(8, 30)
    values = torch.stack([solve(xs, ys, restarts=r).value for r in (0, 7, 8, 9, 17, 41, 50)])
    assert (values.diff(dim=0) <= 1e-12).all()
    assert values[-1].sum() < values[1].sum() < values[0].sum()


def test_auto_waits_longer_where_it_gains(starts_of):
    xs, ys = trees(8, 30)
    spent = np.subtract(starts_of(xs, ys, restarts="auto"), starts_of(xs, ys))
    gained = (solve(xs, ys, restarts="auto").value < 0.99 * solve(xs, ys).value).numpy()
    assert spent.min() >= table.PATIENCE[128] and gained.any()
    assert (spent[gained] > table.PATIENCE[128]).all()


@pytest.mark.parametrize("restarts", [0, 11, "auto"])
def test_a_pair_owes_nothing_to_its_batch_mates(restarts):
    xs, ys = trees(3, 20)
    xs, ys = [*xs, tree(9, 1), tree(16, 2), xs[0]], [*ys, tree(8, 3), tree(16, 4), xs[0]]
    for result, x, y in zip(solve(xs, ys, restarts=restarts, seed=5), xs, ys):
        assert_same(result, solve(x, y, restarts=restarts, seed=5))


@pytest.mark.parametrize("problem", [{}, {"loss": "l1", "alpha": 0.7}, {"rho": (math.inf, 0.3)}], ids=str)
def test_auto_is_sound_and_no_worse_than_the_default(problem, sampling, backend, monkeypatch):
    monkeypatch.setattr(table, "PATIENCE", {1: 1})
    monkeypatch.setattr(search, "AUTO_PATIENCE", 1)
    xs, ys = ([cloud(13 + k, k + seed, skew=1) for k in range(2)] for seed in (0, 50))
    default, auto = (solve(xs, ys, restarts=r, max_iter=2, **problem, **sampling) for r in (0, "auto"))
    assert (auto.value <= default.value * (1 + 1e-6)).all()
    for result, x, y in zip(auto, xs, ys):
        assert_sound(result, x, y, **problem)


def test_auto_improves_on_a_poor_start():
    x, y = tree(30, 1), tree(30, 2)
    start = torch.eye(30, dtype=torch.float64).flip(0) / 30
    assert solve(x, y, init=start, restarts="auto").value < solve(x, y, init=start).value


@pytest.mark.parametrize("kind", ["graphs", "clouds"])
def test_auto_on_a_large_pair(kind, large_routes):
    x, y = (tree(260, k) if kind == "graphs" else Space.from_points(rand(260, 8, seed=k)) for k in (1, 2))
    auto = solve(x, y, restarts="auto")
    assert auto.value < solve(x, y).value
    assert auto.value <= solve(x, y, restarts=search.AUTO_PATIENCE).value


def test_auto_means_the_same_everywhere(tmp_path, capsys):
    x, y = adjacency(30, 1).double(), adjacency(33, 2).double()
    expected = solve(x, y, restarts="auto").value.item()
    assert expected < solve(x, y).value
    assert SparGWLoss(restarts="auto")(x, y).item() == pytest.approx(expected)
    for _ in range(2):  # the second call reads the first's checkpoint
        assert pairwise([x], [y], restarts="auto", checkpoint=tmp_path / "job").item() == pytest.approx(
            expected
        )
    with pytest.raises(ValueError, match="restarts was auto"):
        pairwise([x], [y], checkpoint=tmp_path / "job")
    for name, relation in (("x", x), ("y", y)):
        np.save(tmp_path / name, relation)
    cli.main(["distance", str(tmp_path / "x.npy"), str(tmp_path / "y.npy"), "--restarts", "auto"])
    assert float(capsys.readouterr().out.split()[1]) == pytest.approx(expected, rel=1e-4)


def test_other_words_are_refused():
    with pytest.raises(ValueError, match="restarts 'many'; use 'auto', or a number"):
        solve(tree(5, 0), tree(5, 1), restarts="many")
    with pytest.raises(TypeError, match="restarts must be an integer"):
        barycenter([tree(5, 0)], 3, restarts="auto")


@pytest.mark.parametrize("options", [{"loss": "l1"}, {"rho": 0.3}], ids=str)
def test_an_opening_that_overflows_still_ends_at_a_plan(options):
    def skewed(n, seed):
        return torch.softmax(20 * rand(n, seed=seed).log(), 0)

    xs = [Space(rand(8 + k % 16, 8 + k % 16, seed=k) + 1e4, skewed(8 + k % 16, k)) for k in range(40)]
    ys = [Space(torch.ones(2 + k, 2 + k).double() if k % 2 else torch.eye(2 + k).double()) for k in range(40)]
    for result, x, y in zip(solve(ys, xs, **options), ys, xs):
        assert_sound(result, x, y, **options)
