"""`solve(progress=True)`."""

import io
import threading

import pytest
from oracle import assert_same, cloud

from torch_spargw import solve
from torch_spargw.core import progress
from torch_spargw.solver.select import Standings

X, Y = cloud(7, 1), cloud(8, 2)


class Screen(io.StringIO):
    def __init__(self):
        super().__init__()
        self.refining = threading.Event()

    def write(self, text):
        if "searching all entries of up to 8 nodes" in text:
            self.refining.set()
        return super().write(text)


def drawers():
    return [thread for thread in threading.enumerate() if thread.name == "spargw-progress"]


def test_a_slow_solve_shows_its_stage_and_wipes_it(monkeypatch):
    expected, screen, admit = solve(X, Y), Screen(), Standings.admit
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(progress, "INTERVAL", 0.01)
    monkeypatch.setattr(Standings, "admit", lambda *given: screen.refining.wait(60) and admit(*given))
    assert_same(solve(X, Y, progress=True), expected)
    assert screen.refining.is_set() and not screen.getvalue().split("\r")[-2].strip() and not drawers()


def test_a_quick_solve_shows_nothing_and_ctrl_c_leaves_no_thread(monkeypatch, capsys):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(progress, "DELAY", 600)
    solve(X, Y, progress=True)
    monkeypatch.setattr(Standings, "admit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solve(X, Y, progress=True)
    assert "solve [" not in capsys.readouterr().err and not drawers()


def test_progress_is_true_or_false():
    with pytest.raises(TypeError, match="progress must be True or False"):
        solve(X, Y, progress=print)
