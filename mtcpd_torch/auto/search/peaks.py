"""The coarse search: peaks of the residual's angle-delay spectrum that may be paths.

The circle of delays is divided into `Grid.cells`. The first round looks at the whole window,
and later ones only at the cells that still hold something.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.auto.model.atoms import Atoms, moved
from mtcpd_torch.auto.model.grid import Grid, per_sample
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.panel import Beams
from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.auto.search.thresholds import Detector
from mtcpd_torch.kernels.pursuit import SHIFTS
from mtcpd_torch.numerics.algebra import unit_phasors


class Cells(NamedTuple):
    """What was last seen in each cell, as energies `[B, cells]`."""

    profile: Tensor  # the mean over the beams
    even: Tensor  # the highest beam, in an even round
    odd: Tensor


class Candidates(NamedTuple):
    """Peaks, highest first. Heights and thresholds are in noise variances."""

    places: Tensor  # [B, C, 3]
    heights: Tensor  # [B, C], zero for padding
    thresholds: Tensor  # [B, C]


def window_cells(observation: Observation) -> Tensor:
    """Bool `[B, cells]`: the cells in the delay window of some stream."""
    grid = observation.grid
    if grid.folds == 1 and grid.layout.width is None:
        return observation.y.new_ones(len(observation.y), grid.cells, dtype=torch.bool)
    return grid.inside(grid.delays(grid.cells), observation.start)


def looks_outside(grid: Grid) -> bool:
    """Whether the data may show that a path lies outside the window."""
    return grid.kind.lobes_tell and grid.streams == 1 and grid.layout.width is None


def lobe_limit(pattern: Pattern) -> float:
    """In its own beam, a peak must reach this share of the highest, or may be its side lobe."""
    return min(1.5 * pattern.side_lobe, 0.9)


def _widened(marks: Tensor, reach: int) -> Tensor:
    """The maximum of `marks[B, cells]` within `reach` cells around the circle."""
    cells = marks.shape[1]
    around = torch.arange(-reach, cells + reach, device=marks.device).remainder_(cells)
    return marks.index_select(1, around).unfold(1, 2 * reach + 1, 1).amax(2)


def _live(cells: Cells, detector: Detector, turn: int) -> Tensor:
    """Bool `[B, cells]`: those beside a height near the threshold, and those near a term."""
    rules, terms, size = detector.rules, detector.terms, cells.profile.shape[1]
    limit = (rules.live * detector.margin + detector.offset) * detector.level[:, None]
    reach = min(rules.second_reach if turn == 1 else rules.reach, size // 2)
    if turn == 1:
        limit = limit * (detector.strength.sum(1, keepdim=True) >= rules.weak * detector.base)
    nearest = (terms.places[..., 2] * size).round_().long().remainder_(size)
    occupied = torch.zeros_like(cells.profile).scatter_add_(1, nearest, terms.energy) > 0
    return _widened(cells.even.maximum(cells.odd) >= limit, 1) | _widened(occupied, reach)


def _heights(
    residual: Tensor, observation: Observation, beams: Beams, half: bool, seen: Tensor | None
) -> Tensor:
    """The energies `[B, X * Y, L]` at the cells `seen[B, L]`, or at all; `half` a cell later."""
    grid = observation.grid
    size = grid.cells // grid.kind.stride
    if half:
        angles = grid.slots * grid.count.new_full((), math.pi / size)
        residual = residual * per_sample(unit_phasors(angles, grid.dtype), 5)
    bins = torch.fft.ifft(grid.on_slots(residual, size), size, norm="forward")
    if seen is not None:
        bins = bins.gather(4, per_sample(seen % size, 5).expand(*bins.shape[:4], -1))
    return observation.heights(beams.form(bins), beams.responses)


def _without_aliases(best: Tensor, window: Tensor, detector: Detector) -> Tensor:
    """Keep one of the heights `best[B, cells]` that the pilots can hardly tell apart.

    It is the one inside the window, unless another is higher than an alias of that could be.
    """
    grid = detector.observation.grid
    outside = best * grid.each(lambda pattern: [pattern.alias_bound]) - detector.rules.outside
    claims = torch.where(window, _widened(best, 3), outside).unflatten(1, (grid.folds, -1))
    return best * (claims == claims.amax(1, keepdim=True)).flatten(1)


def _local_maxima(heights: Tensor, columns: Tensor, here: Tensor, sizes: tuple[int, int]) -> Tensor:
    """The `heights[B, X * Y, L]` at the cells `here[B, n]`, and zero where a neighbour is higher.

    `columns[B, cells]` is each cell's place in `heights`, or -1.
    """
    near = columns.gather(1, torch.cat([here, here - 1, here + 1], 1).remainder_(columns.shape[1]))
    near = near.unflatten(1, (3, -1))
    near = torch.where(near < 0, near[:, :1], near).clamp_min_(0).flatten(1)
    cubes = heights.gather(2, near[:, None].expand(-1, heights.shape[1], -1)).unflatten(2, (3, -1))
    own, highest = cubes[:, :, 0].unflatten(1, sizes), cubes.amax(2).unflatten(1, sizes)
    for axis, size in enumerate(sizes, 1):
        for step in (1, -1)[: size - 1]:
            highest = highest.maximum(own.roll(step, axis))
    return (own * (own >= highest)).flatten(1, 2)


def _refined(new: Candidates, residual: Tensor, detector: Detector) -> Candidates:
    """Each peak moved to the top of its lobe, as if it were a lone path."""
    observation, rules = detector.observation, detector.rules
    if not observation.grid.modes:
        steps = new.heights.new_zeros(*new.heights.shape, 0)
    else:
        atoms = Atoms(new.places, new.heights > 0, observation, derivatives=True)
        products = atoms.correlate(residual).unflatten(2, (atoms.kinds, -1))
        moments = (products[:, :, :1].conj() * products).real.sum((1, 4)).mT
        # A path that lies x radians off gives a ratio of about x + x^3 / 5, and loses exp(-x^2).
        ratios = moments[..., 1:] / moments[..., :1].clamp_min(1e-30)
        steps = ratios.div_(ratios.square().div_(5).add_(1)).clamp_(-rules.max_step, rules.max_step)
        new = new._replace(places=moved(new.places, steps, observation.grid))
    if rules.fixed:
        return new
    heights = new.heights * steps.square().sum(2).exp_()
    return new._replace(heights=heights.mul_(heights > rules.nearly * new.thresholds))


def candidates(
    residual: Tensor, detector: Detector, window: Tensor, cells: Cells, turn: int
) -> tuple[Candidates, Cells]:
    """The best local maxima of the weighted `residual[B, T, N, M, P]` on this round's DFT grid."""
    observation, rules, level = detector.observation, detector.rules, detector.level[:, None]
    grid, shift = observation.grid, SHIFTS[turn % len(SHIFTS)]
    beams, half = grid.panel.beams(shift[:2]), bool(shift[2]) and grid.kind.resolves
    live = torch.ones_like(window) if looks_outside(grid) else window
    narrowed = turn > 0 and not rules.fixed
    live, seen = live & _live(cells, detector, turn) if narrowed else live, None
    if narrowed or grid.folds > 1 or grid.layout.width:
        seen = live.byte().topk(max(int(live.sum(1).max()), 1), 1).indices

    def on_circle(x: Tensor) -> Tensor:
        return x if seen is None else x.new_zeros(live.shape).scatter_(1, seen, x)

    heights = _heights(residual, observation, beams, half, seen)
    profile = torch.where(live, on_circle(heights.mean(1)), cells.profile)
    top = torch.where(live, on_circle(heights.amax(1)), cells[1 + turn % 2])
    cells = Cells(profile, cells.even, top) if turn % 2 else Cells(profile, top, cells.odd)

    relief = detector.direction_relief(beams.directions)
    best = heights.add((relief * level)[..., None], alpha=rules.on_grid).amax(1)
    best = on_circle(best.div_(level).clamp_min_(1e-20)).mul_(live)
    if looks_outside(grid):
        best = _without_aliases(best, window, detector)
    best, here = best.topk(min(3 * rules.per_round // 2, grid.cells), 1)
    columns = on_circle(torch.arange(heights.shape[2], device=here.device).expand(len(here), -1))
    peaks = _local_maxima(heights, columns.masked_fill(~live, -1), here, grid.layout.panel)
    peaks = peaks.mul_(((best > 0) / level)[:, None])
    if not grid.kind.regular:
        peaks *= peaks >= grid.each(lobe_limit)[:, None, None] * peaks.amax(2, keepdim=True)

    delays = (here.double() + half / 2) / grid.cells
    relief = relief[..., None] + detector.delay_relief(delays)[:, None]
    peaks, thresholds = peaks.flatten(1), detector.threshold(relief.flatten(1))
    least = rules.depth * peaks.amax(1, keepdim=True)
    if not rules.fixed:
        least = least.clamp_min(rules.on_grid * thresholds + (1 - rules.on_grid) * detector.offset)
    peaks, order = peaks.mul_(peaks >= least).topk(min(rules.per_round, peaks.shape[1]), 1)
    beam, slot = order // here.shape[1], order % here.shape[1]
    places = torch.cat([beams.directions[beam], delays.gather(1, slot)[..., None]], 2)
    return _refined(
        Candidates(places, peaks, thresholds.gather(1, order)), residual, detector
    ), cells
