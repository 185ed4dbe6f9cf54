"""A test of the filled-in subcarriers against a local interpolation, whose error is known.

Each pilot is held out in turn and interpolated from its neighbours, which measures the error e of
such an interpolation. If the model is a squared distance d from it, and d exceeds e, then the model
is the one that is wrong. The estimate moves to the interpolation by the share `1 - e / d`.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.filters.filtered import Filtered
from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.numerics.algebra import phasors, power
from mtcpd_torch.numerics.chance import masked_level, noise_quantile

_ORDERS = (2, 4)
"""The neighbours of a straight line and of a cubic. Each subcarrier takes the better one."""

FEWEST_PILOTS = 2 * _ORDERS[-1]

_FAR_BETTER = 5.0

_SURE = 0.99
"""The probability with which a distance on one subcarrier must exceed chance."""


@lru_cache(maxsize=128)
def _lagrange(pattern: Pattern, order: int) -> tuple[NDArray[Any], ...]:
    """The nearest other pilots `[G, K, order]` of each subcarrier, and their weights.

    Also the size `[G, K]` of the remainder of the polynomial through them, squared.
    """
    k, each = np.arange(pattern.mask.shape[1]), []
    for mask in pattern.mask:
        columns = np.flatnonzero(mask)
        place = columns.searchsorted(k)
        first = (place - order // 2).clip(0, len(columns) - order - mask)
        index = first[:, None] + np.arange(order)
        each.append(columns[index + (mask[:, None] & (index >= place[:, None]))])
    near = np.stack(each)
    lags, apart = k[:, None] - near, near[..., None] - near[..., None, :] + np.eye(order)
    remainder = lags.prod(-1, float)
    return near, remainder[..., None] / lags / apart.prod(-1), remainder**2


def _interpolation(y: Tensor, delay: Tensor, grid: Grid, order: int) -> tuple[Tensor, Tensor]:
    """`y[B, T, rows, K]` from the neighbours of each subcarrier, and its error `[B, T, K]`.

    The polynomial runs through the data with the mean `delay[B]` taken out.
    """
    near, weights, remainder = (
        grid.each(lambda pattern, i=i: _lagrange(pattern, order)[i], dtype)  # type: ignore[misc]
        for i, dtype in enumerate((torch.int64, None, None))
    )
    lags = torch.arange(y.shape[3], device=y.device)[:, None] - near
    weights = weights * phasors(-2 * math.pi * delay.view(-1, 1, 1, 1) * lags, y.dtype)
    result = sum(
        y.gather(3, near[:, :, None, :, i].expand_as(y)) * weights[:, :, None, :, i]
        for i in range(order)
    )
    assert isinstance(result, Tensor)
    misses = power((y - result).detach()).mean(2)
    least = remainder.masked_fill(~grid.mask, math.inf).amin(2, keepdim=True)
    # The pilots with the closest neighbours show the usual error, unless they are rare.
    closest = grid.mask & (remainder == least)
    closest = torch.where(closest.sum(2, keepdim=True) < FEWEST_PILOTS, grid.mask, closest)
    usual = masked_level(misses, closest, y.shape[2])[..., None]

    def around(x: Tensor) -> Tensor:
        x = x.expand_as(misses)
        return x.gather(2, near.flatten(2).expand(*x.shape[:2], -1)).unflatten(2, (-1, order))

    # The error grows with the gaps, and a neighbour's noise passes on by its weight.
    nearby, middle = around(misses), slice(order // 2 - 1, order // 2 + 1)
    bent = nearby[..., middle].sum(3) * remainder / around(remainder)[..., middle].sum(3)
    return result, bent.maximum((nearby * power(weights)).sum(3)).maximum(usual)


def _both(x: Filtered, observation: Observation) -> tuple[Tensor, Tensor, Tensor]:
    """The better interpolation `[B, T, rows, K]`, its error `[B, T, K]`, and that of the line."""
    grid, model = observation.grid, x.channel.detach()
    y = grid.spread_out(observation.y).flatten(2, 3)
    steps = (model[..., 1:] * model[..., :-1].conj()).flatten(1).sum(1)
    delay = steps.angle().double() / (-2 * math.pi)
    (line, line_error), (cubic, error) = (_interpolation(y, delay, grid, n) for n in _ORDERS)
    local = torch.where((line_error < error)[:, :, None], line, cubic)
    return torch.where(grid.mask[:, :, None], y, local), error.minimum(line_error), line_error


def in_place_of_model(x: Filtered, observation: Observation) -> tuple[Filtered, Tensor]:
    """The data with its local interpolation, and whether `[B]` that is far better than lines.

    If so, the noise is weak for certain, and a model that failed is no loss.
    """
    nearest, exact = observation.grid.nearest
    local, error, line_error = _both(x, observation)
    totals = [(own * observation.grid.mask).sum((1, 2)) for own in (error, line_error)]
    good = exact.all() & (_FAR_BETTER * totals[0] < totals[1])
    powers = (observation.kept(observation.y) / observation.entries).view(-1, 1, 1)
    share = powers / (powers + error * ~observation.grid.mask).clamp_min(1e-30)
    channel = (local * share[:, :, None])[:, nearest].view_as(x.channel)
    error = (error * share)[:, None, nearest]
    return x._replace(channel=channel, error=error, profile=torch.ones_like(x.profile)), good


def with_interpolation(x: Filtered, observation: Observation) -> Filtered:
    """`x`, moved towards a local interpolation on the subcarriers where that is plainly better."""
    grid, (nearest, exact) = observation.grid, observation.grid.nearest
    local, error = (own[:, nearest] for own in _both(x, observation)[:2])
    model, rows = x.channel[:, 0].flatten(2, 3), local.shape[2]
    gaps = ~grid.mask.expand(-1, grid.snapshots, -1)[:, nearest] & exact[:, None]
    ratios = power((local - model).detach()).mean(2) / error.clamp_min(1e-30)
    usual = masked_level(ratios, gaps, rows)[..., None].nan_to_num(posinf=0)
    # Chance matters on one subcarrier, but not if the model is behind on most of them.
    chance = torch.where(usual > 1, 1, noise_quantile(rows, _SURE))
    share = (1 - chance / ratios.clamp_min(1e-30)).clamp_min(0) * gaps
    channel = model + share[:, :, None] * (local - model)
    own = x.error[:, 0]
    return x._replace(
        channel=channel.view_as(x.channel), error=(own + share * (error - own))[:, None]
    )
