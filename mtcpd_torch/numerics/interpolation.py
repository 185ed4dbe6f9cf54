"""Straight lines and polynomials through known points, and means of neighbours."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy.polynomial.legendre import leggauss, legvander
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.numerics.small import Numbers


def linear_weights(known: Tensor, wanted: Tensor) -> Tensor:
    """The weights `[A, T]` that interpolate from the rising `known[T]`, and hold its ends."""
    at = wanted.clamp(known[0], known[-1])
    after = torch.searchsorted(known, at)
    before = (after - 1).clamp_min(0)
    share = ((at - known[before]) / (known[after] - known[before]).clamp_min(1e-300))[:, None]
    weights = known.new_zeros(len(wanted), len(known))
    weights.scatter_add_(1, before[:, None], 1 - share)
    return weights.scatter_add_(1, after[:, None], share)


def linear_fill(x: Tensor, known: Tensor) -> Tensor:
    """`x[..., K]` with straight lines between the entries `known[..., K]`, and its ends held."""
    size = x.shape[-1]
    index = torch.arange(size, device=x.device).expand_as(known)
    before = index.masked_fill(~known, -1).cummax(-1).values
    after = index.masked_fill(~known, size).flip(-1).cummin(-1).values.flip(-1)
    before, after = (
        torch.where(before < 0, after, before),
        torch.where(after == size, before, after),
    )
    share = (index - before).to(x.dtype) / (after - before).clamp_min(1) * (after > before)
    return torch.lerp(x.gather(-1, before.expand_as(x)), x.gather(-1, after.expand_as(x)), share)


def lagrange(count: int, x: NDArray[np.float64]) -> NDArray[np.float64]:
    """The basis `[count, n]` on the Gauss-Legendre nodes, at the points `x[n]` from -1 to 1."""
    at_nodes, at_points = (legvander(p, count - 1) for p in (leggauss(count)[0], x))
    return np.linalg.solve(at_nodes.T, at_points.T).astype(float)


def from_neighbours(masks: NDArray[np.bool_], order: int) -> tuple[NDArray[Any], ...]:
    """The nearest other known points `[G, K, order]` in `masks[G, K]`, and their weights.

    Also the size `[G, K]` of the remainder of the polynomial through them, squared.
    """
    k, each = np.arange(masks.shape[1]), []
    for mask in masks:
        columns = np.flatnonzero(mask)
        place = columns.searchsorted(k)
        first = (place - order // 2).clip(0, len(columns) - order - mask)
        index = first[:, None] + np.arange(order)
        each.append(columns[index + (mask[:, None] & (index >= place[:, None]))])
    near = np.stack(each)
    lags = k[:, None] - near
    apart = near[..., None] - near[..., None, :] + np.eye(order)
    remainder = lags.prod(-1, float)
    return near, remainder[..., None] / lags / apart.prod(-1), remainder**2


def moving_mean(x: Numbers, size: int) -> Numbers:
    """That of an odd `size` along `x[B, T, P]`, with zeros beyond the ends."""
    if isinstance(x, Tensor):
        return torch.nn.functional.avg_pool1d(x, size, 1, size // 2)
    sums = np.zeros((*x.shape[:2], x.shape[2] + size))
    sums[..., size // 2 + 1 : -(size // 2)] = x
    sums = sums.cumsum(2)
    return (sums[..., size:] - sums[..., :-size]) / size
