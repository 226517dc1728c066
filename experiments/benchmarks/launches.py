"""How many launches and waits each route would cost on CUDA, forward and backward. It needs Triton, no GPU.

The tensors are on a simulated device. A torch operation there counts as one launch, though some, such as a
sort, take several. A Triton launch is counted and not run; the CPU kernel of that work supplies its result.
"""

from __future__ import annotations

import argparse
import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch.utils._python_dispatch import _disable_current_modes

from torch_spargw import Space, kernels, solve
from torch_spargw.core import memory
from torch_spargw.kernels.placement import HOST, moved

from .copies import turned_cloud
from .simulated import DEVICE, Device, simulated


class Route(NamedTuple):
    pairs: int
    nodes: int
    options: dict[str, Any]


ROUTES = {
    "128 pairs of 20 to 30 points": Route(128, 30, {}),
    "128 such pairs, unbalanced": Route(128, 30, {"rho": 1.0}),
    "One pair of 100 points": Route(1, 100, {}),
    "The same, 10 steps on a fixed sample": Route(1, 100, {"sampling": "fixed", "max_iter": 10, "tol": 0}),
    "200 points": Route(1, 200, {}),
    "1,000 points": Route(1, 1000, {}),
    "10,000 points": Route(1, 10_000, {}),
}


@contextlib.contextmanager
def as_cuda(device: Device) -> Iterator[None]:
    """Gives the simulated device the Triton back end, whose launches are counted."""
    from triton.runtime.jit import KernelInterface

    from torch_spargw.kernels.cpu import contraction as compiled
    from torch_spargw.kernels.gpu import backend, contraction, dense, scaling, selection

    host, triton, default = kernels.backend_for(HOST), backend.TritonBackend(DEVICE), kernels.default_name

    def counted(kernel: Any, grid: Any) -> Callable[..., None]:
        device.launches[kernel.fn.__name__] += 1
        return lambda *args, **constants: None

    def supplied(module: Any, name: str, on_host: Callable[..., Any]) -> Any:
        launching = getattr(module, name)

        def both(*args: Any) -> Any:
            launching(*args)
            with device.uncounted():
                args = moved(args, HOST)
                with _disable_current_modes():
                    found = on_host(*args)
                return moved(found, DEVICE)

        return mock.patch.object(module, name, both)

    with (
        mock.patch.object(KernelInterface, "__getitem__", counted),
        mock.patch.object(kernels, "default_name", lambda on: "triton" if on == DEVICE else default(on)),
        mock.patch.object(kernels, "_triton", lambda on: triton),
        mock.patch.object(memory, "available", lambda on: 2**34),
        supplied(contraction, "one_sided", compiled.one_sided),
        supplied(scaling, "scale", host.scale),
        supplied(selection, "select", host.select),
        supplied(dense, "run_starts", host.run_starts),
    ):
        yield
    assert not triton.fault, triton.fault


def count(route: Route) -> Device:
    """The device after one solve of unrelated clouds and its backward pass."""
    sizes = [route.nodes - k % 11 for k in range(route.pairs)]
    xs, ys = (torch.cat([turned_cloud(n, 2 * k + side)[0] for k, n in enumerate(sizes)]) for side in (0, 1))
    batch = torch.arange(route.pairs).repeat_interleave(torch.tensor(sizes))
    with simulated() as device, as_cuda(device):
        with device.uncounted():
            leaf, ys, many = xs.to(DEVICE).requires_grad_(), ys.to(DEVICE), batch.to(DEVICE)
            spaces = [Space.from_points(t, batch=many if route.pairs > 1 else None) for t in (leaf, ys)]
        solve(*spaces, **route.options).value.sum().backward()
    assert leaf.grad is not None and leaf.grad.device == DEVICE
    return device


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=int, default=10_000, help="the most nodes of a route")
    largest = parser.parse_args().largest
    print(f"SPARGW_BACKEND={os.environ.get('SPARGW_BACKEND', '')}")
    print("| Route | Launches | Of them Triton's | Waits |\n|" + " --- |" * 4)
    for name, route in ROUTES.items():
        if route.nodes <= largest:
            device = count(route)
            own = sum(calls for kernel, calls in device.launches.items() if kernel.endswith("_kernel"))
            print(
                f"| {name} | {device.launches.total():,} | {own:,} | {device.waits.total():,} |", flush=True
            )


if __name__ == "__main__":
    main()
