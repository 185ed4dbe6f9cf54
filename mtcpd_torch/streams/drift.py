"""How fast a channel moves, from a slot's data symbols, where a single pilot symbol cannot tell.

Data on the estimated channels stays in their span. What lies outside it is noise, plus the data
on the estimate's error, and that grows with the square of the time since the pilots.
"""

from __future__ import annotations

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.numerics.linear import factorise, solve_lower

_SIGNIFICANT = 2.0
"""A growth within this many standard errors counts as none."""

_SEEN = 1 / 3
"""The share of the motion that leaves the span, on average over CDL channels with 1 to 4 layers."""


def drift(y: Tensor, channel: Tensor, lags: Tensor) -> Tensor:
    """The error `[B]` per entry and squared lag that motion adds, summed over the streams.

    `y[B, M, T, K]` holds data of unit power, `lags[T]` after the pilots that gave
    `channel[B, M, S, K]`. A frequency offset stays within the span, and does not show.
    """
    _, antennas, streams, subcarriers = channel.shape
    squares = lags.square()
    if antennas <= streams or len(squares.unique()) < 2:
        return y.new_zeros(len(y), dtype=torch.float64)
    wide = (x.detach().to(torch.complex128) for x in (y, channel))
    y, columns = (rearrange(x, "b m n k -> b k m n") for x in wide)
    lower = factorise(columns.mH @ columns, squares.new_full((), 1e-300))
    inside = solve_lower(lower, columns.mH @ y)
    count = (antennas - streams) * subcarriers
    outside = (energy(y.mT) - energy(inside.mT)).sum(1) / count

    # The least-squares slope of that power over the squared lags.
    weights = (squares - squares.mean()) / (squares - squares.mean()).square().sum()
    slope = outside @ weights
    doubt = outside.amin(1) * weights.norm() / count**0.5
    beyond_chance = slope.clamp_min(0).square() - (_SIGNIFICANT * doubt).square()
    return beyond_chance.nan_to_num(0, 0).clamp_min(0).sqrt() / _SEEN
