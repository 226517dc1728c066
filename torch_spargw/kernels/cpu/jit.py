"""Declaring kernels, and compiling each at its first use."""

from __future__ import annotations

import ast
import contextlib
import functools
import hashlib
import inspect
import sys
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import llvmlite
import numba
import numpy as np
from llvmlite import binding
from numba.core import event
from numba.extending import register_jitable

from . import pointers, simd
from .pointers import INTERPRETED, bound, hints_of, numba_type

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

FASTMATH = {"reassoc", "contract", "nnan", "nsz"}  # sums may be reordered; infinities keep their meaning
KERNELS: list[Kernel[Any]] = []
_inner: dict[Callable[..., Any], bool] = {}  # and whether Numba has been told of each
_lock = threading.RLock()


def inner(function: F) -> F:
    """A function that only kernels call, with positional arguments."""
    _inner[function] = False
    return function


class Kernel(Generic[T]):
    """A function that Python calls, without the GIL. Its annotations are its signature."""

    def __init__(self, function: Callable[..., T]) -> None:
        self.function, self._entries = function, dict[Any, Callable[..., T]]()
        KERNELS.append(self)

    @functools.cached_property
    def _hints(self) -> list[Any]:
        return [*hints_of(self.function).values()]

    def __call__(self, *arguments: Any) -> T:
        kept, values, real = [], [], None
        for hint, argument in zip(self._hints, arguments, strict=True):
            held, value, real = bound(hint, argument, real)
            kept.append(held)
            values.append(value)
        if INTERPRETED:
            with np.errstate(all="ignore"):
                return self.function(*kept)
        return (self._entries.get(real) or self.compiled(real))(*values)

    @property
    def precisions(self) -> list[Any]:
        """For which it can be compiled."""
        both = [np.dtype(np.float32), np.dtype(np.float64)]
        return [None] if self._signature(both[0]) == self._signature(both[1]) else both

    def _signature(self, real: Any) -> tuple[Any, ...]:
        return tuple(numba_type(hint, real) for hint in self._hints)

    def compiled(self, real: Any) -> Callable[..., T]:
        """From the cache on disk, if it is there."""
        with _lock:
            if real not in self._entries:
                self._entries[real] = _built(self.function, self._signature(real))
            return self._entries[real]


kernel = Kernel


def _built(function: Any, signature: tuple[Any, ...]) -> Any:
    name = f"{function.__name__.strip('_')}-{fingerprint(function, signature)}"
    if (private := _importable()) and (entry := private.load(f"{name}.kernel")):
        return entry
    private = private if private and _works() else None
    for callee in [callee for callee, declared in _inner.items() if not declared]:
        _inner[callee] = True
        if private:
            private.declare(callee, FASTMATH)
        else:
            register_jitable(error_model="numpy", fastmath=FASTMATH)(callee)
    function.__qualname__ = name  # Numba's own cache would not notice a change to a callee
    dispatcher = numba.njit(
        function, nogil=True, error_model="numpy", fastmath=FASTMATH, no_cfunc_wrapper=True
    )
    if not private:
        with contextlib.suppress(RuntimeError):  # no folder is writable
            dispatcher.enable_caching()
    with event.install_listener("numba:compile", _Notice()):
        entry = dispatcher.compile(signature)
    if private:
        private.save(f"{name}.kernel", dispatcher)
    return entry


class _Notice(event.Listener):
    """Explains the pause, once a process. It listens only while one of our kernels is being built."""

    shown = False

    def on_start(self, happening: Any) -> None:
        if not _Notice.shown:
            _Notice.shown = True
            print("torch_spargw: compiling CPU kernels (once; later runs load them)", file=sys.stderr)

    def on_end(self, happening: Any) -> None:
        pass


@functools.cache
def _importable() -> Any:
    try:
        from . import internals
    except Exception:  # a release of Numba whose private modules are others
        return None
    return internals


def _twice(number: int) -> int:
    return 2 * number


@functools.cache
def _works() -> bool:
    """Whether Numba's private classes still do what `internals.py` expects, judged on a tiny kernel."""
    try:
        _importable().declare(_twice, FASTMATH)
        dispatcher = numba.njit(lambda number: _twice(number) + 1)
        return bool(dispatcher.compile((numba.int64,))(3) == 7 and _importable().serialised(dispatcher))
    except Exception:
        return False


def fingerprint(function: Any, signature: object) -> str:
    """Of all that a kernel's machine code depends on. Comments and other kernels have no part in it."""
    parts = [_environment(), signature, simd.LANES, numba.config.BOUNDSCHECK, *_described(function, set())]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def _environment() -> object:
    versions = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
    processor = (
        binding.get_process_triple(),
        numba.config.CPU_NAME or binding.get_host_cpu_name(),
        simd.FEATURES,
    )
    return (
        versions,
        processor,
        sorted(FASTMATH),
        [ast.dump(ast.parse(inspect.getsource(m))) for m in (pointers, simd)],
    )


def _described(value: Any, seen: set[Any]) -> Iterator[object]:
    """A function's bytecode, and that of all it calls, with the values of the constants that they name."""
    if isinstance(value, (int, float, tuple, np.generic)):
        yield value
    elif isinstance(value, types.FunctionType) and value not in seen and (value in _inner or not seen):
        seen.add(value)
        code = value.__code__
        yield (
            code.co_code,
            code.co_names,
            [constant for constant in code.co_consts if constant != value.__doc__],
        )
        named = [value.__globals__.get(name) for name in code.co_names]
        modules = [
            part
            for part in named
            if getattr(part, "__package__", "").startswith(__package__.partition(".")[0])
        ]
        for part in [*named, *(getattr(module, name, None) for module in modules for name in code.co_names)]:
            yield from _described(part, seen)
