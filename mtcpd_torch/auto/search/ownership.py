"""Whose a path is, where streams share their pilots.

A late path of one stream looks exactly like an early one of the next. So each term gets a
probability for each stream and each alias of its delay. It follows from the density of that
stream's paths over delay, power and direction: of those found in its window, and of those known
from before.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.numerics.algebra import constant

_ALIASES = (-1.0, 0.0, 1.0, 2.0)
"""In periods of the pilots, counted from a stream's own window."""

_DELAY_SCALING = 2.3
"""The paths' mean delay over the RMS delay spread, as for UMa in 3GPP TR 38.901."""

_SPREADS = ((1.0, 0.9), (2.5, 0.1))
"""The true delay spread as a multiple of the one that is found, and the chance of that."""

_POWER = (-3.0, 2.0)
"""The mean and the deviation of the logarithm of a first arrival's share of the power."""

_FIRST = 0.1
"""The first arrival has at least this share of the strongest."""

_ANYWHERE = 0.05
"""The chance of a path in any direction, and of one that is unlike all known ones."""

_SURE = 0.9
"""A term leaves its window's stream if that is wrong with this probability."""


def _gaussian(x: Tensor, deviation: Tensor | float) -> Tensor:
    return (-0.5 * (x / deviation) ** 2).exp() / (math.sqrt(2 * math.pi) * deviation)


def _around(x: Tensor) -> Tensor:
    """A difference on a circle of length 1."""
    return (x + 0.5) % 1 - 0.5


def _by_direction(directions: Tensor, weights: Tensor, beams: Tensor) -> Tensor:
    """The density `[B, R, S]` at `directions[B, R, 2]`, of those with the `weights[B, R, S]`."""
    shares = (weights / weights.sum(1, keepdim=True).clamp_min(1e-30))[..., None]
    angles = 2 * math.pi * directions[:, :, None]
    middle = torch.atan2((shares * angles.sin()).sum(1), (shares * angles.cos()).sum(1))
    offsets = _around(directions[:, :, None] - middle[:, None] / (2 * math.pi))
    deviation = ((shares * offsets.square()).sum(1, keepdim=True) + (beams / 4) ** 2).sqrt()
    return _gaussian(offsets, deviation).prod(3) + _ANYWHERE


def _by_delay(delays: Tensor, own: Tensor, logs: Tensor, resolution: Tensor) -> Tensor:
    """The density `[B, R, S, J]` at the `delays[B, R, S, J]` and log shares `logs[B, R, S, 1]`.

    The streams have the energies `own[B, R, S, J]` there.
    """
    strong = own >= _FIRST * own.amax((1, 3), keepdim=True)
    lags = delays - delays.masked_fill(~strong, math.inf).amin((1, 3), keepdim=True)
    shares = own / own.sum((1, 3), keepdim=True).clamp_min(1e-30)
    mean = (shares * lags).sum((1, 3), keepdim=True)
    found = ((shares * (lags - mean).square()).sum((1, 3), keepdim=True) + resolution**2).sqrt()
    density = torch.zeros_like(lags)
    for multiple, chance in _SPREADS:
        scale = _DELAY_SCALING * multiple * found
        # A path is as unlikely one delay spread ahead of the first as one mean delay behind it.
        late = torch.where(lags < 0, -lags / found, lags / scale)
        expected = _POWER[0] - (_DELAY_SCALING - 1) * late
        density += chance * (-late).exp() / scale * _gaussian(logs - expected, _POWER[1])
    return density


def _by_memory(
    known: Tensor,
    directions: Tensor,
    delays: Tensor,
    logs: Tensor,
    beams: Tensor,
    resolution: Tensor,
) -> Tensor:
    """The density `[B, R, S, J]` of the paths `known[B, S, Q, 4]`; see `GivenNoise.paths`."""
    known = known[:, None]
    present = known[..., 3] > 0
    alike = _gaussian(_around(directions[:, :, None, None] - known[..., :2]), beams / 2).prod(4)
    alike = alike * _gaussian(logs - known[..., 3].clamp_min(1e-30).log(), _POWER[1]) * present
    near = _gaussian(delays[..., None] - known[:, :, :, None, :, 2], resolution[..., None] / 2)
    return (near * alike[:, :, :, None]).sum(4) / present.sum(3, keepdim=True).clamp_min(1)


def owners(places: Tensor, energy: Tensor, observation: Observation) -> tuple[Tensor, Tensor]:
    """The `places[B, R, C]` at their likeliest aliases, and the chances `[B, R, S]` of the streams.

    A term belongs to the stream with the highest chance, which is that of that very alias.
    """
    grid, device = observation.grid, places.device
    period, energy = 1 / grid.kind.stride, energy.double()
    aliases = constant(_ALIASES, places.dtype, device)
    start = observation.start[:, None, None]
    inside = (places[..., 2, None] - grid.window_starts - start) % period
    delays = (start + inside)[..., None] + aliases * period
    in_window = (inside == inside.amin(2, keepdim=True))[..., None] & (aliases == 0)
    # A term may slide a little way out of its window.
    nearest = torch.nn.functional.one_hot(
        grid.stream_of(places[..., 2], observation.start), grid.streams
    )
    early = (inside > period - 0.25 / grid.folds) & (nearest > 0)
    in_window = torch.where(
        early.any(2)[..., None, None], early[..., None] & (aliases < 0), in_window
    )

    widths = tuple(1 / math.sqrt(12 * spread + 1) for spread in grid.spreads)
    beams, directions = constant(widths, places.dtype, device), places[..., :2]
    resolution = grid.each(lambda pattern: [[[1 / pattern.span]]], places.dtype)
    own, chances = energy[..., None, None] * in_window, in_window.double()
    for _ in range(1 if observation.known is None else 3):
        totals = own.sum((1, 3), keepdim=True).clamp_min(1e-30)
        logs = (energy[..., None, None] / totals).clamp_min(1e-30).log()
        density = _by_delay(delays, own, logs, resolution)
        density = density * _by_direction(directions, own.sum(3).sqrt(), beams)[..., None]
        if observation.known is not None:
            remembered = (observation.known[..., 3] > 0).any(2)[:, None, :, None]
            memory = _by_memory(observation.known, directions, delays, logs, beams, resolution)
            density = torch.where(remembered, memory + _ANYWHERE * density, density)
        density = density + 1e-200 * in_window
        chances = density / density.sum((2, 3), keepdim=True)
        own = energy[..., None, None] * chances

    sure = _SURE if observation.known is None else 0.5
    stays = (chances * in_window).sum((2, 3), keepdim=True) > 1 - sure
    best = torch.where(stays, in_window.double(), chances).flatten(2).argmax(2, keepdim=True)
    places = places.clone()
    places[..., 2] = (delays + grid.window_starts[:, None]).flatten(2).gather(2, best)[..., 0]
    chosen = chances.flatten(2).gather(2, best)
    others = chances.sum(3).minimum(0.999 * chosen)
    return places, others.scatter(2, best // len(_ALIASES), chosen).to(observation.level)
