"""How likely a path is to be a user's, given that user's other paths or its earlier ones.

Delays are in units of 1 / subcarrier spacing. R counts the paths, S the users and J the aliases.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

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

_FIRST = 0.1
"""The first arrival has at least this share of the strongest."""

ANYWHERE = 0.01
"""The chance of a path in any direction, and of one that is unlike all known ones."""


def _gaussian(x: Tensor, deviation: Tensor | float) -> Tensor:
    return (-0.5 * (x / deviation) ** 2).exp() / (math.sqrt(2 * math.pi) * deviation)


def around(x: Tensor) -> Tensor:
    """A difference on a circle of length 1."""
    return (x + 0.5) % 1 - 0.5


def by_direction(directions: Tensor, others: Tensor, beams: Tensor) -> Tensor:
    """The density `[B, R, S]` at `directions[B, R, 2]`, given the `others[B, R, R, S]`."""
    shares = normalize(others.sqrt(), 1, 2, 1e-150)[..., None]
    angles = 2 * math.pi * directions[:, None, :, None]
    middle = torch.atan2((shares * angles.sin()).sum(2), (shares * angles.cos()).sum(2))
    offsets = around((angles - middle[:, :, None]) / (2 * math.pi))
    deviation = ((shares * offsets.square()).sum(2) + (beams / 4) ** 2).sqrt()
    own = around(directions[:, :, None] - middle / (2 * math.pi))
    return _gaussian(own, deviation).prod(3) + ANYWHERE


def by_delay(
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


def by_memory(
    known: Tensor, places: Tensor, logs: Tensor, widths: tuple[Tensor, Tensor], period: float
) -> Tensor:
    """The density `[B, R, S]` of the paths `known[B, S, Q, 4]`; see `GivenNoise.paths`.

    `places[B, R, S, 3]` count from each stream's window. A known delay may be any of its aliases.
    """
    known, (beams, bin_) = known[:, None], widths
    present, offsets = known[..., 3] > 0, places[..., None, :] - known[..., :3]
    alike = _gaussian(around(offsets[..., :2]), beams / 2).prod(4) * present
    alike = alike * _gaussian(logs - known[..., 3].clamp_min(1e-30).log(), _POWER[1])
    near = _gaussian(around(offsets[..., 2] / period) * period, bin_ / 2)
    return (near * alike).sum(3) / present.sum(3).clamp_min(1)
