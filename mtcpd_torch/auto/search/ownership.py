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

_ALIASES = (-1.0, 0.0, 1.0, 2.0)
"""In periods of the pilots, counted from a stream's own window."""

_DELAY_SCALING = 2.3
"""The paths' mean delay over the RMS delay spread, as for UMa in 3GPP TR 38.901."""

# These were fitted to the errors of 120 pairs of the shipped links.
_WIDER, _LEAST_SPREAD = 1.1, 0.3
"""The true delay spread as a multiple of the one that is found, and its least value in DFT bins."""

_POWER = (-3.3, 2.7)
"""The mean and the deviation of the logarithm of a first arrival's share of the power."""

_TOO_EARLY = 4.0
"""Timing advance puts a first arrival near the delay zero. A path ahead of both gets unlikely this
much faster."""

_PREFIX, _BEYOND = 9 / 128, 3.0
"""A link is designed for paths within the normal cyclic prefix. Unless paths are known, the
logarithm of their density falls by so much with each further prefix."""

_IN_WINDOW = 5e-3
"""The density, per period, of a path in its window that is unlike the model for every stream."""

_FIRST = 0.1
"""The first arrival has at least this share of the strongest."""

_ITSELF = 1e-3
"""The weight of a path as evidence for itself, which counts where it is a stream's only one."""

_ANYWHERE = 0.01
"""The chance of a path in any direction, and of one that is unlike all known ones."""


def _gaussian(x: Tensor, deviation: Tensor | float) -> Tensor:
    return (-0.5 * (x / deviation) ** 2).exp() / (math.sqrt(2 * math.pi) * deviation)


def _around(x: Tensor) -> Tensor:
    """A difference on a circle of length 1."""
    return (x + 0.5) % 1 - 0.5


def _by_direction(directions: Tensor, others: Tensor, beams: Tensor) -> Tensor:
    """The density `[B, R, S]` at `directions[B, R, 2]`, given the `others[B, R, R, S]`."""
    shares = normalize(others.sqrt(), 1, 2, 1e-150)[..., None]
    angles = 2 * math.pi * directions[:, None, :, None]
    middle = torch.atan2((shares * angles.sin()).sum(2), (shares * angles.cos()).sum(2))
    offsets = _around((angles - middle[:, :, None]) / (2 * math.pi))
    deviation = ((shares * offsets.square()).sum(2) + (beams / 4) ** 2).sqrt()
    own = _around(directions[:, :, None] - middle / (2 * math.pi))
    return _gaussian(own, deviation).prod(3) + _ANYWHERE


def _by_delay(
    delays: Tensor, homes: Tensor, others: Tensor, logs: Tensor, bin_: Tensor, blind: bool
) -> Tensor:
    """The density `[B, R, S, J]` at the `delays[B, R, S, J]` and log shares `logs[B, R, S, 1]`.

    The `others[B, R, R, S]` lie at the delays `homes[B, 1, R, S]`.
    """
    strong = others >= _FIRST * others.amax(2, keepdim=True)
    lags = delays - torch.where(strong, homes, math.inf).amin(2)[..., None]
    shares = normalize(others, 1, 2, 1e-300)
    variance = (shares * (homes - (shares * homes).sum(2, keepdim=True)).square()).sum(2)
    found = (variance[..., None] + (_LEAST_SPREAD * bin_) ** 2).sqrt()
    scale = _DELAY_SCALING * _WIDER * found
    # A path is as unlikely one delay spread ahead of the first as one mean delay behind it.
    late = torch.where(lags < 0, -lags / found, lags / scale)
    beyond: Tensor | float = 0.0
    if blind:
        beyond = (delays.abs() - _PREFIX).clamp_min(0) / _PREFIX
    else:  # known paths may be moved to any alias
        late = late + _TOO_EARLY * (-lags.maximum(delays)).clamp_min(0) / found
    expected = _POWER[0] - (_DELAY_SCALING - 1) * late
    return (-late - _BEYOND * beyond).exp() / scale * _gaussian(logs - expected, _POWER[1])


def _by_memory(
    known: Tensor, places: Tensor, logs: Tensor, widths: tuple[Tensor, Tensor], period: float
) -> Tensor:
    """The density `[B, R, S]` of the paths `known[B, S, Q, 4]`; see `GivenNoise.paths`.

    `places[B, R, S, 3]` count from each stream's window. A known delay may be any of its aliases.
    """
    known, (beams, bin_) = known[:, None], widths
    present, offsets = known[..., 3] > 0, places[..., None, :] - known[..., :3]
    alike = _gaussian(_around(offsets[..., :2]), beams / 2).prod(4) * present
    alike = alike * _gaussian(logs - known[..., 3].clamp_min(1e-30).log(), _POWER[1])
    near = _gaussian(_around(offsets[..., 2] / period) * period, bin_ / 2)
    return (near * alike).sum(3) / present.sum(3).clamp_min(1)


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

    widths = tuple(1 / math.sqrt(12 * spread + 1) for spread in grid.spreads)
    beams, directions = constant(widths, places.dtype, device), places[..., :2]
    resolution = grid.each(lambda pattern: [[[1 / pattern.span]]], places.dtype)
    # A path is judged by the others. Terms within half a bin of it are parts of itself.
    apart = _around(places[..., 2, None] - places[:, None, :, 2]).abs() > resolution[..., 0] / 2
    chances, blind = in_window.double(), observation.known is None
    for _ in range(1 if blind else 3):
        homes = delays.gather(3, chances.argmax(3, keepdim=True))[:, None, ..., 0]
        others = (apart + _ITSELF)[..., None] * (energy[..., None] * chances.sum(3))[:, None]
        logs = (energy[..., None] / others.sum(2).clamp_min(1e-30)).clamp_min(1e-30).log()
        logs = logs[..., None]
        density = _by_delay(delays, homes, others, logs, resolution, blind)
        density = density * _by_direction(directions, others, beams)[..., None]
        if observation.known is not None:
            remembered = (observation.known[..., 3] > 0).any(2)[:, None, :, None]
            each = directions[:, :, None].expand(-1, -1, grid.streams, -1)
            own = torch.cat([each, delays[..., :1]], 3)
            memory = _by_memory(observation.known, own, logs, (beams, resolution), period)
            alias = normalize(density + 1e-200 * (aliases == 0), 1, 3, 1e-300)
            density = (memory[..., None] * alias + _ANYWHERE * density).where(remembered, density)
        density = density + (_IN_WINDOW / period if blind else 1e-200) * in_window
        chances = density / density.sum((2, 3), keepdim=True)

    # From one sounding alone, moving a term out of its window gains next to nothing.
    best = (in_window.double() if blind else chances).flatten(2).argmax(2, True)
    places = places.clone()
    places[..., 2] = (delays + grid.window_starts[:, None]).flatten(2).gather(2, best)[..., 0]
    chosen = chances.flatten(2).gather(2, best)
    others = chances.sum(3).minimum(0.999 * chosen)
    return places, others.scatter(2, best // len(_ALIASES), chosen).to(observation.level)
