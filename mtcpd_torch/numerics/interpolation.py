"""Straight lines between known points."""

from __future__ import annotations

import torch
from torch import Tensor


def linear_weights(known: Tensor, wanted: Tensor) -> Tensor:
    """The weights `[A, T]` that interpolate from the rising `known[T]`, and hold its ends."""
    at = wanted.clamp(known[0], known[-1])
    after = torch.searchsorted(known, at)
    before = (after - 1).clamp_min(0)
    share = ((at - known[before]) / (known[after] - known[before]).clamp_min(1e-300))[:, None]
    weights = known.new_zeros(len(wanted), len(known))
    return weights.scatter_add_(1, before[:, None], 1 - share).scatter_add_(
        1, after[:, None], share
    )
