"""The energy that a term needs to count as a path, in noise variances.

The base threshold follows from a false-alarm rate. Paths cluster in angle and in delay, so a peak
among those already found is more likely real than one of the same height elsewhere: its threshold
is lower by the logarithm of a density estimate.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.numerics.chance import detection_threshold
from mtcpd_torch.observation.model import Observation
from mtcpd_torch.pursuit import constants as tuned


class Terms(NamedTuple):
    """Plane waves, strongest first. An empty place has no energy."""

    places: Tensor  # [B, R, 3], float64: cycles per element along X and Y, and the delay
    energy: Tensor  # [B, R], weighted by the noise

    def select(self, rows: Tensor) -> Terms:
        """Some of the samples, without the places that are empty in all of them."""
        return Terms(self.places[rows], self.energy[rows]).in_order()

    def in_order(self) -> Terms:
        """Strongest first, with at least one place and no other that is empty in every sample."""
        energy, order = self.energy.sort(dim=1, descending=True, stable=True)
        rank = max(int((energy > 0).sum(1).max()), 1)
        places = self.places.gather(1, order[:, :rank, None].expand(-1, -1, 3))
        return Terms(places, energy[:, :rank])


def base_threshold(observation: Observation) -> float:
    """The threshold of a term that is near no other."""
    grid = observation.grid
    searched = (len(grid.shifts) / grid.folds) ** 2
    spreads = (*grid.spreads[:2], grid.spreads[2] * searched)
    return detection_threshold(observation.ports, spreads, tuned.FALSE_ALARMS)


def _bump(cosine: Tensor, width: Tensor) -> Tensor:
    """A von Mises density of mean 1, given the cosine of the distance, and a width in cycles."""
    sharpness = (2 * math.pi * width) ** -2
    return (sharpness * (cosine - 1)).clamp_min_(-30).exp_().div_(torch.special.i0e(sharpness))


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
        trusted = tuned.TRUSTED * (self.base - self.offset)
        self._trust = ((self.strength - self.offset) / trusted).clamp(0, 1).square() * use_prior
        # With many gains, the chance of a peak falls more slowly than exp(-energy).
        self.slope = self.base / (self.base - self.offset)

    def relief(self, at: Tensor, mode: int, counted: Tensor | float = 1.0) -> Tensor:
        """What the frequencies `at[B, n]` along one mode take off the threshold.

        `counted[n, R]` says which terms count for each of them.
        """
        grid, found = self.observation.grid, self.terms.places[..., mode]
        weights = self._trust[:, None] * counted
        if grid.spreads[mode] == 0:
            return weights.new_zeros(at.shape)
        folds = grid.folds if mode == 2 else 1  # a density over the window
        distance = at.to(weights)[..., None] - found.to(weights)[:, None]
        cosine = distance.mul_(2 * math.pi * folds).cos_()
        one_bin = weights.new_full((), folds * (12 * grid.spreads[mode] + 1) ** -0.5)
        if mode < 2:
            bumps = _bump(cosine, tuned.ANGLE_BINS * one_bin)
        else:
            wide = _bump(cosine, tuned.DELAY_SPREADS * self._delay_spread() + 4 * one_bin)
            bumps = wide.lerp_(_bump(cosine, tuned.DELAY_BINS * one_bin), 0.5)
        count = weights.sum(-1)
        relief = ((tuned.UNIFORM + bumps.mul_(weights).sum(-1)) / (tuned.UNIFORM + count)).log()
        return self.slope * (relief + tuned.RICHNESS * count.log1p() if mode == 2 else relief)

    def _delay_spread(self) -> Tensor:
        """The terms' RMS delay spread `[B, 1, 1]`, in window widths."""
        shares = self._trust / self._trust.sum(1, keepdim=True).clamp_min(1e-6)
        delays = self.terms.places[..., 2] - self.observation.start[:, None]
        delays = (delays * self.observation.grid.folds % 1).to(shares)
        deviations = delays - (shares * delays).sum(1, keepdim=True)
        return (shares * deviations.square()).sum(1).sqrt()[:, None, None]

    def threshold(self, relief: Tensor) -> Tensor:
        """The thresholds `[B, n]` of terms, from their relief summed over the modes."""
        ports = self.observation.ports
        return (self.base - relief).clamp_min(ports + math.sqrt(2 * max(ports, 2)))

    def own_thresholds(self) -> Tensor:
        """Each term's threshold `[B, R]`, judging by the other terms."""
        others = 1 - torch.eye(self.strength.shape[1], device=self.level.device).to(self.level)
        x, y, k = (self.relief(self.terms.places[..., m], m, others) for m in range(3))
        return self.threshold(x + y + k)
