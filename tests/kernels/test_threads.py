import _thread
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from torch_spargw.kernels.cpu.threads import interruptible, run_ranges, run_team


@pytest.fixture(autouse=True)
def hearing():
    """A shell's background job starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def covered(count, size, step):
    done = []
    run_ranges(count, size, step, lambda start, stop: done.extend(range(start, stop)))
    return sorted(done)


def test_callers_that_share_the_threads_each_get_every_piece_once():
    with ThreadPoolExecutor(4) as callers:
        found = list(callers.map(lambda size: covered(3, size, 7), range(200)))
    assert found == [list(range(size)) for size in range(200)]


def test_pieces_run_side_by_side_and_a_failure_on_another_thread_reaches_the_caller():
    both, caller = threading.Barrier(2, timeout=60), threading.current_thread()

    def work(start, stop):
        both.wait()
        if threading.current_thread() is not caller:
            raise KeyError("from the other thread")

    with pytest.raises(KeyError, match="other thread"):
        run_ranges(2, 2, 1, work)
    assert covered(2, 10, 1) == list(range(10))


def test_ctrl_c_reaches_the_caller_of_a_team_and_stops_its_members():
    stopped, left = threading.Event(), threading.Semaphore(0)

    def member(rank):
        if rank == 1:
            threading.Timer(0.2, _thread.interrupt_main).start()
        if stopped.wait(60):
            left.release()

    with pytest.raises(KeyboardInterrupt):
        run_team(2, member, stopped.set)
    assert left.acquire(timeout=60) and left.acquire(timeout=60)


def test_ctrl_c_is_heard_within_a_long_piece_and_no_other_begins():
    go_on, ended, again = (threading.Event() for _ in range(3))

    def work(start, stop):
        if start:
            return again.set()
        threading.Timer(0.1, _thread.interrupt_main).start()
        go_on.wait(60)
        ended.set()

    with pytest.raises(KeyboardInterrupt):
        run_ranges(1, 5, 1, work, long=True)
    assert not ended.is_set()
    go_on.set()
    assert ended.wait(60) and not again.wait(0.1)
    assert interruptible(threading.current_thread, True) is not threading.current_thread()
