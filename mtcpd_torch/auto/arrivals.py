"""Whether each stream is there at all, and when its first path arrives."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.prior import Prior
from mtcpd_torch.auto.search.thresholds import base_thresholds
from mtcpd_torch.numerics.small import Numbers, bookkeeping

FALSE_ALARMS = 1e-3
"""The chance that noise alone is detected as a channel."""

FIRST = 0.02
"""The first arrival has at least this share of the energy of the strongest."""


@bookkeeping
def _arrivals(
    xp: Any, strength: Numbers, chances: Numbers, delays: Numbers, limit: Numbers, shifts: Numbers
) -> tuple[Numbers, Numbers]:
    own = strength[..., None] * (chances == xp.amax(chances, 2)[..., None])
    top = xp.amax(own, 1)[:, None]
    plain = (own >= FIRST * top) & ((own > limit) | (own == top))
    delays = delays[..., None] - shifts
    # Delays are on a circle, and count from the strongest, which lies near its window.
    strongest = xp.amax(xp.where(own == top, delays, -math.inf), 1)[:, None]
    ahead = xp.amin(((delays - strongest + 0.25) % 1 - 0.25) * plain, 1)
    detected = top[:, 0] > limit[:, 0]
    return detected, ((strongest[:, 0] + 0.5) % 1 - 0.5 + ahead) * (top[:, 0] > 0)


def arrivals(prior: Prior, observation: Observation) -> tuple[Tensor, ...]:
    """Whether `[B, S]` a path is too strong for noise, and the delay `[B, S]` of the first."""
    grid = observation.grid
    # The base threshold is for all streams together, and this one for each.
    limit = base_thresholds(grid, observation.ports, FALSE_ALARMS * grid.streams)[:, None, None]
    return _arrivals(prior.strength, prior.chances, prior.places[..., 2], limit, grid.window_starts)
