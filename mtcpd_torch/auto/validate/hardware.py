"""Pilots that no path explains, and that are channel all the same: a step, an uneven tone, a null.

The fit gives them little weight, as it does noise. The estimate keeps the data there.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from mtcpd_torch.auto.filters.filtered import Filtered
from mtcpd_torch.auto.observe.observe import Observed
from mtcpd_torch.auto.observe.outliers import SMOOTH, roughness
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.chance import masked_level
from mtcpd_torch.numerics.interpolation import linear_fill
from mtcpd_torch.numerics.small import Numbers, bookkeeping

_LOOSE = 0.4
"""A fit that takes this share of the entries predicts worse than the data."""

_OUTLYING = 10.0
"""A residual of this many times its median then counts as an outlier."""

_COHERENT = 0.7
"""A residual with this share of its energy along the channel may be the hardware's."""

_FEW_TONES = 16
"""It must lie on at most so many subcarriers."""

_APART = 4.0
"""A fault this many times the signal's power is garbage, and data this far under it is a null."""

_FEWEST_PILOTS = 4
"""Fewer do not show whether the data is smooth."""


def _misfits(y: Tensor, fitted: Tensor, outliers: Tensor, loose: Tensor, pilots: Tensor) -> Tensor:
    """The pilots `[B, T, P]` of `y[B, T, rows, P]` to keep."""
    signal = power(fitted).sum(2)
    left = power(y - fitted).sum(2)
    rows = y.shape[2]
    outliers = outliers | loose & (
        left > _OUTLYING * masked_level(left, pilots, math.inf)[..., None]
    )
    usual = (signal * pilots).sum(2, keepdim=True) / pilots.sum(2, keepdim=True)
    mild = outliers & pilots & (left < _APART * usual)
    if rows == 1:  # one row is always coherent, so the larger faults must decide
        coherent = mild.sum((1, 2)) > _COHERENT * outliers.sum((1, 2))
    else:
        across = left - power((fitted.conj() * (y - fitted)).sum(2)) / signal.clamp_min(1e-30)
        # The fit may be bent there, so the neighbours judge too, unless an interferer is stronger.
        by_neighbours = across.minimum(roughness(y, turned=True) / (1 - 1 / rows))
        across = torch.where(power(y).sum(2) < _APART / 2 * usual, by_neighbours, across)
        coherent = (across * mild).sum((1, 2)) < (1 - _COHERENT) * (left * mild).sum((1, 2))
    steps = mild & coherent[:, None, None] & (mild.sum(2, keepdim=True) <= _FEW_TONES)
    steps = torch.nn.functional.max_pool1d(steps.to(left), 5, 1, 2) > 0  # the fit bends beside them
    nulls = outliers & (_APART * power(y).sum(2) < signal)
    # Outliers that continue each other are a channel that fills only a part of the band.
    rough = roughness(y)
    smooth = (outliers & (rough < SMOOTH * left)).sum((1, 2), keepdim=True)
    narrow = (
        outliers
        & (rough < left / 2)
        & (smooth > _COHERENT * outliers.sum((1, 2), keepdim=True).clamp_min(3))
    )
    return ((steps & (mild | ~outliers)) | (mild & loose) | nulls | narrow) & (y != 0).any(2)


@bookkeeping
def _may_misfit(
    _: Any, freedom: Numbers, entries: Numbers, count: Numbers, outlying: Numbers
) -> tuple[Numbers]:
    return (((freedom > _LOOSE * entries) | outlying) & (count >= _FEWEST_PILOTS),)


def may_misfit(x: Filtered, observed: Observed) -> Tensor:
    """The samples `[B]` that `keep_misfits` might change."""
    observation, noise = observed.observation, observed.noise
    outlying = noise is not None and noise.outliers.any((1, 2))
    return _may_misfit(x.freedom, observation.entries, observation.grid.count, outlying)[0]


def keep_misfits(x: Filtered, observed: Observed, noise_var: Tensor) -> Filtered:
    """`x` with the data itself on such pilots."""
    observation, grid = observed.observation, observed.observation.grid
    loose = (x.freedom > _LOOSE * observation.entries)[:, None, None]
    outliers = torch.zeros_like(loose) if observed.noise is None else observed.noise.outliers
    where = _misfits(
        observation.y.detach().flatten(2, 3),
        x.fitted.detach().flatten(2, 3),
        outliers,
        loose,
        grid.pilots,
    )
    nearest, exact = grid.nearest
    mask = (grid.spread_out(where.byte()).bool()[:, nearest] & exact[:, None])[:, None]
    channel = torch.where(
        mask[:, :, :, None, None], grid.spread_out(observation.y)[:, None, nearest], x.channel
    )
    if not grid.complete:  # the subcarriers between the pilots follow
        pilots = grid.mask.expand(-1, grid.snapshots, -1)[:, None, nearest, None, None]
        channel = x.channel + linear_fill(channel - x.channel, pilots)

    # On one row it may as well have been a spike, and a null may be a lost subcarrier.
    change, own = (power(z.detach()).mean((3, 4)) for z in (channel - x.channel, channel))
    doubtful = (change > (_APART - 1) * own) | (observation.rows == grid.snapshots)
    error = noise_var.view(-1, 1, 1, 1) + doubtful * change / 2
    return x._replace(channel=channel, error=torch.where(mask, error, x.error))
