"""What the caller knows of the noise and the delays."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Told:
    """What the caller knows. A stands for the antennas of all polarisations.

    Attributes:
        level: `[B]`, the thermal noise.
        shape: `[B, A, A]`, its covariance over `level`, if that is not the identity.
        complete: whether that covariance includes all interference.
        start: where the delay window starts.
        suspect: whether a glance is known not to be enough.
    """

    level: Tensor | None = None
    shape: Tensor | None = None
    complete: bool = False
    start: float | None = None
    suspect: bool = False

    def select(self, rows: Tensor | slice) -> Told:
        """Some of the samples."""
        level, shape = (None if x is None else x[rows] for x in (self.level, self.shape))
        return replace(self, level=level, shape=shape)
