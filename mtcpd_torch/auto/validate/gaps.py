"""The estimate and its error where there is no pilot."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.auto.filters.filtered import Filtered
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.noise_floor import taper

_PARTS = 8
"""The decay is measured between the last two of this many parts of the delay window."""

_CEILING = 1.2
"""A faded estimate's error is at most this multiple of the channel's power."""


def wrapped(x: Filtered, observation: Observation, doubt: Tensor) -> Tensor:
    """The power `[B, S]` that probably belongs to another copy of the delay window.

    It is the estimate's power weighted by the `doubt[B, D]` about each folded delay, and a tail
    that follows from the decay at the window's end.
    """
    grid = observation.grid
    first = x.channel.detach()[:, :, 0].flatten(2, 3)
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


def faded(x: Filtered, observation: Observation) -> Filtered:
    """Fade the estimate out where its error nears the channel's power, as far from any pilot.

    The posterior variance takes the delay profile as known. The denser the fit, the less is known
    of it, and the faster the error grows away from the pilots.
    """
    powers = observation.kept(x.fitted) / (observation.entries * observation.grid.streams)
    powers = powers.view(-1, 1, 1, 1)
    least = x.error.amin((2, 3), keepdim=True)
    excess = ((x.error - least) / (powers + least).clamp_min(1e-30) - 1).clamp_min(0)
    usual = (x.error * observation.grid.pilot_shares[:, None, None]).sum(3, keepdim=True)
    density = (x.freedom / observation.entries).clamp_max(1).view(-1, 1, 1, 1)
    growth = (x.error / usual.clamp_min(1e-30)).clamp_min(1) ** (density.sqrt() / 2)
    x = x._replace(error=(x.error * growth).minimum(_CEILING * (powers + least)))
    if not excess.any():
        return x
    return x._replace(channel=x.channel / (1 + excess).square()[:, :, :, None, None])
