"""The energy that a term needs to count as a path, in noise variances.

The base threshold follows from a false-alarm rate. Paths cluster in angle and in delay, so a peak
among those already found is more likely real than one of the same height elsewhere: its threshold
is lower by the logarithm of a density estimate.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.kernels.interface import Waves
from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.numerics.chance import detection_threshold
from mtcpd_torch.observation.grid import Grid

FALSE_ALARMS = 0.5
"""Peaks per sample at which pure noise clears the base threshold. Shrinkage then damps them."""

FREE_FALSE_ALARMS = 0.05
"""The same for free terms, each of which lets far more noise in."""

_TRUSTED = 1.5
"""A path counts in full in the density from this many base thresholds on."""

_UNIFORM = 0.5
"""The weight, in paths, of the chance that the next path is anywhere at all."""

_ANGLE_BINS, _DELAY_BINS, _DELAY_SPREADS = 0.35, 1.0, 0.5
"""How far a path reaches: in DFT bins, and with half of its weight in RMS delay spreads."""

_RICHNESS = 0.7
"""The number of paths still to be found grows as this power of the number found."""


def thresholds(grid: Grid) -> tuple[float, float]:
    """The base thresholds of a steered and of a free term."""
    spreads = (*grid.spreads[:2], grid.spreads[2] / grid.comb**2)
    return (
        detection_threshold(grid.ports, spreads, FALSE_ALARMS),
        detection_threshold(grid.rows, spreads[2:], FREE_FALSE_ALARMS),
    )


def _bump(cosine: Tensor, width: Tensor) -> Tensor:
    """A von Mises density of mean 1, given the cosine of the distance, and a width in cycles."""
    sharpness = (2 * math.pi * width) ** -2
    return (sharpness * (cosine - 1)).clamp_min_(-30).exp_().div_(torch.special.i0e(sharpness))


class Detector:
    """The thresholds of a batch, given its terms so far and the noise `level[B]`."""

    def __init__(self, waves: Waves, level: Tensor, grid: Grid, use_prior: bool) -> None:
        self.waves, self.level, self.grid = waves, level, grid
        self.base, self.free_base = thresholds(grid)
        self.strength = energy(waves.spatial) / level[:, None]
        self._trust = (self.strength / (_TRUSTED * self.base)).clamp_max(1).square() * use_prior

    def relief(self, at: Tensor, mode: int, counted: Tensor | float = 1.0) -> Tensor:
        """What the frequencies `at[B, n]` along one mode take off the threshold.

        `counted[n, R]` says which terms count for each of them.
        """
        grid, found = self.grid, self.waves.frequencies[..., mode]
        weights = self._trust[:, None] * counted
        if grid.spreads[mode] == 0:
            return weights.new_zeros(at.shape)
        cosine = (at.to(weights)[..., None] - found.to(weights)[:, None]).mul_(2 * math.pi).cos_()
        one_bin = weights.new_full((), (12 * grid.spreads[mode] + 1) ** -0.5)
        if mode < 2:
            weights = weights * ~self.waves.free[:, None]
            bumps = _bump(cosine, _ANGLE_BINS * one_bin)
        else:
            wide = _bump(cosine, _DELAY_SPREADS * self._delay_spread() + 4 * one_bin)
            bumps = wide.lerp_(_bump(cosine, _DELAY_BINS * one_bin), 0.5)
        count = weights.sum(-1)
        relief = ((_UNIFORM + bumps.mul_(weights).sum(-1)) / (_UNIFORM + count)).log()
        return relief + _RICHNESS * count.log1p() if mode == 2 else relief

    def _delay_spread(self) -> Tensor:
        shares = self._trust / self._trust.sum(1, keepdim=True).clamp_min(1e-6)
        delays = self.grid.delay(self.waves.frequencies[..., 2]).to(shares)
        deviations = delays - (shares * delays).sum(1, keepdim=True)
        return (shares * deviations.square()).sum(1).sqrt()[:, None, None]

    def threshold(self, relief: Tensor, free: Tensor) -> Tensor:
        """The thresholds `[B, n]` of terms, from their relief summed over the modes."""
        return (self.base - relief).clamp_min(self.grid.ports + 2).masked_fill(free, self.free_base)

    def own_thresholds(self) -> Tensor:
        """Each term's threshold `[B, R]`, judging by the other terms."""
        others = 1 - torch.eye(self.strength.shape[1], device=self.level.device).to(self.level)
        x, y, k = (self.relief(self.waves.frequencies[..., m], m, others) for m in range(3))
        return self.threshold(x + y + k, self.waves.free)
