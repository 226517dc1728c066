"""Runs `nogil` kernels on as many threads as `torch.get_num_threads()` allows."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch

from ...core import progress

T = TypeVar("T")
_local = threading.local()


@functools.cache
def _openmp() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="openmp")


@contextlib.contextmanager
def serial_torch() -> Iterator[None]:
    """Keep this thread's torch operations on one core, and leave the rest to the kernels.

    Between kernels the solver runs many tiny operations. After each, torch's idle workers would spin
    on the cores that the next kernel needs, and on a busy machine each would wait milliseconds for
    them. OpenMP's limit, unlike `torch.set_num_threads`, belongs to the calling thread alone.
    """
    outer = getattr(_local, "allowed", None)
    _local.allowed = outer or torch.get_num_threads()
    try:
        with _openmp().limit(limits=1):
            yield
    finally:
        _local.allowed = outer


def thread_count(work: float, grain: float) -> int:
    """How many threads `work` can keep busy, if each should get at least `grain` of it."""
    allowed = getattr(_local, "allowed", None) or torch.get_num_threads()
    return max(1, min(allowed, int(work / grain)))


def run_team(count: int, member: Callable[[int], object], stop: Callable[[], object] | None = None) -> None:
    """Call `member(rank)` for every rank at the same time.

    The caller is rank 0, unless there is a way to `stop` the members: then it only listens for Ctrl-C.
    """
    failures: list[BaseException] = []

    def guarded(rank: int) -> None:
        try:
            member(rank)
        except BaseException as failure:
            failures.append(failure)

    others = [threading.Thread(target=guarded, args=(r,), daemon=True) for r in range(not stop, count)]
    for thread in others:
        thread.start()
    try:
        if not stop:
            member(0)
        for thread in others:
            while thread.is_alive():
                thread.join(0.2)  # an endless wait is deaf on some systems
    finally:
        if stop:
            stop()
    if failures:
        raise failures[0]


class _Pool:
    """Standing threads that lend a hand. Nobody waits for one to be free, so callers can share them."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._requests: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._lock, self._size = threading.Lock(), 0

    def ask(self, count: int, request: Callable[[], None]) -> None:
        with self._lock:
            while self._size < count:
                threading.Thread(target=self._serve, name="torch_spargw", daemon=True).start()
                self._size += 1
        for _ in range(count):
            self._requests.put(request)

    def _serve(self) -> None:
        while True:
            self._requests.get()()


_pool = _Pool()
if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_pool.reset)


class _Pieces:
    """A range that threads take pieces of, until none is left or one fails."""

    def __init__(self, size: int, step: int, work: Callable[[int, int], object]) -> None:
        self._left = [(start, min(start + step, size)) for start in reversed(range(0, size, step))]
        self._size = size
        self._work: Callable[[int, int], object] | None = work
        self._changed, self._helping = threading.Condition(), 0
        self._failure: BaseException | None = None

    def _drain(self) -> None:
        while True:
            with self._changed:
                if not self._left or (work := self._work) is None:
                    return
                piece = self._left.pop()
            progress.report(progress.PASS, "{:.0%} of a pass", piece[0] / self._size)
            work(*piece)

    def help(self) -> None:
        with self._changed:
            self._helping += 1
        try:
            self._drain()
        except BaseException as failure:
            self._failure, self._work = failure, None
        finally:
            with self._changed:
                self._helping -= 1
                self._changed.notify()

    def cancel(self) -> None:
        self._work = None

    def finish(self) -> None:
        """Waits only for pieces under way: waking an idle core can take longer than all the work."""
        try:
            self._drain()
        finally:
            with self._changed:
                self._work = None
                self._changed.wait_for(lambda: not self._helping)
        if self._failure:
            raise self._failure


def interruptible(call: Callable[[], T], long: bool, stop: Callable[[], object] = lambda: None) -> T:
    """`call()`. Another thread makes a `long` one, and after Ctrl-C is left to end its kernel alone."""
    if not long:
        return call()
    found, context = list[T](), contextvars.copy_context()
    run_team(1, lambda _: found.append(context.run(call)), stop)
    return found[0]


def run_ranges(
    count: int, size: int, step: int, work: Callable[[int, int], object], long: Any = False
) -> None:
    """Share out `work(start, stop)` over `range(size)` in pieces of `step`, on up to `count` threads.

    Between pieces the caller is back in Python, so Ctrl-C is heard, and it stops the others too. If a piece
    may be `long`, about a second, the caller only listens; `long` may be a function that cuts pieces short.
    """
    if 0 < size <= step and not long:
        work(0, size)
        return
    pieces = _Pieces(size, step, work)
    _pool.ask(min(count, -(-size // step)) - 1, pieces.help)

    def stop() -> None:
        pieces.cancel()
        if callable(long):
            long()

    interruptible(pieces.finish, bool(long), stop)
    progress.report(progress.PASS, "")
