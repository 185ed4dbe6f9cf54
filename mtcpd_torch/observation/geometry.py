"""What the caller says of a sample's antennas and times, held on the host."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from statistics import median_low

import numpy as np
import torch
from numpy.typing import NDArray

from mtcpd_torch.observation.grid import Grid

Masks = NDArray[np.bool_]


@dataclass(frozen=True)
class Geometry:
    """A `Grid` without its pilots, and with times in any unit."""

    panel: tuple[int, int]
    times: tuple[float, ...] = (0.0,)
    at: tuple[float, ...] | None = None
    shifts: tuple[int, ...] = (0,)
    divisions: int = 1
    width: float | None = None

    @property
    def wanted(self) -> tuple[float, ...]:
        return self.times if self.at is None else self.at

    @property
    def step(self) -> float:
        """The usual time between two snapshots."""
        return median_low([later - earlier for earlier, later in pairwise(self.times)] or [1.0])

    def grid(self, pilots: Masks, device: torch.device) -> Grid:
        """The grid with `pilots[T, K]`. A recent one is reused, with all that follows from it."""

        def in_steps(times: tuple[float, ...]) -> tuple[float, ...]:
            step = self.step
            return tuple((time - self.times[0]) / step for time in times)

        at = None if self.at is None else in_steps(self.at)
        rows = pilots[:1] if (pilots == pilots[:1]).all() else pilots
        return _grid(
            replace(self, times=in_steps(self.times), at=at),
            tuple(row.tobytes() for row in rows),
            device,
            torch.is_inference_mode_enabled(),  # what is made there can serve no gradient
        )


@lru_cache(maxsize=16)
def _grid(geometry: Geometry, rows: tuple[bytes, ...], device: torch.device, _: bool) -> Grid:
    pilots = torch.tensor(np.stack([np.frombuffer(row, bool) for row in rows]), device=device)
    times = torch.tensor(geometry.times, dtype=torch.float64, device=device)
    at = None if geometry.at is None else times.new_tensor(geometry.at)
    return Grid(
        geometry.panel, pilots, times, at, geometry.shifts, geometry.divisions, geometry.width
    )
