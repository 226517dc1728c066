import collections
import contextlib
import importlib.util
import os
import sys
from pathlib import Path

import pytest
import torch

from torch_spargw.kernels import backend_for
from torch_spargw.kernels.cpu.jit import Kernel

sys.path.append(str(Path(__file__).parents[3]))  # experiments/, with the simulated device, is not installed


@pytest.fixture
def interpreter(monkeypatch):
    """Triton's interpreter on the CPU, as the back end.

    The interpreter rebinds all of `triton.language` at every call of a device function, which is most
    of its time. Once for each module in a launch has the same effect.
    """
    module = pytest.importorskip("triton.runtime.interpreter")
    from torch_spargw.kernels.gpu.launch import INTERPRETED

    if not INTERPRETED:
        pytest.skip("needs TRITON_INTERPRET=1")
    bound, start, call = set(), module.GridExecutor.__call__, module.InterpretedFunction.__call__

    def start_afresh(executor, *args, **kwargs):
        bound.clear()
        return start(executor, *args, **kwargs)

    def call_bound(function, *args, **kwargs):
        if function.fn.__module__ in bound:
            return function.rewrite()(*args, **kwargs)
        bound.add(function.fn.__module__)
        return call(function, *args, **kwargs)

    monkeypatch.setattr(module.GridExecutor, "__call__", start_afresh)
    monkeypatch.setattr(module.InterpretedFunction, "__call__", call_bound)
    monkeypatch.setenv("SPARGW_BACKEND", "triton")
    return module


@pytest.fixture
def launches(interpreter, monkeypatch):
    """How often each kernel is launched, after the self-check."""
    backend_for(torch.device("cpu"))
    counts, start = collections.Counter(), interpreter.GridExecutor.__call__

    def counted(executor, *args, **kwargs):
        counts[executor.fn.__name__] += 1
        return start(executor, *args, **kwargs)

    monkeypatch.setattr(interpreter.GridExecutor, "__call__", counted)
    return counts


@pytest.fixture(
    params=[
        "torch-cpu",
        "numba-cpu",
        "triton-cpu",
        pytest.param("torch-cuda", marks=pytest.mark.gpu),
        pytest.param("triton-cuda", marks=pytest.mark.gpu),
    ]
)
def device(request, monkeypatch):
    """Runs the test on each back end and each device that it serves. Falling back counts as failing."""
    name, kind = request.param.split("-")
    if name == "triton":
        pytest.importorskip("triton")
        if kind == "cpu":
            request.getfixturevalue("interpreter")
    monkeypatch.setenv("SPARGW_BACKEND", name)
    device = torch.empty(0, device=kind).device
    backend = backend_for(device)
    assert type(backend).__name__.lower() == f"{name}backend"
    yield device
    assert not getattr(backend, "fault", "")


@pytest.fixture
def compiled(request):
    """For a comparison with plain torch on the CPU, which that would pass by itself."""
    if request.node.callspec.params["device"] == "torch-cpu":
        pytest.skip("this is the reference")


# The work that the kernels of each module do.
WORK = {name: [name] for name in ("contraction", "gradients", "scaling", "selection", "summary")}
WORK.update(
    stages=["dense"], search=["dense"], **dict.fromkeys(("points", "terms"), ("contraction", "gradients"))
)


@pytest.fixture
def ran(device, monkeypatch):
    """`with ran(work)` fails unless this back end's own kernel does that work, and no other's does any.

    With `only`, any other back end is to leave it to plain torch. `ran(None)` is to need no kernel at all.
    """
    name, calls = os.environ["SPARGW_BACKEND"], set()

    def count(owner, method, backend, function):
        original = getattr(owner, method)

        def counted(kernel, *args, **kwargs):
            module = getattr(kernel, function).__module__.rpartition(".")[2]
            calls.update((backend, work) for work in WORK.get(module, ()))
            return original(kernel, *args, **kwargs)

        monkeypatch.setattr(owner, method, counted)

    count(Kernel, "__call__", "numba", "function")
    if importlib.util.find_spec("triton"):
        for module, kind in (("jit", "JITFunction"), ("interpreter", "InterpretedFunction")):
            owner = getattr(importlib.import_module(f"triton.runtime.{module}"), kind)
            count(owner, "__getitem__", "triton", "fn")

    @contextlib.contextmanager
    def proof(work, only=None):
        calls.clear()
        yield
        assert {backend for backend, _ in calls} <= {name}
        if work is None:
            assert calls <= {("numba", "summary")}
        else:
            assert ((name, work) in calls) == (name != "torch" and only in (None, name)), calls

    return proof
