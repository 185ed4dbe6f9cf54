"""The energy that a term needs to count as a path, in noise variances.

The base threshold follows from a false-alarm rate. Paths cluster in angle and in delay, so a peak
among those already found is more likely real than one of the same height elsewhere: its threshold
is lower by the logarithm of a density estimate.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.numerics.chance import detection_threshold
from mtcpd_torch.observation.grid import Grid
from mtcpd_torch.observation.model import Observation
from mtcpd_torch.pursuit import constants as tuned


class Terms(NamedTuple):
    """Plane waves, strongest first. An empty place has no energy."""

    places: Tensor  # [B, R, 3], float64: cycles per element along X and Y, and the delay
    energy: Tensor  # [B, R], weighted by the noise

    def select(self, rows: Tensor) -> Terms:
        """Some of the samples, without the places that are empty in all of them."""
        places, energy = self.places[rows], self.energy[rows]
        rank = max(int(energy.count_nonzero(1).max()), 1)
        return Terms(places[:, :rank], energy[:, :rank])

    def take(self, order: Tensor) -> Terms:
        """The terms `order[B, n]` of each sample."""
        places = self.places.gather(1, order[..., None].expand(-1, -1, 3))
        return Terms(places, self.energy.gather(1, order))


def base_threshold(observation: Observation) -> float:
    """The threshold of a term that is near no other."""
    grid = observation.grid
    searched = (len(grid.shifts) / grid.folds) ** 2
    spreads = (*grid.spreads[:2], grid.spreads[2] * searched)
    return detection_threshold(observation.ports, spreads, tuned.FALSE_ALARMS)


@lru_cache(maxsize=32)
def _bumps(grid: Grid, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """Four von Mises bumps lie around each path: along X, along Y, and two in delay.

    Returns their radians per unit of place `[3, 4]`, their widths `[4]` in radians, and how those
    grow `[4]` with the delay spread. A delay's circle is its window.
    """
    x, y, k = ((12 * spread + 1) ** -0.5 if spread else math.inf for spread in grid.spreads)
    k *= grid.folds
    widths = [tuned.ANGLE_BINS * x, tuned.ANGLE_BINS * y, tuned.DELAY_BINS * k, 4 * k]
    rates = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, grid.folds, grid.folds]]
    table = 2 * math.pi * grid.times.new_tensor([*rates, widths, [0, 0, 0, tuned.DELAY_SPREADS]])
    return table[:3], table[3].to(dtype), table[4].to(dtype)


class Detector:
    """The thresholds of a batch, given its terms so far and the noise `level[B]`."""

    def __init__(
        self, terms: Terms, level: Tensor, observation: Observation, use_prior: bool
    ) -> None:
        self.terms, self.level, self.observation = terms, level, observation
        self.base = base_threshold(observation)
        self.strength = terms.energy / level[:, None]
        # Noise gives a term one unit per gain. Energies count from those of two gains.
        self.offset = max(observation.ports - 2, 0)
        # With many gains, the chance of a peak falls more slowly than exp(-energy).
        self.slope = self.base / (self.base - self.offset)
        self._informed = use_prior and terms.energy.shape[1] > 0
        if not self._informed:
            return
        trusted = tuned.TRUSTED * (self.base - self.offset)
        self._trust = (self.strength - self.offset).div_(trusted).clamp_(0, 1).square_()
        self._rates, widths, growth = _bumps(observation.grid, level.dtype)
        self._centres = (terms.places @ self._rates).to(level).mT[:, :, None]  # [B, 4, 1, R]
        self._sharpness = widths.addcmul(growth, self._delay_spread()).pow_(-2)[..., None]
        self._means = torch.special.i0e(self._sharpness)

    def _delay_spread(self) -> Tensor:
        """The terms' RMS delay spread `[B, 1]`, in window widths."""
        shares = self._trust / self._trust.sum(1, keepdim=True).clamp_min_(1e-6)
        delays = self.terms.places[..., 2] - self.observation.start[:, None]
        delays = delays.to(shares).mul_(self.observation.grid.folds).remainder_(1)
        delays -= (shares * delays).sum(1, keepdim=True)
        return torch.linalg.vector_norm(delays.mul_(shares.sqrt_()), dim=1, keepdim=True)

    def _density(self, at: Tensor, bumps: slice, weights: Tensor) -> Tensor:
        """The weighted sum `[B, 2, n]` of two of the bumps, each of mean 1, at angles `at`."""
        exponents = (at[..., None] - self._centres[:, bumps]).cos_().sub_(1)
        heights = exponents.mul_(self._sharpness[:, bumps, None]).clamp_min_(-30).exp_()
        return heights.mul_(weights[:, None]).sum(3).div_(self._means[:, bumps])

    def direction_relief(self, directions: Tensor, counted: Tensor | None = None) -> Tensor:
        """What `directions[..., n, 2]` take off the threshold, as `[B, n]`.

        `counted[n, R]` says which terms count for each of them.
        """
        if not self._informed:
            return self.level.new_zeros(()).expand(len(self.level), directions.shape[-2])
        weights = self._trust[:, None] if counted is None else self._trust[:, None] * counted
        density = self._density(2 * math.pi * directions.mT.to(weights), slice(2), weights)
        count = weights.sum(2).add_(tuned.UNIFORM)
        return density.add_(tuned.UNIFORM).div_(count[:, None]).log_().sum(1).mul_(self.slope)

    def delay_relief(self, delays: Tensor, counted: Tensor | None = None) -> Tensor:
        """The same for `delays[B, n]`."""
        grid = self.observation.grid
        if not self._informed or grid.spreads[2] == 0:
            return self.level.new_zeros(()).expand_as(delays)
        weights = self._trust[:, None] if counted is None else self._trust[:, None] * counted
        at = (2 * math.pi * grid.folds * delays[:, None]).to(weights)
        density, count = self._density(at, slice(2, 4), weights).mean(1), weights.sum(2)
        relief = density.add_(tuned.UNIFORM).div_(count + tuned.UNIFORM).log_()
        return relief.add_(count.log1p_(), alpha=tuned.RICHNESS).mul_(self.slope)

    def threshold(self, relief: Tensor) -> Tensor:
        """The thresholds `[B, n]` of terms, from the sum of both reliefs."""
        ports = self.observation.ports
        return (self.base - relief).clamp_min_(ports + math.sqrt(2 * max(ports, 2)))

    def own_thresholds(self) -> Tensor:
        """Each term's threshold `[B, R]`, judging by the other terms."""
        places = self.terms.places
        others = ~torch.eye(places.shape[1], dtype=torch.bool, device=places.device)
        relief = self.direction_relief(places[..., :2], others)
        return self.threshold(relief + self.delay_relief(places[..., 2], others))
