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

from mtcpd_torch.auto.model.grid import Grid, per_grid
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.kernels.pursuit import Rules, threshold_offset
from mtcpd_torch.numerics.algebra import constant
from mtcpd_torch.numerics.chance import detection_threshold
from mtcpd_torch.numerics.linear import identity
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.small import cached

_FALSE_ALARMS = 0.5
"""Peaks per sample at which pure noise clears the base threshold. Shrinkage then damps them."""

_WIDTHS = (0.35, 0.35, 1.0, 4.0)
"""How far a path reaches in the density, in DFT bins: along X and Y, and twice in delay."""


class Terms(NamedTuple):
    """Plane waves, strongest first. An empty place has no energy."""

    places: Tensor  # [B, R, coordinates], float64: the frequencies along X, Y and the delay
    energy: Tensor  # [B, R], weighted by the noise

    def take(self, order: Tensor) -> Terms:
        """The terms `order[B, n]` of each sample."""
        places = self.places.gather(1, order[..., None].expand(-1, -1, self.places.shape[2]))
        return Terms(places, self.energy.gather(1, order))

    def first(self, count: int) -> Terms:
        return Terms(self.places[:, :count], self.energy[:, :count])


class Candidates(NamedTuple):
    """Peaks, highest first. Heights and thresholds are in noise variances."""

    places: Tensor  # [B, C, coordinates]
    heights: Tensor  # [B, C], zero for padding
    thresholds: Tensor  # [B, C]

    def highest(self, count: int) -> Candidates:
        """At most so many, and no more than any sample has."""
        count = min(count, max(int(self.heights.count_nonzero(1).max()), 1))
        order = self.heights.topk(count)[1]
        places, heights = Terms(self.places, self.heights).take(order)
        return Candidates(places, heights, self.thresholds.gather(1, order))

    def joined(self, other: Candidates) -> Candidates:
        return Candidates(*(torch.cat(pair, 1) for pair in zip(self, other, strict=True)))


def base_threshold(
    grid: Grid, ports: int, pattern: Pattern, false_alarms: float = _FALSE_ALARMS
) -> float:
    """The threshold of a term that is near no other."""
    spreads = (*grid.array.spreads, pattern.spread * (grid.streams / grid.folds) ** 2)
    return detection_threshold(ports, spreads, false_alarms / grid.array.searched)


@per_grid
def base_thresholds(grid: Grid, ports: int, false_alarms: float = _FALSE_ALARMS) -> Tensor:
    """Those `[b]` of all patterns."""
    return grid.each(lambda pattern: base_threshold(grid, ports, pattern, false_alarms))


def bump_widths(grid: Grid, pattern: Pattern) -> list[float]:
    """Four von Mises bumps lie around each path, with these widths in radians.

    A delay's circle is its window.
    """
    spreads = (*grid.array.spreads, *[pattern.spread] * 2)
    turns = (1, 1, grid.folds, grid.folds)
    return [
        2 * math.pi * width * turn / math.sqrt(12 * spread + 1) if spread else math.inf
        for width, turn, spread in zip(_WIDTHS, turns, spreads, strict=True)
    ]


class Margins(NamedTuple):
    """The figures `[b, 1]` of a search that follow from the base threshold."""

    base: Tensor
    offset: Tensor  # see `threshold_offset`
    slope: Tensor  # with many gains, the chance of a peak falls more slowly than exp(-energy)
    trust_slope: Tensor  # with `trust_start`, takes a term's strength to its weight in the density
    trust_start: Tensor
    live: Tensor
    lingering: Tensor
    weak: Tensor
    worthwhile: Tensor
    widths: Tensor  # [b, 4]: the `bump_widths`


@per_grid
def margins_of(grid: Grid, ports: int, rules: Rules) -> Margins:
    def figures(pattern: Pattern) -> list[float]:
        base = base_threshold(grid, ports, pattern)
        offset = threshold_offset(ports)
        margin = base - offset
        trust = [x / (rules.trusted * margin) for x in (1, -offset)]
        limits = [offset + share * margin for share in (rules.live, rules.lingering)]
        gains = [rules.weak * base, rules.worthwhile * margin]
        return [base, offset, base / margin, *trust, *limits, *gains, *bump_widths(grid, pattern)]

    return Margins(*grid.each(figures).tensor_split(list(range(1, len(Margins._fields))), 1))


class Detector:
    """The thresholds of a batch, given its terms so far and the noise `level[B]`.

    For their `own` thresholds, each term is judged by the others, and they are the n places.
    """

    def __init__(
        self, terms: Terms, level: Tensor, observation: Observation, rules: Rules, own: bool = False
    ) -> None:
        self.terms, self.level, self.observation, self.rules = terms, level, observation, rules
        self.margins = margins = margins_of(observation.grid, observation.ports, rules)
        rank = terms.energy.shape[1]
        self.informed = rules.prior and rank > 0
        if not self.informed:
            return
        trust = torch.addcmul(margins.trust_start, self.strength, margins.trust_slope)
        weights = trust.clamp_(0, 1).square_()[:, None]
        self._angles = (2 * math.pi * terms.places[..., :2].mT).to(level)
        self._rate = 2 * math.pi * observation.grid.folds
        self._origin = observation.start[:, None] * -self._rate
        self._delays = self._in_window(terms.places[..., 2])
        count = weights.sum(2, keepdim=True)
        wider = constant((0, 0, 0, rules.delay_spreads), level.dtype, level.device)
        spread = self._delay_spread(weights / count.clamp_min(1e-6))
        self._sharpness = torch.addcmul(margins.widths, spread, wider).pow_(-2)[..., None, None]
        if own:
            count = (count - weights.mT).clamp_min_(0)
            weights = weights * ~identity(rank, level.device)
        # A bump is exp(k (cos x - 1)) / i0e(k). The uniform chance counts as further paths.
        total = (count + rules.uniform)[:, None]
        self._weights = weights[:, None] / (torch.special.i0e(self._sharpness) * total)
        self._inverse_total = total[..., 0].reciprocal()
        self._count = count[..., 0]

    @cached
    def strength(self) -> Tensor:
        """The terms' energies `[B, R]` in noise variances."""
        return self.terms.energy / self.level[:, None]

    def _in_window(self, delays: Tensor) -> Tensor:
        """`delays[B, n]` as angles from 0 to 2 pi, from the start of their window."""
        angles = torch.add(self._origin, delays, alpha=self._rate)
        return angles.remainder_(2 * math.pi).to(self.level)

    def _delay_spread(self, shares: Tensor) -> Tensor:
        """The RMS spread `[B, 1]` of the terms' delays under the `shares[B, 1, R]`, as an angle."""
        offsets = self._delays[..., None] - matmul(shares, self._delays[..., None])
        return matmul(shares, offsets.square_()).sqrt_()[:, 0]

    def _density(self, distances: Tensor, bumps: slice) -> Tensor:
        """The density `[B, 2, n]` of paths by two of the bumps, at `distances[B, 1 or 2, n, R]`."""
        heights = (distances.cos_().sub_(1) * self._sharpness[:, bumps]).exp_()
        weights = self._weights[:, bumps]
        shared = weights.shape[2] == 1
        density = matmul(heights, weights.mT)[..., 0] if shared else heights.mul_(weights).sum(3)
        return density.add_(self._inverse_total, alpha=self.rules.uniform)

    def direction_relief(self, angles: Tensor) -> Tensor:
        """What the directions `angles[..., 2, n]`, in radians, take off the threshold: `[B, n]`."""
        if not self.informed:
            return self._none(angles.shape[-1])
        density = self._density(angles[..., None] - self._angles[:, :, None], slice(2))
        return density.log_().sum(1).mul_(self.margins.slope)

    def delay_relief(self, delays: Tensor) -> Tensor:
        """The same for `delays[B, n]`."""
        if not self.informed or not self.observation.grid.kind.resolves:
            return self._none(delays.shape[1])
        distances = self._in_window(delays)[:, None, :, None] - self._delays[:, None, None]
        relief = self._density(distances, slice(2, 4)).mean(1).log_()
        return relief.add_(self._count.log1p(), alpha=self.rules.richness).mul_(self.margins.slope)

    def _none(self, count: int) -> Tensor:
        return constant(0.0, self.level.dtype, self.level.device).expand(len(self.level), count)

    def threshold(self, relief: Tensor) -> Tensor:
        """The thresholds `[B, n]` of terms, from the sum of both reliefs."""
        ports = self.observation.ports
        return (self.margins.base - relief).clamp_min_(ports + math.sqrt(2 * max(ports, 2)))

    def least_peak(self, thresholds: Tensor) -> Tensor:
        """What a peak on the grid must reach to be tried for these `thresholds[B, n]`."""
        return torch.lerp(self.margins.offset, thresholds, self.rules.on_grid)

    def own_thresholds(self) -> Tensor:
        """The thresholds `[B, R]` of the terms themselves."""
        if not self.informed:
            return self.threshold(self._none(self.strength.shape[1]))
        delays = self.terms.places[..., 2]
        return self.threshold(self.direction_relief(self._angles) + self.delay_relief(delays))
