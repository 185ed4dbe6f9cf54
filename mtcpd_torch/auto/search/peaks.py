"""The coarse search: peaks of the residual's angle-delay spectrum that may be paths.

The circle of delays is divided into `Grid.cells`. The first round looks at the whole window,
and later ones only at the cells that still hold something.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.auto.model.codebook import Codebook
from mtcpd_torch.auto.model.grid import Grid, per_grid
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.panel import Beams
from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.auto.model.responses import response_of
from mtcpd_torch.auto.recipe import LOBES
from mtcpd_torch.auto.search import side_lobes
from mtcpd_torch.auto.search.thresholds import Candidates, Detector, Terms
from mtcpd_torch.kernels.pursuit import SHIFTS
from mtcpd_torch.numerics.algebra import circular_maximum, constant, full, per_sample, phasors


class Cells(NamedTuple):
    """What was last seen in each cell, as energies `[B, cells]`."""

    profile: Tensor  # the mean over the beams
    even: Tensor  # the highest beam, in an even round
    odd: Tensor


def window_cells(observation: Observation) -> Tensor:
    """Bool `[B, cells]`: the cells in the delay window of some stream."""
    grid = observation.grid
    if grid.folds == 1 and grid.layout.width is None:
        return full((len(observation.y), grid.cells), True, torch.bool, grid.device)
    return grid.inside(grid.delays(grid.cells), observation.start)


def looks_outside(grid: Grid) -> bool:
    """Whether the data may show that a path lies outside the window."""
    return grid.kind.lobes_tell and grid.streams == 1 and grid.layout.width is None


def lobe_limit(pattern: Pattern) -> float:
    """In its own beam, a peak must reach this share of the highest, or may be its side lobe."""
    return min(1.5 * pattern.side_lobe, 0.9)


def _zeros(like: Tensor) -> Tensor:
    return constant(0.0, like.dtype, like.device).expand_as(like)


def _live(cells: Cells, detector: Detector, turn: int) -> Tensor:
    """Bool `[B, cells]`: those beside a height near the threshold, and those near a term."""
    rules, terms, grid = detector.rules, detector.terms, detector.observation.grid
    limit = detector.margins.live * detector.level[:, None]
    reach = min(rules.second_reach if turn == 1 else rules.reach, grid.cells // 2)
    if turn == 1:
        limit = limit * (detector.strength.sum(1, keepdim=True) >= detector.margins.weak)
    high = circular_maximum(cells.even.maximum(cells.odd), 1) >= limit
    nearest = (terms.places[..., 2] * grid.cells).round_().long().remainder_(grid.cells)
    occupied = _zeros(cells.profile).scatter_add(1, nearest, terms.energy)
    return high.logical_or_(circular_maximum(occupied, reach))


@per_grid
def _half_cell(grid: Grid) -> Tensor:
    """The phasors `[b, 1, 1, 1, P]` that move a DFT over the slots by half a cell."""
    angles = grid.slots.double() * (math.pi * grid.kind.stride / grid.cells)
    return per_sample(phasors(angles, grid.dtype), 5)


@per_grid
def _cell_delays(grid: Grid, half: bool) -> Tensor:
    return grid.delays(grid.cells)[0] + half / (2 * grid.cells)


def _bins(residual: Tensor, grid: Grid, half: bool, seen: Tensor | None) -> Tensor:
    """The delay spectrum `[B, T, N, M, L]` at the cells `seen[B, L]`, or at all.

    It is taken `half` a cell later. Its rows are those of `Response.for_beams`.
    """
    size = grid.cells // grid.kind.stride
    residual = residual * _half_cell(grid) if half else residual
    residual = response_of(grid).for_beams(residual)
    bins = torch.fft.ifft(grid.on_slots(residual, size), size, norm="forward")
    if seen is not None:
        seen = seen if size == grid.cells else seen % size
        bins = bins.gather(4, per_sample(seen, 5).expand(*bins.shape[:4], -1))
    return bins


def _without_aliases(best: Tensor, window: Tensor, detector: Detector) -> Tensor:
    """Keep one of the heights `best[B, cells]` that the pilots can hardly tell apart.

    It is the one inside the window, unless another is higher than an alias of that could be.
    """
    grid = detector.observation.grid
    outside = best * grid.each(lambda pattern: [pattern.alias_bound]) - detector.rules.outside
    claims = torch.where(window, circular_maximum(best, 3), outside).unflatten(1, (grid.folds, -1))
    return best * (claims == claims.amax(1, keepdim=True)).flatten(1)


def _local_maxima(heights: Tensor, live: Tensor | None, here: Tensor, grid: Grid) -> Tensor:
    """The `heights[B, X * Y, L]` at the cells `here[B, n]`, and zero where a neighbour is higher.

    The L cells are those that are `live[B, cells]`, in their order, or all.
    """
    steps = constant((0, -1, 1), here.dtype, here.device)
    near = (here[:, None] + steps[:, None]).remainder_(grid.cells).flatten(1)
    columns = near if live is None else live.cumsum(1).gather(1, near).sub_(1).clamp_min_(0)
    lines = heights.gather(2, columns[:, None].expand(-1, heights.shape[1], -1))
    lines = lines if live is None else lines.mul_(live.gather(1, near)[:, None])
    lines = lines.unflatten(2, (3, -1))
    own = lines[:, :, 0]
    return own * (own >= lines.amax(2).maximum(response_of(grid).rivals(own)))


def _refined(new: Candidates, residual: Tensor, detector: Detector) -> Candidates:
    """Each peak moved to the top of its lobe, as if it were a lone path."""
    observation, rules = detector.observation, detector.rules
    if not observation.grid.modes:
        steps = new.heights.new_zeros(*new.heights.shape, 0)
    else:
        atoms = response_of(observation.grid).atoms(new.places, None, observation, derivatives=True)
        products = atoms.correlate(residual).unflatten(2, (atoms.kinds, -1))
        moments = (products[:, :, :1].conj() * products).real.sum((1, 4)).mT
        # A path that lies x radians off gives a ratio of about x + x^3 / 5, and loses exp(-x^2).
        ratios = moments[..., 1:] / moments[..., :1].clamp_min(1e-30)
        one = constant(1.0, moments.dtype, moments.device)
        steps = ratios.div_(torch.addcmul(one, ratios, ratios, value=0.2))
        steps = steps.clamp_(-rules.max_step, rules.max_step)
        if curvature := atoms.curvature():  # the joint fit decides whether a wave stays plane
            steps[..., curvature[0]] *= curvature[1] > 0
        new = new._replace(places=atoms.moved(steps))
    if rules.fixed:
        return new
    heights = new.heights * steps.square().sum(2).exp_()
    return new._replace(heights=heights.mul_(heights > rules.nearly * new.thresholds))


def _cells_to_see(detector: Detector, window: Tensor, cells: Cells, turn: int) -> Tensor | None:
    """Bool `[B, cells]`: those that this round looks at, or None for all."""
    grid = detector.observation.grid
    whole = looks_outside(grid) or (grid.folds == 1 and grid.layout.width is None)
    if turn == 0 or detector.rules.fixed:
        return None if whole and grid.kind.stride == 1 else window | whole
    live = _live(cells, detector, turn)
    return live if whole else live & window


class _Look(NamedTuple):
    """One round's spectrum on L of the cells."""

    live: Tensor | None  # [B, cells], bool: which those are, or None for all
    seen: Tensor | None  # [B, L]: their indices, padded with those of others
    delays: Tensor  # [cells]
    beams: Beams | Codebook
    bins: Tensor  # see `_bins`
    heights: Tensor  # [B, beams, L]
    means: Tensor  # [B, L]: their mean and
    tops: Tensor  # their maximum over the beams

    def updated(self, old: Tensor, new: Tensor) -> Tensor:
        """`old[B, cells]` with `new[B, L]` on the live cells."""
        if self.live is None or self.seen is None:
            return new
        return torch.where(self.live, old.scatter(1, self.seen, new), old)


def _look(residual: Tensor, observation: Observation, live: Tensor | None, turn: int) -> _Look:
    grid = observation.grid
    shift = SHIFTS[turn % len(SHIFTS)]
    seen = None
    beams = response_of(grid).beams(shift[:2])
    half = bool(shift[2]) and grid.kind.resolves
    if live is not None:
        count = max(int(live.sum(1).max()), 1)
        seen = live.argsort(dim=1, descending=True, stable=True)[:, :count]
    bins = _bins(residual, grid, half, seen)
    heights = observation.heights(beams.form(bins), beams)
    means = response_of(grid).mean_heights(bins, heights, observation)
    delays = _cell_delays(grid, half)
    return _Look(live, seen, delays, beams, bins, heights, means, heights.amax(1))


def _far_field(look: _Look, detector: Detector, window: Tensor, profile: Tensor) -> Candidates:
    """The best local maxima of the spectrum. `profile[B, cells]` is its mean over the beams."""
    rules, level, grid = detector.rules, detector.level[:, None], detector.observation.grid
    # The best cells are those with a beam that comes closest to its threshold.
    relief = detector.direction_relief(look.beams.angles)[..., None]
    top = look.tops
    if detector.informed:
        top = torch.addcmul(look.heights, relief, level[..., None], value=rules.on_grid).amax(1)
    best = look.updated(_zeros(profile), (top / level).clamp_min_(1e-20))
    if looks_outside(grid):
        best = _without_aliases(best, window, detector)
    best, here = best.topk(min(3 * rules.per_round // 2, grid.cells), 1)
    peaks = _local_maxima(look.heights, look.live, here, grid).div_(level[..., None])
    if looks_outside(grid):
        peaks *= best[:, None] > 0
    if not grid.kind.regular:
        peaks *= peaks >= grid.each(lobe_limit)[:, None, None] * peaks.amax(2, keepdim=True)
    if response_of(grid).has_side_lobes:
        means = profile.gather(1, here) / level
        peaks = side_lobes.best_of_each_cell(peaks, means, relief, detector)

    delays, peaks = look.delays[here], peaks.flatten(1)
    thresholds = detector.threshold((relief + detector.delay_relief(delays)[:, None]).flatten(1))
    least = rules.depth * peaks.amax(1, keepdim=True)
    if not rules.fixed:
        least = least.maximum(detector.least_peak(thresholds))
    peaks, order = peaks.mul_(peaks >= least).topk(min(rules.per_round, peaks.shape[1]), 1)
    places = look.beams.places[order // here.shape[1]]
    places[..., 2] = delays.gather(1, order % here.shape[1])
    return Candidates(places, peaks, thresholds.gather(1, order))


def _near_field(look: _Look, detector: Detector) -> Candidates:
    """The best focused beam in each of the cells with the most power."""
    powers = look.means * detector.observation.grid.antennas**0.5 + LOBES.peak_weight * look.tops
    delays = look.delays.expand(len(powers), -1)
    if look.live is not None and look.seen is not None:
        powers = powers * look.live.gather(1, look.seen)
        delays = delays.gather(1, look.seen)
    powers, some = powers.topk(min(LOBES.focused_cells, powers.shape[1]), 1)
    bins = look.bins.gather(4, per_sample(some, 5).expand(*look.bins.shape[:4], -1))
    tops = look.tops.gather(1, some).masked_fill(powers == 0, math.inf)
    return side_lobes.focused(bins, tops, delays.gather(1, some), detector)


def candidates(
    residual: Tensor, detector: Detector, window: Tensor, cells: Cells, splits: Terms, turn: int
) -> tuple[Candidates, Cells]:
    """The best local maxima of the weighted `residual[B, T, N, M, P]` on this round's DFT grid.

    On an aperture they compete with the `splits` of its terms.
    """
    observation, grid = detector.observation, detector.observation.grid
    look = _look(residual, observation, _cells_to_see(detector, window, cells, turn), turn)
    profile = look.updated(cells.profile, look.means)
    if turn % 2:
        cells = Cells(profile, cells.even, look.updated(cells.odd, look.tops))
    else:
        cells = Cells(profile, look.updated(cells.even, look.tops), cells.odd)
    new = _far_field(look, detector, window, profile)
    if not response_of(grid).has_side_lobes:
        return _refined(new, residual, detector), cells
    if grid.codebook.focused is not None:
        new = new.joined(_near_field(look, detector))
    new = _refined(new.highest(detector.rules.per_round), residual, detector)
    return side_lobes.distinct(new, splits, detector), cells
