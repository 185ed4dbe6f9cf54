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
from torch.nn.functional import normalize, one_hot

from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.numerics.algebra import constant
from mtcpd_torch.srs.densities import ANYWHERE, around, by_delay, by_direction, by_memory

_ALIASES = (-1.0, 0.0, 1.0, 2.0)
"""In periods of the pilots, counted from a stream's own window."""

_IN_WINDOW = 5e-3
"""The density, per period, of a path in its window that is unlike the model for every stream."""

_ITSELF = 1e-3
"""The weight of a path as evidence for itself, which counts where it is a stream's only one."""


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
    nearest = one_hot(grid.stream_of(places[..., 2], observation.start), grid.streams)
    early = ((inside > period - 0.25 / grid.folds) & (nearest > 0))[..., None]
    in_window = torch.where(early.any(2, keepdim=True), early & (aliases < 0), in_window)

    widths = tuple(1 / math.sqrt(12 * spread + 1) for spread in grid.array.spreads)
    beams, directions = constant(widths, places.dtype, device), places[..., :2]
    resolution = grid.each(lambda pattern: [[[1 / pattern.span]]], places.dtype)
    # A path is judged by the others. Terms within half a bin of it are parts of itself.
    apart = around(places[..., 2, None] - places[:, None, :, 2]).abs() > resolution[..., 0] / 2
    chances, blind = in_window.double(), observation.known is None
    for _ in range(1 if blind else 3):
        homes = delays.gather(3, chances.argmax(3, keepdim=True))[:, None, ..., 0]
        others = (apart + _ITSELF)[..., None] * (energy[..., None] * chances.sum(3))[:, None]
        logs = (energy[..., None] / others.sum(2).clamp_min(1e-30)).clamp_min(1e-30).log()
        logs = logs[..., None]
        density = by_delay(delays, homes, others, logs, resolution, blind)
        density = density * by_direction(directions, others, beams)[..., None]
        if observation.known is not None:
            remembered = (observation.known[..., 3] > 0).any(2)[:, None, :, None]
            each = directions[:, :, None].expand(-1, -1, grid.streams, -1)
            own = torch.cat([each, delays[..., :1]], 3)
            memory = by_memory(observation.known, own, logs, (beams, resolution), period)
            alias = normalize(density + 1e-200 * (aliases == 0), 1, 3, 1e-300)
            density = (memory[..., None] * alias + ANYWHERE * density).where(remembered, density)
        density = density + (_IN_WINDOW / period if blind else 1e-200) * in_window
        chances = density / density.sum((2, 3), keepdim=True)

    # From one sounding alone, moving a term out of its window gains next to nothing.
    best = (in_window.double() if blind else chances).flatten(2).argmax(2, True)
    places = places.clone()
    places[..., 2] = (delays + grid.window_starts[:, None]).flatten(2).gather(2, best)[..., 0]
    chosen = chances.flatten(2).gather(2, best)
    others = chances.sum(3).minimum(0.999 * chosen)
    return places, others.scatter(2, best // len(_ALIASES), chosen).to(observation.level)
