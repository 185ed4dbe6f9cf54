"""The estimate and its error where there is no pilot."""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.filters.filtered import Filtered
from mtcpd_torch.auto.model.layout import Layout
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.interpolation import linear_fill, linear_weights
from mtcpd_torch.numerics.noise_floor import taper
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.rows import send

_PARTS = 8
"""The decay is measured between the last two of this many parts of the delay window."""

_HORIZON = 16
"""A prediction fades out from this many steps beyond the data on, or from twice its duration. The
grid of Doppler centres would repeat it after three times as many."""

_CEILING = 1.2
"""A faded estimate's error is at most this multiple of the channel's power."""


def interpolated(x: Filtered, observation: Observation, noise_var: Tensor) -> Filtered:
    """The data itself, with straight lines between the pilots and between the snapshots."""
    grid, y = observation.grid, observation.y
    filled = (
        grid.spread_out(y)
        if grid.complete
        else linear_fill(grid.spread_out(y), grid.mask[:, :, None, None])
    )
    weights = linear_weights(grid.times, grid.wanted).to(y.dtype)
    channel = matmul(weights, filled.flatten(2)).view_as(x.channel)
    # Off the pilots, its distance from the model's estimate is all that is known of its error.
    nearest, exact = grid.nearest
    seen = (grid.mask.expand(-1, grid.snapshots, -1)[:, nearest] & exact[:, None])[:, None]
    apart = power((channel - x.channel).detach()).mean((3, 4)) + x.error
    apart = apart.minimum(2 * (observation.kept(y) / observation.entries).view(-1, 1, 1, 1))
    error = noise_var.view(-1, 1, 1, 1) + apart * ~seen
    return x._replace(channel=channel, error=error, profile=torch.ones_like(x.profile))


def least_norm(x: Filtered, observation: Observation, noise_var: Tensor) -> Filtered:
    """`interpolated` behind a combiner. What the chains do not see is as strong as what they do."""
    unseen = observation.rows / observation.measured_rows - 1
    powers = observation.kept(observation.y) / (observation.rows * observation.grid.count)
    return interpolated(x, observation, noise_var + unseen * powers)


def wrapped(x: Filtered, observation: Observation, doubt: Tensor) -> Tensor:
    """The power `[B, S]` that probably belongs to another copy of the delay window.

    It is the estimate's power weighted by the `doubt[B, D]` about each folded delay, and a tail
    that follows from the decay at the window's end.
    """
    grid, first = observation.grid, x.channel.detach()[:, :, 0].flatten(2, 3)
    turn = grid.turns(-observation.start) * taper(grid.subcarriers, first)
    size = _PARTS * grid.folds * math.ceil(grid.bins / (_PARTS * grid.folds))
    profile = power(torch.fft.ifft(first * turn[:, None, None], size, norm="forward")).sum(2)
    profile = profile / profile.sum(2, keepdim=True).clamp_min(1e-30)
    parts = profile.unflatten(2, (grid.folds, _PARTS, -1))[:, :, 0].sum(3)
    before, last = parts[..., -2], parts[..., -1]
    decay = (last / before.clamp_min(1e-30)).clamp_max(1)
    tail = last.minimum(before).minimum(parts[..., -4:-2].sum(2))  # a lone late cluster is none
    delays = observation.start[:, None] + grid.delays(size)
    chances = doubt.gather(1, (delays * grid.bins).round().long() % doubt.shape[1])
    return (tail * decay + (profile * chances[:, None]).sum(2)) * power(first).mean((2, 3))


def weakened(channel: Tensor, error: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """`channel[B, S, A, N, M, K]` and its `error[B, S, A, K]` if only this `share` of it holds.

    The share is the correlation of the estimated channel with the wanted one.
    """
    powers = power(channel.detach()).mean((3, 4))
    return channel * share[:, :, :, None, None], error + (1 - share.square()) * powers


def within_horizon(layout: Layout) -> NDArray[np.float64]:
    """The share `[A]` of a prediction that is kept at each wanted time. Times are in steps."""
    distances = layout.distances / max(_HORIZON, 2 * layout.times[-1])
    return np.exp(-((distances - 1).clip(0, 9) ** 2))


def faded(x: Filtered, observation: Observation) -> Filtered:
    """Fade the estimate out where its error nears the channel's power, as far from any pilot."""
    powers = observation.kept(x.fitted) / (observation.entries * observation.grid.streams)
    powers, grid = powers.view(-1, 1, 1, 1), observation.grid
    if grid.snapshots > 1 and (kept := within_horizon(grid.layout)).min() < 1:
        share = send(kept, grid.device).to(powers).view(1, 1, -1, 1)
        error = share.square() * x.error + (1 - share.square()) * powers
        x = x._replace(channel=x.channel * share[:, :, :, None, None], error=error)
    least = x.error.amin((2, 3), keepdim=True)
    excess = ((x.error - least) / (powers + least).clamp_min(1e-30) - 1).clamp_min(0)
    x = x._replace(error=x.error.minimum(_CEILING * (powers + least)))
    if not excess.any():
        return x
    return x._replace(channel=x.channel / (1 + excess).square()[:, :, :, None, None])
