"""What one fit tells the next."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.auto.rules import RULES
from mtcpd_torch.auto.search.thresholds import Terms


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
