"""What the caller says of the antennas, the times and the noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median_low

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.model.aperture import Aperture

Times = tuple[float, ...]

WINDOW = 16
"""A long sequence is estimated in windows of this many snapshots."""

NEAR = 0.25
"""A wanted time within this many steps of a snapshot has about that snapshot's error."""

COARSE = 8
"""So few beams are too coarse to tell paths from noise, from gain errors or from other paths."""

_MOST_STEPS = 1e9
"""A sequence lasts at most so many steps. Snapshots that are closer count as simultaneous."""


@dataclass(frozen=True)
class Layout:
    """What all samples of a call share. Delays are in units of 1 / subcarrier spacing."""

    panel: tuple[int, int]  # (X, Y), or (M, 1) with an `aperture`
    times: Times = (0.0,)  # of the T snapshots
    at: Times | None = None  # the A times wanted, or None for `times`
    shifts: tuple[int, ...] = (0,)  # stream s on shared pilots is `shifts[s] / divisions` later
    divisions: int = 1
    start: float | None = None  # of the delay window, if the caller gave it
    width: float | None = None
    aperture: Aperture | None = None  # the positions of an array that is no uniform panel

    @property
    def wanted(self) -> Times:
        return self.times if self.at is None else self.at

    def wanting(self, at: Times) -> Layout:
        """The same with the times `at` wanted."""
        return self if at == self.wanted else replace(self, at=None if at == self.times else at)

    @property
    def distances(self) -> NDArray[np.float64]:
        """The time `[A]` between each wanted time and the nearest snapshot."""
        return abs(np.subtract.outer(self.wanted, self.times)).min(1)

    @property
    def seen(self) -> NDArray[np.bool_]:
        """Whether each wanted time `[A]` has a snapshot."""
        return self.distances < 1e-9 * self.step

    @property
    def closest(self) -> NDArray[np.bool_]:
        """Whether each wanted time `[A]` is as close to a snapshot as any."""
        distances = self.distances
        return np.less_equal(distances, distances.min() + 1e-9 * self.step)

    @property
    def nearest(self) -> list[int]:
        """The snapshot that is nearest to each wanted time."""
        return abs(np.subtract.outer(self.wanted, self.times)).argmin(1).tolist()

    @property
    def step(self) -> float:
        """The usual time between two snapshots."""
        if len(self.times) == 1:
            return 1.0
        usual = median_low(later - earlier for earlier, later in pairwise(self.times))
        return max(usual, (self.times[-1] - self.times[0]) / _MOST_STEPS)

    def in_steps(self) -> Layout:
        """The same with its times counted in steps from the first."""
        step, first = self.step, self.times[0]
        if len(self.times) == 1 and self.at is not None:  # one snapshot gives time no scale
            return replace(self, times=(0.0,), at=tuple(float(t != first) for t in self.at))
        if step == 1 and first == 0:
            return self
        times, at = (tuple((t - first) / step for t in x) for x in (self.times, self.wanted))
        return replace(self, times=times, at=None if self.at is None else at)


@dataclass(frozen=True, eq=False)
class GivenNoise:
    """What the caller knows of the receiver. A counts its chains, or all its antennas.

    Streams that share their pilots may have known `paths`. Each is its first three coordinates and
    its share of the power, which is 0 for padding.
    """

    level: Tensor | None = None  # [B]: the thermal noise
    shape: Tensor | None = None  # [B, A, A]: its covariance over `level`, unless the identity
    complete: bool = False  # whether that covariance includes all interference
    combiner: Tensor | None = None  # [B, 1 or T, A, M]: from the M antennas to the chains
    paths: Tensor | None = None  # [B, S, Q, 4]
