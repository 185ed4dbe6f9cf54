"""The paths that one fit hands to the next, and the first arrival that they show."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.recipe import RULES
from mtcpd_torch.auto.search.thresholds import Terms, base_thresholds
from mtcpd_torch.numerics.chance import FALSE_ALARMS

FIRST = 0.02
"""The first arrival has at least this share of the energy of the strongest."""


class Motion(NamedTuple):
    """How the gains of some paths vary over time."""

    variance: Tensor  # [B, R, J]: of each of a path's atoms, in noise variances
    centre: Tensor  # [B, R]: its Doppler, in cycles per step
    shape: Tensor  # [B, R]: the index of its spectrum around that; see `refit`
    recent: Tensor  # [B, R, J, `WINDOW`, N]: its gains up to one step ahead, in noise deviations


class Prior(NamedTuple):
    """Paths, strongest first. None of it depends on the data's scale."""

    places: Tensor  # [B, R, coordinates], float64
    strength: Tensor  # [B, R]: their energy in noise variances, and zero for padding
    chances: Tensor  # [B, R, S]: that each is a stream's; see `owners`
    motion: Motion | None = None

    def strongest(self) -> Prior:
        """Without the paths that may only have made up for a wrong model."""
        strong = self.strength > RULES.depth * self.strength[:, :1]
        return self._replace(strength=self.strength * strong)

    def terms(self, level: Tensor) -> Terms:
        """Where a search in noise of `level[B]` starts."""
        return Terms(self.places, self.strength.to(level) * level[:, None])

    def shares(self) -> Tensor:
        """The paths `[B, R, 4]` as in `GivenNoise.paths`."""
        shares = self.strength / self.strength.sum(1, keepdim=True).clamp_min(1e-30)
        delays = (self.places[..., 2:3] + 0.25) % 1 - 0.25
        return torch.cat([self.places[..., :2], delays, shares[..., None]], 2)


def arrivals(prior: Prior, observation: Observation) -> tuple[Tensor, Tensor]:
    """Whether `[B, S]` a path is too strong for noise, and the delay `[B, S]` of the first."""
    grid, strength, delays = observation.grid, prior.strength[..., None], prior.places[..., 2:3]
    if grid.streams > 1:
        own = prior.chances == prior.chances.amax(2, keepdim=True)
        strength, order = (strength * own).sort(1, descending=True)
        delays = (delays - grid.window_starts).gather(1, order)
    # The base threshold is for all streams together, and this one for each.
    limit = base_thresholds(grid, observation.ports, FALSE_ALARMS * grid.streams)[:, None, None]
    top, strongest = strength[:, :1], delays[:, :1]
    plain = strength >= (FIRST * top).maximum(limit).minimum(top)
    ahead = (((delays - strongest + 0.25) % 1 - 0.25) * plain).amin(1)  # on the circle of delays
    first = ((strongest - strongest.round())[:, 0] + ahead) * (top[:, 0] > 0)
    return (top > limit)[:, 0], first.to(strength)
