"""The data itself as a candidate, with a local interpolation between the pilots.

Each pilot is held out in turn and interpolated from its neighbours, which measures the error of
such an interpolation. A fit that lies much further from it is the one that is wrong.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto.contender import Contender, Proposal
from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.rendered import Rendered
from mtcpd_torch.numerics.algebra import phasors, power
from mtcpd_torch.numerics.chance import masked_level, noise_quantile
from mtcpd_torch.numerics.held_out import held_out
from mtcpd_torch.numerics.interpolation import from_neighbours
from mtcpd_torch.numerics.rows import grouped, marked, send

_ORDERS = (2, 4)
"""The neighbours of a straight line and of a cubic. Each subcarrier takes the better one."""

_OUTLYING, _FEW_TONES, _COHERENT = 10.0, 16, 0.7
"""A residual above the first times its median is the hardware's, if it lies on at most so many
pilots, with this share of its energy along the channel."""


def _interpolation(
    y: Tensor, left: Tensor, delay: Tensor, bands: Tensor, grid: Grid, order: int
) -> tuple[Tensor, Tensor]:
    """`y[B, T, K, rows]` from the neighbours of each subcarrier, and the error `[B, T, K]` of that.

    The polynomial runs through the data with the mean `delay[B]` taken out. `left` is the power of
    the fit's residual. The error is infinite where the neighbours are of other `bands[K]`.
    """
    each = zip(*(from_neighbours(pattern.mask, order) for pattern in grid.patterns), strict=True)
    near, *reals = (send(np.stack(x), y.device) for x in each)
    weights, remainder = (x.to(left) for x in reals)
    lags = torch.arange(y.shape[2], device=y.device)[:, None] - near
    weights = weights * phasors(-2 * math.pi * delay.view(-1, 1, 1, 1) * lags, y.dtype)
    terms = [y.gather(2, near[..., [i]].expand_as(y)) * weights[..., [i]] for i in range(order)]
    result = sum(terms[1:], terms[0])
    misses = held_out(y, result, y.shape[3], 0 * left).error
    least = remainder.masked_fill(~grid.mask, math.inf).amin(2, keepdim=True)
    # The pilots with the closest neighbours show the usual error, unless they are rare.
    closest = grid.mask & (remainder == least)
    closest = torch.where(closest.sum(2, keepdim=True) < 2 * _ORDERS[1], grid.mask, closest)
    usual = masked_level(misses, closest, y.shape[3])[..., None]

    def around(x: Tensor) -> Tensor:
        x = x.expand_as(misses)
        return x.gather(2, near.flatten(2).expand(*x.shape[:2], -1)).unflatten(2, (-1, order))

    # The error grows with the gaps, and a neighbour's noise passes on by its weight.
    nearby, middle = around(misses), slice(order // 2 - 1, order // 2 + 1)
    bent = nearby[..., middle].sum(3) * remainder / around(remainder)[..., middle].sum(3)
    # In a jammed band, a pilot that its neighbours happen to predict is noisy all the same.
    noise = around(around(around(misses).amax(3)).amax(3).minimum(left)).maximum(nearby)
    errors = bent.maximum((noise * power(weights)).sum(3)).maximum(usual)
    return result, errors.masked_fill((bands[near] != bands[:, None]).any(3), math.inf)


def _hardware(y: Tensor, h: Tensor, left: Tensor, usual: Tensor) -> Tensor:
    """The pilots `[B, T, K]` where a factor, such as a step or a null, parts the data from the fit.

    Their residual is an outlier, no stronger than the channel, and mostly along `h[B, T, K, rows]`.
    That of the others is not, as it would be under a transmitter's distortion.
    """
    rows, test = y.shape[3], held_out(y, h, y.shape[3], 0 * left)
    along = power(test.confirmed - 1) * test.size / rows * (rows > 1)
    outliers = left > _OUTLYING * usual
    mild = outliers & (left * rows < 4 * test.size.mean(2, keepdim=True))
    own, others = (
        ((along - _COHERENT * left) * z).sum((1, 2), True) for z in (mild, ~outliers & (left > 0))
    )
    steps = mild & (own > 0) & (others < 0) & (mild.sum(2, keepdim=True) <= _FEW_TONES)
    beside = torch.nn.functional.max_pool1d(steps.to(left), 5, 1, 2) > 0  # the fit bends there
    return beside & ~outliers | steps


def _local(x: Rendered, y: Tensor, bands: Tensor, grid: Grid) -> tuple[Tensor, Tensor, Tensor]:
    """For `x` at the snapshots of `y`: the candidate, its error, and that which it shows of `x`.

    Where its own error explains their distance, it is `x` itself.
    """
    y, h = (z.flatten(2, 3).mT for z in (y, x.channel[:, 0]))
    left = power((y - h).detach()).mean(3) * grid.mask
    usual, noise = masked_level(left, grid.mask, math.inf)[..., None], x.noise_var[:, None, None]
    kept = _hardware(y, h, left, usual) & grid.mask
    channel, errors = y.where(kept[..., None], h), usual.maximum(noise).where(kept, math.inf)
    delay = (h[:, :, :-1] * h[:, :, 1:].conj()).detach().sum((1, 2, 3)).angle() / (2 * math.pi)
    for order in () if grid.complete else _ORDERS:
        between, missed = _interpolation(y, left, delay, bands, grid, order)
        better = ~grid.mask & (missed < errors)
        channel, errors = between.where(better[..., None], channel), missed.where(better, errors)
    distance, chance = power((channel - h).detach()).mean(3), noise_quantile(y.shape[3], 0.99)
    shown, useful = distance - errors * torch.where(kept, 1, 2 * chance), distance > errors
    channel, errors = channel.where(useful[..., None], h), errors.where(useful, x.error[:, 0])
    return channel.mT.reshape(x.channel.shape), errors[:, None], shown[:, None]


def interpolated(contender: Contender) -> Iterator[Proposal]:
    """Where the fit is strained, for the wanted times that have a snapshot."""
    x, measurement, layout = contender.rendered, contender.measurement, contender.layout
    if not measurement.is_direct or not (x.excess.shape[1] or not measurement.masks.all()):
        return
    seen = np.flatnonzero(layout.seen).tolist()
    enough = send(measurement.masks.sum(2).min(1) >= 2 * _ORDERS[1], measurement.device)
    if not seen or not (rows := marked(x.strained & enough)[0]):
        return
    breaks = sorted(k for nuisance in contender.nuisances for k in getattr(nuisance, "breaks", ()))
    bands = send(np.searchsorted(breaks, np.arange(x.error.shape[3]), "right"), measurement.device)
    own = measurement.select(rows).snapshots([layout.nearest[a] for a in seen])
    for _, some in grouped(own.kinds(), own.device):
        rival, data = contender.select(rows.among(some)), some.take(own)
        _, grid = data.on_grid(data.layout)
        new = _local(rival.rendered.moved(lambda z: z[:, :, seen]), data.y, bands, grid)
        rival.known, shown = rival.rendered.moved(torch.clone), 0 * rival.rendered.error
        rival.known.channel[:, :, seen], rival.known.error[:, :, seen], shown[:, :, seen] = new
        yield Proposal(rows.among(some), rival, shown=shown)
