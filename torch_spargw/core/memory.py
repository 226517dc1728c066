"""Refusing a request that cannot fit, before the memory is taken."""

from __future__ import annotations

import contextlib
import sys
from pathlib import Path

import torch

CHUNK = 2**22  # elements in a temporary array: enough to keep a device busy, little enough for a cache
ALWAYS_FITS = 2**28  # bytes; asking the system about less would only cost time


class TooLargeError(MemoryError, ValueError):
    """A request that needs more memory than there is."""


def available(device: torch.device) -> int:
    """Bytes that can still be allocated on `device`."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    free = int(psutil.virtual_memory().available)
    if sys.platform == "linux":
        held = psutil.Process().memory_info()
        with contextlib.suppress(OSError, ValueError):  # no container, or one without a limit
            free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - held.rss)
        limit = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            free = min(free, limit - held.vms)
    return free


def require(size: float, device: torch.device, what: str, instead: str) -> None:
    if size > ALWAYS_FITS and size > (free := available(device)):
        raise TooLargeError(
            f"{what} needs about {size / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} GiB "
            f"is free; {instead}"
        )
