"""The commands in experiments/benchmarks, at tiny sizes. Nothing here depends on how fast they are."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

pytest.importorskip("networkx")
pytest.importorskip("sklearn")
pytest.importorskip("matplotlib")

from experiments.benchmarks import against_peers, comparison, copies, peers, scaling, trials
from experiments.benchmarks.kernel_speed import __main__ as kernel_speed
from experiments.benchmarks.kernel_speed import rates, workloads
from experiments.common import scoring
from experiments.common.problems import Pair, make
from torch_spargw.kernels.cpu.backend import NumbaBackend


def rows(text):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines() if line[:1] == "|"]


def test_benchmark(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(peers.SOLVERS, "ott", replace(peers.SOLVERS["ott"], module="not_installed"))
    chosen = ["default", "fixed", "pot-exact", "ott"]
    sizes = ["--families", "moons", "--size", "16", "--batch", "2", "--batch-size", "8"]
    against_peers.main([*sizes, "--solvers", *chosen, "--out", str(tmp_path)])
    text = capsys.readouterr().out
    names = [peers.SOLVERS[key].name for key in chosen if peers.SOLVERS[key].installed]
    assert [cells[1] for cells in rows(text)[2:]] == 2 * names
    assert all(float(cells[3]) > 0 for cells in rows(text)[2:])
    assert "OTT-JAX is skipped" in text
    assert (tmp_path / "benchmark.md").read_text() == text
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("key", peers.SOLVERS)
def test_each_solver_beats_the_product_plan(key):
    solver = peers.SOLVERS[key]
    if not solver.installed:
        pytest.skip(f"needs {solver.module}")
    case = trials.Case("moons", 24, 1, 0)
    *_, trial = trials.measure(case, key, solver.grid[0], "cpu")
    assert 0 < trial.value < 0.8 * scoring.unmatched(case.pairs()[0])


def test_partial(ot, capsys):
    from experiments.benchmarks import partial

    partial.main(["--size", "40", "--cases", "unlike", "tight"])
    ours, theirs, found, _ = rows(capsys.readouterr().out)[2:]
    assert float(ours[2]) <= float(theirs[2]) and found[3] == "100%"


def test_a_peer_that_wins_is_listed():
    def wins(seconds, value):
        ours, theirs = trials.Trial("default", {}, 1.0, 1.0), trials.Trial("ott", {}, seconds, value)
        return comparison.wins({trials.Case("moons", 9, 1, 0): {"default": [ours], "ott": [theirs]}})

    assert wins(2.0, 1.0) == []
    assert "wins in value" in wins(2.0, 0.9)[0]
    assert "wins in time" in wins(0.5, 1.1)[0]


def test_cuda_is_refused_where_there_is_none(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit):
        against_peers.main(["--device", "cuda"])
    assert "needs a CUDA device" in capsys.readouterr().err


def test_copies_know_their_true_matching():
    x, y, place = copies.turned_cloud(20)
    torch.testing.assert_close(torch.pdist(x), torch.pdist(y[place]))
    x, y, place = copies.noisy_graph(30)
    plan = torch.eye(30, dtype=torch.float64)[place] / 30
    pair = Pair(x.toarray(), y.toarray(), *np.full((2, 30), 1 / 30))
    assert copies.matching_value(x, y, place) == pytest.approx(scoring.value(pair, plan.numpy()))
    assert copies.matching_value(x, y, place) == pytest.approx((y.nnz - x.nnz) / 30**2)
    assert copies.matched(plan.to_sparse(), place) == pytest.approx(1)


def test_scaling(tmp_path, capsys):
    scaling.main(["--points", "200", "--kinds", "50-D, cosine, fused", "--out", str(tmp_path / "plot.png")])
    _, _, cloud = rows(capsys.readouterr().out)
    assert cloud[1] == "200" and float(cloud[4][:-1]) > 70 and cloud[5].endswith("GiB")
    assert (tmp_path / "plot.png").stat().st_size


def test_kernel_speed(capsys):
    kernel_speed.main(
        ["--size", "40", "--points", "40", "--batch", "2", "--small", "8", "--patience", "0", "--rounds", "1"]
    )
    names = {cells[0] for cells in rows(capsys.readouterr().out)}
    assert {work.name for work in workloads.workloads(40)} | {"l1", "l2", "a copy of 40 points"} <= names


def test_the_torch_expression_computes_what_the_kernel_does():
    (x, y), plan = make("moons", 30, 0).spaces(), workloads.random_plan(30)
    kernel = NumbaBackend.contract(workloads.problem_of(x, y, loss="l1"), plan, plan)
    torch.testing.assert_close(rates.chunked_l1(x.relation, y.relation, plan), kernel.float())


def test_families(ot, monkeypatch, capsys):
    from experiments.benchmarks import families

    monkeypatch.setattr(sys, "argv", ["families", "--families", "moons", "--sizes", "16", "--seeds", "1"])
    families.main()
    (cells,) = rows(capsys.readouterr().out)[2:]
    assert cells[0] == "moons" and all(float(cell) > 0 for cell in cells[1:4])


def test_effort(ot, tu_root, tmp_path, capsys):
    from experiments.benchmarks import effort

    effort.main(
        ["--datasets", "MUTAG", "--root", str(tu_root), "--graphs", "3", "--out", f"{tmp_path}/a.png"]
    )
    gaps = {(cells[1], cells[2]): float(cells[4][:-1]) for cells in rows(capsys.readouterr().out)[2:]}
    assert 0 <= gaps[effort.OURS, "auto"] <= gaps[effort.OURS, "default"] < gaps[effort.POT, "1"]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
