"""The energy that a term needs to count as a path, in noise variances.

The base threshold follows from a false-alarm rate. Paths cluster in angle and in delay, so a peak
among those already found is more likely real than one of the same height elsewhere. Its threshold
is lower by the logarithm of a density estimate, which is called its relief here.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.kernels.pursuit import Rules
from mtcpd_torch.numerics.chance import detection_threshold

_FALSE_ALARMS = 0.5
"""Peaks per sample at which pure noise clears the base threshold. Shrinkage then damps them."""

_WIDTHS = (0.35, 0.35, 1.0, 4.0)
"""How far a path reaches in the density, in DFT bins: along X and Y, and twice in delay."""


class Terms(NamedTuple):
    """Plane waves, strongest first. An empty place has no energy."""

    places: Tensor  # [B, R, 3], float64: cycles per element along X and Y, and the delay
    energy: Tensor  # [B, R], weighted by the noise

    def take(self, order: Tensor) -> Terms:
        """The terms `order[B, n]` of each sample."""
        places = self.places.gather(1, order[..., None].expand(-1, -1, 3))
        return Terms(places, self.energy.gather(1, order))

    def first(self, count: int) -> Terms:
        return Terms(self.places[:, :count], self.energy[:, :count])


def base_threshold(grid: Grid, ports: int, pattern: Pattern) -> float:
    """The threshold of a term that is near no other."""
    searched = pattern.spread * (grid.streams / grid.folds) ** 2
    return detection_threshold(ports, (*grid.panel.spreads, searched), _FALSE_ALARMS)


def bump_widths(grid: Grid, pattern: Pattern) -> list[float]:
    """Four von Mises bumps lie around each path, with these widths in radians.

    A delay's circle is its window.
    """
    spreads, turns = (*grid.panel.spreads, *[pattern.spread] * 2), (1, 1, grid.folds, grid.folds)
    return [
        2 * math.pi * width * turn / math.sqrt(12 * spread + 1) if spread else math.inf
        for width, turn, spread in zip(_WIDTHS, turns, spreads, strict=True)
    ]


class Detector:
    """The thresholds of a batch, given its terms so far and the noise `level[B]`."""

    def __init__(self, terms: Terms, level: Tensor, observation: Observation, rules: Rules) -> None:
        self.terms, self.level, self.observation, self.rules = terms, level, observation, rules
        grid, ports = observation.grid, observation.ports
        self.base = grid.each(lambda pattern: [base_threshold(grid, ports, pattern)])  # [b, 1]
        self.strength = terms.energy / level[:, None]
        # Noise gives a term one unit per gain. Energies count from those of two gains.
        self.offset = max(ports - 2, 0)
        self.margin = self.base - self.offset
        # With many gains, the chance of a peak falls more slowly than exp(-energy).
        self.slope = self.base / self.margin
        self._informed = rules.prior and terms.energy.shape[1] > 0
        if not self._informed:
            return
        trust = (self.strength - self.offset).div_(rules.trusted * self.margin)
        self._trust = trust.clamp_(0, 1).square_()
        self._angles = (2 * math.pi * terms.places[..., :2].mT).to(level)[:, :, None]
        self._delays = self._in_window(terms.places[..., 2])
        widths = grid.each(lambda pattern: bump_widths(grid, pattern))
        widths = widths.expand(len(level), -1).clone()
        widths[:, 3].add_(self._delay_spread(), alpha=rules.delay_spreads)
        self._sharpness = widths.pow_(-2)[..., None]
        self._means = torch.special.i0e(self._sharpness)

    def _in_window(self, delays: Tensor) -> Tensor:
        """`delays[B, n]` as angles from 0 to 2 pi, from the start of their window."""
        turns = (delays - self.observation.start[:, None]).mul_(self.observation.grid.folds)
        return turns.remainder_(1).to(self.level).mul_(2 * math.pi)

    def _delay_spread(self) -> Tensor:
        """The terms' RMS delay spread `[B]`, as an angle."""
        shares = self._trust / self._trust.sum(1, keepdim=True).clamp_min_(1e-6)
        offsets = self._delays - (shares * self._delays).sum(1, keepdim=True)
        return torch.linalg.vector_norm(offsets.mul_(shares.sqrt_()), dim=1)

    def _density(self, distances: Tensor, bumps: slice, weights: Tensor) -> Tensor:
        """The weighted sum `[B, 2, n]` of two of the bumps, each of mean 1, over the R terms."""
        exponents = distances.cos_().sub_(1) * self._sharpness[:, bumps, None]
        heights = exponents.clamp_min_(-30).exp_().mul_(weights[:, None])
        return heights.sum(3).div_(self._means[:, bumps])

    def direction_relief(self, directions: Tensor, counted: Tensor | None = None) -> Tensor:
        """What `directions[..., n, 2]` take off the threshold, as `[B, n]`.

        `counted[n, R]` says which terms count for each of them.
        """
        if not self._informed:
            return self.level.new_zeros(()).expand(len(self.level), directions.shape[-2])
        weights = self._trust[:, None] if counted is None else self._trust[:, None] * counted
        at = (2 * math.pi * directions.mT).to(weights)[..., None]
        density, uniform = self._density(at - self._angles, slice(2), weights), self.rules.uniform
        count = weights.sum(2).add_(uniform)
        return density.add_(uniform).div_(count[:, None]).log_().sum(1).mul_(self.slope)

    def delay_relief(self, delays: Tensor, counted: Tensor | None = None) -> Tensor:
        """The same for `delays[B, n]`."""
        if not self._informed or not self.observation.grid.kind.resolves:
            return self.level.new_zeros(()).expand_as(delays)
        weights = self._trust[:, None] if counted is None else self._trust[:, None] * counted
        distances = self._in_window(delays)[:, None, :, None] - self._delays[:, None, None]
        density, count = self._density(distances, slice(2, 4), weights).mean(1), weights.sum(2)
        relief = density.add_(self.rules.uniform).div_(count + self.rules.uniform).log_()
        return relief.add_(count.log1p_(), alpha=self.rules.richness).mul_(self.slope)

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
