"""Where the estimate bends too sharply for its pilots, as at the edges of a receiver's filter.

Under any delay profile, a subcarrier follows from its neighbours equally well all over the band.
Where it follows far worse, the channel is locally wide in delay. Some of it then lies outside the
delay window, where the pilots cannot place it.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.auto.filters.filtered import Filtered
from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.linear import inverse_root
from mtcpd_torch.numerics.precision import matmul

_ORDER = 3
"""The neighbours on one side that predict a subcarrier. They are one pilot period apart."""

_RIDGE = 1e-5

_UNUSUAL = 4.0
"""An innovation counts above this multiple of its median."""

_TAIL = 3
"""If few antennas make it scatter, the multiple is the median over the lower quartile, to this
power."""

_OUTSIDE = 0.5
"""The share of an unusual innovation that is taken to lie outside the window."""


def can_bend(grid: Grid) -> bool:
    """Whether the pilots are periodic, and the band is long enough to show what is usual."""
    return grid.folds > 1 and grid.subcarriers >= 4 * _ORDER * grid.folds


def _innovations(h: Tensor, step: int) -> Tensor:
    """The power `[B, K]` that linear prediction leaves of `h[B, rows, K]`, from the better side.

    If runs v of neighbours have the covariance R, entry i has the innovation
    `(R^-1 v)_i / R^-1_ii`.
    """
    reach = _ORDER * step
    runs = h.unfold(2, h.shape[2] - reach, step).transpose(1, 2).flatten(2)
    covariance = matmul(runs, runs.mH)
    root = inverse_root(covariance, _RIDGE * covariance.diagonal(dim1=1, dim2=2).real + 1e-30)
    inverse = matmul(root.mH, root)
    predictors = (inverse / inverse.diagonal(dim1=1, dim2=2)[..., None])[:, ::_ORDER]
    first, last = power(matmul(predictors, runs)).unflatten(2, (h.shape[1], -1)).mean(2).unbind(1)
    pad = torch.nn.functional.pad
    return pad(first, (0, reach), value=math.inf).minimum(pad(last, (reach, 0), value=math.inf))


def with_bends(x: Filtered, grid: Grid) -> Filtered:
    """`x` with a larger error where it bends, on the subcarriers that no pilot shows directly."""
    h = x.channel.detach()[:, :, x.channel.shape[2] // 2].flatten(2, 3).flatten(0, 1)
    innovations = _innovations(h, grid.folds)
    ordered, size = innovations.sort(1).values, grid.subcarriers
    quartile = ordered[:, size // 4, None]
    usual = ordered[:, size // 2, None]
    limit = usual * ((usual / quartile.clamp_min(1e-30)) ** _TAIL).clamp(_UNUSUAL, 1e3)
    excess = (innovations - limit).clamp_min(0).view(len(x.error), -1, 1, size)
    return x._replace(error=x.error + _OUTSIDE * excess * unseen(grid))


def unseen(grid: Grid) -> Tensor:
    """Bool `[b, 1, 1, K]`: the subcarriers that have no pilot, or one that streams share."""
    return (~grid.mask.any(1) | (grid.streams > 1))[:, None, None]
