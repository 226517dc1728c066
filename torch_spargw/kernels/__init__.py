"""The back ends: each implements the kernels of `plain.TorchBackend`, or inherits them.

`host()` has the sequential kernels besides. These two are the solver's only ways to Numba and Triton.
"""

from __future__ import annotations

import functools
import importlib.util
import os
import warnings
from typing import TYPE_CHECKING

import torch

from ..core.validation import one_of
from .plain import TorchBackend

if TYPE_CHECKING:
    from .cpu.backend import NumbaBackend

Backend = TorchBackend


@functools.cache
def host() -> NumbaBackend:
    """Importing it imports Numba, so that happens on first use."""
    from .cpu.backend import NumbaBackend

    return NumbaBackend()


def backend_for(device: torch.device) -> Backend:
    """The back end that `SPARGW_BACKEND` names, or else the fastest for the device."""
    name = os.environ.get("SPARGW_BACKEND") or default_name(device)
    if one_of("SPARGW_BACKEND", name, ("torch", "numba", "triton")) == "torch":
        return TorchBackend()
    if name == "triton":
        return _triton(device)
    if device.type != "cpu":
        raise ValueError(f"SPARGW_BACKEND=numba runs on the CPU, but the tensors are on {device}; unset it")
    if default_name(device) != "numba":
        raise RuntimeError("SPARGW_BACKEND=numba needs compiled code; unset it, or NUMBA_DISABLE_JIT")
    return host()


def default_name(device: torch.device) -> str:
    if device.type == "cpu":
        import numba

        return "torch" if numba.config.DISABLE_JIT else "numba"
    return "triton" if device.type == "cuda" and importlib.util.find_spec("triton") else "torch"


@functools.cache
def _triton(device: torch.device) -> Backend:
    """The device's Triton back end, which has been through its self-check."""
    if not importlib.util.find_spec("triton"):
        raise ImportError("SPARGW_BACKEND=triton needs Triton; install torch-spargw[triton], or unset it")
    try:
        from .gpu.backend import TritonBackend
        from .gpu.launch import INTERPRETED
        from .gpu.self_check import check
    except Exception as error:  # a Triton that is broken, or too old for these kernels
        message = f"the Triton kernels did not load, so plain torch is used instead. The fault: {error!r}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return TorchBackend()
    if device.type != "cuda" and not (INTERPRETED and device.type == "cpu"):
        raise ValueError(
            f"SPARGW_BACKEND=triton runs on CUDA, but the tensors are on {device}; unset it, or set "
            "TRITON_INTERPRET=1 before Python starts to interpret the kernels on the CPU"
        )
    backend = TritonBackend(device)
    check(backend)
    return backend
