"""What one fit tells the next."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from mtcpd_torch.auto.search.thresholds import Terms

_DEPTH = 0.01
"""A later fit starts from the paths down to this share of the strongest."""


class Prior(NamedTuple):
    """Paths, strongest first. None of it depends on the data's scale."""

    places: Tensor  # [B, R, `Grid.coordinates`], float64
    strength: Tensor  # [B, R]: their energy in noise variances, and zero for padding

    def strongest(self) -> Prior:
        """Without the paths that may only have made up for a wrong model."""
        return self._replace(
            strength=self.strength * (self.strength > _DEPTH * self.strength[:, :1])
        )

    def terms(self, level: Tensor) -> Terms:
        """Where a search in noise of `level[B]` starts."""
        return Terms(self.places, self.strength.to(level) * level[:, None])
