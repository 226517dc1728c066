"""Run by `startup` in a new process: prints the seconds from after `import torch` to a first result."""

from __future__ import annotations

import sys
import time

import torch


def main() -> None:
    clouds = torch.rand(2, int(sys.argv[1]), 2, generator=torch.Generator().manual_seed(0))
    x, y = (torch.cdist(points, points) for points in clouds)
    start = time.perf_counter()
    from torch_spargw import solve

    solve(x, y).value.item()
    print(time.perf_counter() - start, flush=True)


if __name__ == "__main__":
    main()
