"""Whether each stream is there at all, and when its first path arrives."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.prior import Prior
from mtcpd_torch.auto.search.thresholds import base_thresholds
from mtcpd_torch.numerics.chance import FALSE_ALARMS
from mtcpd_torch.numerics.small import Numbers, bookkeeping

FIRST = 0.02
"""The first arrival has at least this share of the energy of the strongest."""


@bookkeeping
def _arrivals(xp: Any, strength: Numbers, delays: Numbers, limit: Numbers) -> tuple[Numbers, ...]:
    """For paths `[B, R, S]`, the strongest first. Delays are on a circle, and count from that."""
    top, strongest = strength[:, :1], delays[:, :1]
    plain = strength >= xp.minimum(xp.maximum(FIRST * top, limit), top)
    ahead = xp.amin(((delays - strongest + 0.25) % 1 - 0.25) * plain, 1)
    return (top > limit)[:, 0], ((strongest - strongest.round())[:, 0] + ahead) * (top[:, 0] > 0)


def arrivals(prior: Prior, observation: Observation) -> tuple[Tensor, ...]:
    """Whether `[B, S]` a path is too strong for noise, and the delay `[B, S]` of the first."""
    grid, strength, delays = observation.grid, prior.strength[..., None], prior.places[..., 2:3]
    if grid.streams > 1:
        own = prior.chances == prior.chances.amax(2, keepdim=True)
        strength, order = (strength * own).sort(1, descending=True)
        delays = (delays - grid.window_starts).gather(1, order)
    # The base threshold is for all streams together, and this one for each.
    limit = base_thresholds(grid, observation.ports, FALSE_ALARMS * grid.streams)
    return _arrivals(strength, delays, limit[:, None, None])
