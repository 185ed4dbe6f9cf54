"""A test of the filled-in subcarriers against a local interpolation, whose error is known.

Each pilot is held out in turn and interpolated from its neighbours, which measures the error e of
such an interpolation. If the model is a squared distance d from it, and d exceeds e, then the model
is the one that is wrong. The estimate moves to the interpolation by the share `1 - e / d`.

The estimate itself should follow from its neighbours equally well all over the band. Where it does
not, it has taken in interference or smoothed over a jump, and that counts as error.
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
from mtcpd_torch.numerics.algebra import energy, inner, phasors, power
from mtcpd_torch.numerics.chance import masked_level, noise_quantile
from mtcpd_torch.numerics.interpolation import linear_fill

_ORDERS = (2, 4)
"""The neighbours of a straight line and of a cubic. Each subcarrier takes the better one."""

FEWEST_PILOTS = 2 * _ORDERS[-1]


_FAR_BETTER = 5.0
"""A cubic counts as good if its error is so many times lower than that of a straight line."""

_UNUSUAL = 4.0
"""Roughness counts above this multiple of its median, and above more if few rows scatter it."""

_MOST_ROUGHNESS = 30.0
"""In noise variances. A rougher estimate follows the channel, as noise would be an outlier."""

_DENSE = (0.3, 0.5)
"""While the fit's share of the entries rises over this range, the interpolation is mixed in."""

_MOST_MIXED = 0.8
"""The interpolation's share in the estimate rises to this, unless its error is unusual."""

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
    lags = k[:, None] - near
    apart = near[..., None] - near[..., None, :] + np.eye(order)
    remainder = lags.prod(-1, float)
    return near, remainder[..., None] / lags / apart.prod(-1), remainder**2


def _polynomial(y: Tensor, delay: Tensor, grid: Grid, order: int) -> tuple[Tensor, ...]:
    """`y[B, T, rows, K]` from the neighbours of each subcarrier, and the `_lagrange` tables.

    The polynomial runs through the data with the mean `delay[B]` taken out.
    """
    near, weights, remainder = (
        grid.each(lambda pattern, i=i: _lagrange(pattern, order)[i], dtype)  # type: ignore[misc]
        for i, dtype in enumerate((torch.int64, None, None))
    )
    lags = torch.arange(y.shape[3], device=y.device)[:, None] - near
    weights = weights * phasors(-2 * math.pi * delay.view(-1, 1, 1, 1) * lags, y.dtype)
    terms = [_at(y, near[..., i]) * weights[:, :, None, :, i] for i in range(order)]
    return sum(terms[1:], terms[0]), near, weights, remainder


def _at(y: Tensor, index: Tensor) -> Tensor:
    """`y[B, T, rows, K]` at the subcarriers `index[b, G, K]`."""
    return y.gather(3, index[:, :, None].expand_as(y))


def _mean_delay(x: Filtered) -> Tensor:
    model = x.channel.detach()
    steps = (model[..., 1:] * model[..., :-1].conj()).flatten(1).sum(1)
    return steps.angle().double() / (-2 * math.pi)


def _interpolation(
    y: Tensor, left: Tensor, delay: Tensor, grid: Grid, order: int
) -> tuple[Tensor, Tensor]:
    """The `_polynomial` and its error `[B, T, K]`. `left` is the power of the model's residual."""
    result, near, weights, remainder = _polynomial(y, delay, grid, order)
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
    nearby = around(misses)
    middle = slice(order // 2 - 1, order // 2 + 1)
    bent = nearby[..., middle].sum(3) * remainder / around(remainder)[..., middle].sum(3)
    # In a jammed band, a pilot that its neighbours happen to predict is noisy all the same.
    noise = around(around(around(misses).amax(3)).amax(3).minimum(left)).maximum(nearby)
    return result, bent.maximum((noise * power(weights)).sum(3)).maximum(usual)


def _both(x: Filtered, observation: Observation) -> tuple[Tensor, Tensor, Tensor]:
    """The better interpolation `[B, T, rows, K]`, its error `[B, T, K]`, and that of the line."""
    grid, delay = observation.grid, _mean_delay(x)
    y = grid.spread_out(observation.y).flatten(2, 3)
    left = grid.spread_out(power((observation.y - x.fitted).detach()).mean((2, 3)) * grid.pilots)
    (line, line_error), (cubic, error) = (_interpolation(y, left, delay, grid, n) for n in _ORDERS)
    local = torch.where((line_error < error)[:, :, None], line, cubic)
    return torch.where(grid.mask[:, :, None], y, local), error.minimum(line_error), line_error


def with_roughness(x: Filtered, observation: Observation, outlying: Tensor) -> Filtered:
    """`x` with a larger error where it is unusually rough.

    `outlying[B]` is the noise variance of the samples that have outliers, and zero for the others.
    """
    grid, delay = observation.grid, _mean_delay(x)
    h = x.channel.detach()[:, 0, grid.nearest_wanted].flatten(2, 3)

    def excess(powers: Tensor) -> Tensor:
        usual = masked_level(powers, grid.mask, math.inf)[..., None]
        return (powers - _UNUSUAL * (1 + _UNUSUAL / h.shape[2]) * usual).clamp_min(0)

    # A pilot that a cubic through its neighbours misses may hold interference, unless the miss is
    # a mere factor on the channel.
    cubic, _, weights, _ = _polynomial(h, delay, grid, _ORDERS[1])
    missed = h - cubic
    along = power(inner(h, missed, dim=2)) / power(h).sum(2).clamp_min(1e-30)
    across = (power(missed).sum(2) - along) / max(h.shape[2] - 1, 1)
    misses = excess(across.clamp_min(0) / (1 + energy(weights))) * grid.mask
    error = misses.minimum(_MOST_ROUGHNESS * outlying.view(-1, 1, 1))
    if not grid.complete:
        # A steep rise between two pilots may be a jump, anywhere between them.
        before, after = grid.each(lambda p: _lagrange(p, 2)[0], torch.int64).unbind(3)
        k = torch.arange(h.shape[3], device=h.device)
        turned = h * phasors(2 * math.pi * delay.view(-1, 1, 1, 1) * k, h.dtype)
        rises = power(_at(turned, after) - _at(turned, before)).mean(2)
        squares = (after - before) ** 2
        between = (before < k) & (k < after) & ~grid.mask
        error = linear_fill(error, grid.mask) + excess(rises / squares) * squares * between / 2
    return x._replace(error=x.error + error[:, None, grid.nearest[0]])


def without_denoising(x: Filtered, observation: Observation) -> tuple[Filtered, Tensor]:
    """The data on the pilots and the tested `x` between them, and whether `[B]` that is reliable.

    It is if a cubic predicts the pilots far better than a line, as the noise is then weak for
    certain, whatever the model says of it.
    """
    nearest, exact = observation.grid.nearest
    local, error, line_error = _both(x, observation)
    mask = observation.grid.mask.expand_as(error)
    cubic, line = ((own * mask).sum((1, 2)) for own in (error, line_error))
    good = exact.all() & (_FAR_BETTER * cubic < line)
    model = x.channel[:, 0].flatten(2, 3)
    channel = torch.where(mask[:, nearest, None], local[:, nearest], model).view_as(x.channel)
    # Between the pilots, the error stays under the channel's power.
    powers = (observation.kept(observation.y) / observation.entries).view(-1, 1, 1)
    error = (error * powers / (powers + error * ~mask).clamp_min(1e-30))[:, None, nearest]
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
    behind = (1 - chance / ratios.clamp_min(1e-30)).clamp_min(0)
    own = x.error[:, 0]
    # A dense fit passes on as much noise as the interpolation, and follows coloured noise less.
    density = (x.freedom / observation.entries).view(-1, 1, 1)
    mixed = _MOST_MIXED * ((density - _DENSE[0]) / (_DENSE[1] - _DENSE[0])).clamp(0, 1)
    limit = _UNUSUAL * own.maximum(observation.level.view(-1, 1, 1))
    mixed = mixed / (1 + (error / limit).square())
    channel = model + (behind.maximum(mixed) * gaps)[:, :, None] * (local - model)
    error = own + behind.maximum(mixed.square()) * gaps * (error - own)
    return x._replace(channel=channel.view_as(x.channel), error=error[:, None])
