"""All that relies on Numba's private classes. `jit.py` does without it wherever they have changed.

It buys two things: a third of the time to compile, and a cache that no fault of the disk can break.
"""

from __future__ import annotations

import contextlib
import getpass
import os
import pickle
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import codegen, compiler, imputils, registry, serialize
from numba.core.typing import templates
from numba.misc.appdirs import AppDirs


class _LinkOnly(codegen.JITCodeLibrary):
    """Code that is optimised and assembled only as part of the kernel that calls it."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def declare(function: Callable[..., Any], fastmath: set[str]) -> None:
    """Let compiled code call `function`. It is translated once for each tuple of types.

    With `numba.njit`, each caller would optimise and assemble all of its callees again.
    """
    compiled: dict[tuple[Any, ...], Any] = {}

    @templates.infer_global(function)
    class Template(templates.AbstractTemplate):
        def generic(self, given: Any, _: Any) -> Any:
            whole = (numba.types.Integer, numba.types.Boolean)
            kinds = tuple(numba.int64 if isinstance(k, whole) else numba.types.unliteral(k) for k in given)
            if kinds not in compiled:
                flags, target = compiler.Flags(), registry.cpu_target.target_context
                flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
                flags.error_model, flags.fastmath = "numpy", fastmath
                library = _LinkOnly(target.codegen(), function.__name__)
                arguments: Any = self.context, target, function, kinds, None, flags, {}, library
                compiled[kinds] = compiler.compile_extra(*arguments)
            return compiled[kinds].signature

    @imputils.lower_builtin(function, numba.types.VarArg(numba.types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = compiled[signature.args]
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, result.signature, values)


def _folders() -> Iterator[Path]:
    """Where compiled kernels may lie, in the order in which they are tried."""
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, "torch_spargw")
    yield Path(__file__).parent / "__pycache__"
    yield Path(AppDirs("torch_spargw", appauthor=False).user_cache_dir)
    with contextlib.suppress(OSError, KeyError):
        shared = Path(tempfile.gettempdir(), f"torch-spargw-{getpass.getuser()}")
        shared.mkdir(mode=0o700, exist_ok=True)
        # A cache holds code, so one that somebody else owns is not to be loaded.
        if not hasattr(os, "getuid") or shared.lstat().st_uid == os.getuid():
            yield shared


def load(name: str) -> Any:
    """The entry point that was saved under `name`, or None. A folder need only be readable."""
    for folder in _folders():
        with contextlib.suppress(Exception):  # a file that is missing, cut short or garbled
            context = registry.cpu_target.target_context
            parts = pickle.loads(_checked((folder / name).read_bytes()))
            context.refresh()
            return compiler.CompileResult._rebuild(context, *parts).entry_point
    return None


def _checked(data: bytes) -> bytes:
    if zlib.crc32(data[4:]).to_bytes(4) != data[:4]:
        raise ValueError("the file is damaged")
    return data[4:]


def serialised(dispatcher: Any) -> bytes:
    (result,) = dispatcher.overloads.values()
    return bytes(serialize.dumps(result._reduce()))


def save(name: str, dispatcher: Any) -> Path | None:
    """In the first folder that takes it. If none does, every process compiles for itself."""
    data = serialised(dispatcher)
    for folder in _folders():
        unfinished = folder / f"{name}.{os.getpid()}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            unfinished.write_bytes(zlib.crc32(data).to_bytes(4) + data)
            return unfinished.replace(folder / name)
        except OSError:
            with contextlib.suppress(OSError):
                unfinished.unlink()
    return None
