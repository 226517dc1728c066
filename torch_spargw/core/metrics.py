"""Distances between points, or between features."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .memory import CHUNK
from .segments import wide
from .transforms import transformed

METRICS = ("euclidean", "sqeuclidean", "cosine")
POINT_METRICS = (*METRICS, "geodesic")  # within one cloud
FEW_DIMENSIONS = 8  # up to which differences are faster than a matrix product


def distance(p: Tensor, q: Tensor, squared: bool) -> Tensor:
    """Euclidean distances along the last axis. Between equal points their derivatives are 0."""
    return (p - q).square().sum(-1) if squared else _length(p - q)


def distances(p: Tensor, q: Tensor, squared: bool) -> Tensor:
    """Between all of (..., m, d) and all of (..., n, d), as exact as `distance`.

    Many dimensions take a matrix product, in the widest float and about q's mean. The few entries that
    still lose their digits, such as those of equal points, are computed again from differences.
    """
    if p.shape[-1] <= FEW_DIMENSIONS:
        step = max(1, CHUNK // q.numel())
        return torch.cat(
            [distance(part[..., None, :], q[..., None, :, :], squared) for part in p.split(step, -2)], -2
        )
    centre, dtype = q.detach().mean(-2, keepdim=True), wide(p.device)
    found, lengths = _expanded(p.detach().to(dtype), None if q is p else q.detach().to(dtype), centre)
    doubtful = found <= lengths.mul_(1e-4 if dtype != p.dtype else 1e-2)
    found = found.to(p.dtype).masked_fill_(doubtful, 1)
    if transformed() or (torch.is_grad_enabled() and (p.requires_grad or q.requires_grad)):
        rough = _expanded(p, None if q is p else q, centre)[0]  # derivatives need fewer digits
        found = found + (rough - rough.detach())
    found = (found if squared else found.sqrt()).masked_fill(doubtful, 0)
    if q is p:
        doubtful = doubtful & ~torch.eye(p.shape[-2], dtype=torch.bool, device=p.device)
    *batch, i, k = places = doubtful.nonzero().unbind(1)

    def again(p: Tensor, q: Tensor, span: slice) -> Tensor:
        which = [index[span] for index in batch]
        return distance(p[*which, i[span]], q[*which, k[span]], squared)

    step = max(1, CHUNK // p.shape[-1])
    spans = [slice(start, start + step) for start in range(0, len(i), step)]
    kept = len(spans) == 1 or transformed()  # or else the differences are computed anew for the gradient
    exact = [again(p, q, s) if kept else checkpoint(again, p, q, s, use_reentrant=False) for s in spans]
    return found.index_put(places, torch.cat(exact)) if exact else found


def _expanded(p: Tensor, q: Tensor | None, centre: Tensor) -> tuple[Tensor, Tensor]:
    """Squared distances, and the sums of squared lengths that they are taken from. None stands for p."""
    u = p - centre
    products = u @ (u if q is None else (v := q - centre)).mT
    own = products.diagonal(0, -2, -1) if q is None else u.square().sum(-1)
    lengths = own[..., :, None] + (own if q is None else v.square().sum(-1))[..., None, :]
    return torch.add(lengths, products, alpha=-2), lengths


def _length(vectors: Tensor) -> Tensor:
    """A zero vector is kept from torch's norm, whose second derivative is NaN there."""
    lengths = torch.linalg.vector_norm(vectors.detach(), dim=-1)
    if not ((vectors.requires_grad and torch.is_grad_enabled()) or transformed()):
        return lengths
    return torch.linalg.vector_norm(vectors + (lengths == 0)[..., None], dim=-1) * (lengths != 0)


def on_sphere(points: Tensor) -> Tensor:
    """Points whose squared distances are the cosine distances of `points`.

    A zero vector has no direction; it gets an axis of its own, at distance 1 from all others.
    """
    norms = _length(points)[..., None]
    zero = (norms == 0).to(points.dtype)
    return torch.cat([points * (1 - zero) / (norms + zero), zero], -1) * 0.5**0.5
