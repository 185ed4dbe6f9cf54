"""`error_var`: from the filters' variance to the error of a fit. docs/method.md has the equation.

Later steps may raise that error through this module. Only a mixture lowers it.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto.filters.filtered import Filtered
from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.auto.model.responses import response_of
from mtcpd_torch.auto.observe.observe import Observed
from mtcpd_torch.auto.rendered import Rendered
from mtcpd_torch.numerics.algebra import full, per_sample, power, summed_power
from mtcpd_torch.numerics.chance import masked_level
from mtcpd_torch.numerics.interpolation import linear_fill
from mtcpd_torch.numerics.noise_floor import taper

DENSE = 0.2
"""A fit is dense if it takes this share of the entries."""

_UNDETECTED = 8.0
"""A channel with this energy, in noise variances, may be missed as a whole. That is unlikely once
the fit has ten times as much."""

_MOST_LOST = 4.0
"""The most that the directions lost to interference raise the variance of the paths."""

_UNUSUAL = 4.0
"""A rise between two pilots counts above this multiple of the median."""

_CEILING = 1.2
"""A faded estimate's error is at most this multiple of the channel's power."""

_DISAGREE = 2.0
"""A fit that is taken at its word may have this multiple of the error that it claims."""


def of_paths(x: Filtered, observation: Observation) -> Filtered:
    """`x` with its variance raised by the geometric mean of the noise over the array's directions.

    Paths hide in the noisy directions, and those near them are placed wrongly.
    """
    if observation.pooled is None or observation.chains is not None:
        return x
    logarithm = torch.linalg.slogdet(observation.pooled).logabsdet / observation.grid.antennas
    return x._replace(variance=x.variance * per_sample((-logarithm).exp().clamp(1, _MOST_LOST), 4))


def _aliased(x: Filtered, observation: Observation, doubt: Tensor) -> Tensor:
    """The power `[B, S]` that probably belongs to another copy of the delay window.

    It is the estimate's power weighted by the `doubt[B, D]` about each folded delay, and a tail
    that follows from the decay over the last two eighths of the window.
    """
    grid = observation.grid
    first = x.channel.detach()[:, :, 0].flatten(2, 3)
    turn = grid.turns(-observation.start) * taper(grid.subcarriers, first)
    size = 8 * grid.folds * math.ceil(grid.bins / (8 * grid.folds))
    profile = power(torch.fft.ifft(first * turn[:, None, None], size, norm="forward")).sum(2)
    profile = profile / profile.sum(2, keepdim=True).clamp_min(1e-30)
    parts = profile.unflatten(2, (grid.folds, 8, -1))[:, :, 0].sum(3)
    before, last = parts[..., -2], parts[..., -1]
    decay = (last / before.clamp_min(1e-30)).clamp_max(1)
    tail = last.minimum(before).minimum(parts[..., -4:-2].sum(2))  # a lone late cluster is none
    delays = observation.start[:, None] + grid.delays(size)
    chances = doubt.gather(1, (delays * grid.bins).round().long() % doubt.shape[1])
    return (tail * decay + (profile * chances[:, None]).sum(2)) * power(first).mean((2, 3))


def _hidden(x: Filtered, observation: Observation) -> Tensor:
    """The power `[B]` in the beams that a combiner hardly sees, if they are like the others."""
    norms = observation.norms(response_of(observation.grid).beams()).amax(1)
    share = (norms <= observation.least_norm[:, None]).to(observation.level).mean(1)
    return share / (1 - share).clamp_min(0.1) * power(x.channel.detach()).flatten(1).mean(1)


def _faded(x: Filtered, error: Tensor, observation: Observation) -> tuple[Tensor, Tensor]:
    """The channel and its `error`, faded out where that nears the channel's power.

    The variance takes the delay profile as known. The denser the fit, the less is known of it, and
    the faster the error grows away from the pilots.
    """
    grid, least = observation.grid, error.amin((2, 3), keepdim=True)
    powers = per_sample(observation.kept(x.fitted) / (observation.entries * grid.streams), 4)
    excess = ((error - least) / (powers + least).clamp_min(1e-30) - 1).clamp_min(0)
    usual = (error * grid.pilot_shares[:, None, None]).sum(3, keepdim=True)
    density = per_sample((x.freedom / observation.entries).clamp_max(1), 4)
    error = error * (error / usual.clamp_min(1e-30)).clamp_min(1) ** (density.sqrt() / 2)
    channel = x.channel / (1 + excess).square()[:, :, :, None, None] if excess.any() else x.channel
    return channel, error.minimum(_CEILING * (powers + least))


def _gap_widths(pattern: Pattern) -> Any:
    """Those `[K]` of the gap between two pilots that each subcarrier lies in, or 0."""
    mask = pattern.mask.any(0)
    return np.pad(np.diff(pattern.columns), 1)[mask.cumsum()] * ~mask


def _jumps(channel: Tensor, grid: Grid) -> Tensor:
    """The error `[B, S, 1, K]` if an unusually steep rise between two pilots is a jump."""
    h, mask = channel.detach()[:, :, channel.shape[2] // 2].flatten(2, 3), grid.mask.any(1)
    delay = (h[..., 1:] * h[..., :-1].conj()).sum((2, 3)).angle().double() / (2 * math.pi)
    slopes = power(linear_fill(h * grid.turns(delay)[:, :, None], mask[:, None, None]).diff())
    slopes = torch.nn.functional.pad(slopes.mean(2), (1, 0))
    limit = _UNUSUAL * (1 + _UNUSUAL / h.shape[2]) * masked_level(slopes, mask[:, None], math.inf)
    widths = grid.each(_gap_widths)[:, None]
    return ((slopes - limit[..., None]).clamp_min(0) * widths.square() / 2)[:, :, None]


def is_strained(x: Filtered, observed: Observed) -> Tensor:
    """Whether `[B]` the model may fail locally: it has outliers, or is dense between gaps."""
    observation, noise = observed.observation, observed.noise
    strained = full((len(x.freedom),), False, torch.bool, x.freedom.device)
    if not observation.grid.complete:
        strained = x.freedom > DENSE * observation.entries
    return strained if noise is None else strained | noise.outliers.any((1, 2))


def whole(x: Filtered, observed: Observed, noise_var: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The channel, its error `[B, S, A, K]`, and the misfit `[B]` beyond that of the noise."""
    observation, grid = observed.observation, observed.observation.grid
    surplus = (x.misfit.sum((1, 2)) / noise_var - observation.noise_energy(2)).clamp_min(0)
    missed = _UNDETECTED / (1 + (x.shares.sum(1) / (10 * _UNDETECTED * noise_var)) ** 2)
    error = x.variance * per_sample(1 + (x.freedom / observation.entries).clamp(0, 1) / 3, 4)
    error = error + per_sample((surplus + missed) * noise_var / observation.entries, 4)
    if observed.doubt is not None:
        unseen = (~grid.mask.any(1) | (grid.streams > 1))[:, None, None]
        error = error + 2 * _aliased(x, observation, observed.doubt)[:, :, None, None] * unseen
    if observation.chains is not None:
        error = error + per_sample(_hidden(x, observation), 4)
    if grid.complete and grid.layout.at is None:
        return x.channel, error, surplus
    channel, error = _faded(x, error, observation)
    if not grid.complete and (strained := is_strained(x, observed)).any():
        error = error + _jumps(channel, grid) * per_sample(strained, 4)
    return channel, error, surplus


def distance(x: Rendered | Filtered, other: Rendered | Filtered) -> Tensor:
    """The squared one `[B, S, A, K]` per entry."""
    return summed_power(x.channel - other.channel, 3, 4) / x.channel.shape[3:5].numel()


def of_data(x: Rendered, channel: Tensor, noise_var: Tensor, between: Tensor) -> Rendered:
    """`x` with the interpolated data as its `channel`. That has the noise, and more `between`."""
    error, profile = per_sample(noise_var, 4) + between, torch.ones_like(x.profile)
    return replace(x, channel=channel, error=error, profile=profile)


def added(x: Rendered, variance: Tensor) -> Rendered:
    """`x` with a further, independent error."""
    return replace(x, error=x.error + variance)


def at_least(x: Rendered, bound: Tensor) -> Rendered:
    """`x` with the error that a test has shown, where it claims less."""
    return replace(x, error=x.error.maximum(bound))


def weakened(x: Rendered, share: Tensor) -> Rendered:
    """`x` if its channel has only the correlation `share[B, S, A, K]` with the wanted one."""
    lost = (1 - share.square()) * power(x.channel.detach()).mean((3, 4))
    return replace(x, channel=x.channel * share[:, :, :, None, None], error=x.error + lost)


def implied(x: Rendered, believed: Rendered) -> Rendered:
    """`x` with the error that its distance from a `believed` fit implies."""
    shown = distance(x, believed) - _DISAGREE * believed.error
    means = [z.mean((1, 2, 3), keepdim=True) for z in (shown, x.error)]
    # A claim that is too low on the whole is so even where the fits agree.
    return at_least(x, shown.maximum(x.error * means[0] / means[1].clamp_min(1e-30)))


def of_mixture(first: Tensor, second: Tensor, distance: Tensor, share: Tensor) -> Tensor:
    """See `mixing`. Both errors are only claims, so half of what it should save is credited."""
    error = torch.lerp(first, second, share) - share * (1 - share) * distance / 2
    return error.maximum(first.minimum(second) / 2)
