"""The coarse search: peaks of the residual's angle-delay spectrum that may be paths."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import steering
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.observation.grid import Grid
from mtcpd_torch.observation.model import Observation
from mtcpd_torch.observation.spectrum import lattice
from mtcpd_torch.observation.waves import waves
from mtcpd_torch.pursuit import constants as tuned
from mtcpd_torch.pursuit.detection import Detector

_SHIFTS = ((0, 0, 0), (1, 1, 1), (0, 1, 0), (1, 0, 1), (0, 0, 1), (1, 1, 0), (0, 1, 1), (1, 0, 0))
"""The DFT grid of each round, in half bins. Together they oversample, at one FFT each."""

_REACH = 12
"""The resolved delays to either side of a peak that give its slope."""


class Candidates(NamedTuple):
    """Peaks, highest first. Heights and thresholds are in noise variances."""

    places: Tensor  # [B, C, 3]
    heights: Tensor  # [B, C], zero for padding
    thresholds: Tensor  # [B, C]
    profile: Tensor  # [B, D]: the mean over the beams of the whole spectrum, in the data's units


def _without_aliases(best: Tensor, delays: Tensor, observation: Observation) -> Tensor:
    """Keep one of the heights `best[B, D]` that the pilots can hardly tell apart.

    It is the one inside the window, unless another is higher than an alias of that could be.
    """
    grid = observation.grid
    inside = grid.inside(delays.expand_as(best), observation.start)
    if len(grid.shifts) > 1 or grid.width or not grid.lobes_tell:
        return best * inside
    nearby = torch.stack([best.roll(step, 1) for step in range(-3, 4)]).amax(0)
    claims = torch.where(inside, nearby, best * grid.alias[1] ** 0.75 - tuned.OUTSIDE)
    claims = claims.unflatten(1, (grid.folds, -1))
    return best * (claims == claims.amax(1, keepdim=True)).flatten(1)


class _Stencil:
    """The bins on the three lines through a peak, and the derivatives that follow from them.

    Multiplying the data by a ramp is a circular convolution of its DFT.

    Attributes:
        beams: `[X * Y, L]`, the beam of each such bin, for a peak in each beam.
        taps: `[L]`, its distance in delay. The first bin is the peak's own.
        weights: `[L, 1 + modes]`, which give a wave's inner product, and its derivatives'.
        beside: `[X * Y, 4]`, the adjacent beams.
        around: `[3, 1]`, the distances of a delay and its neighbours.
    """

    def __init__(self, grid: Grid, dtype: torch.dtype) -> None:
        (nx, ny), device, unit = grid.panel, grid.pilots.device, waves(grid, torch.complex128)
        reach = math.ceil(_REACH * grid.bins / grid.span)
        steps = [torch.arange(size, device=device) for size in (nx, ny, grid.bins)]
        if 2 * reach < grid.bins:
            steps[2] = torch.arange(-reach, reach + 1, device=device)
        k = torch.arange(grid.subcarriers, device=device)
        observed = (k >= grid.columns[0]) & (k <= grid.columns[-1])

        weights = [unit.tones.new_ones(1, 1)]
        for kind, mode in enumerate(unit.modes, 1):
            if mode == 2:
                ramp, size = unit.tones[1, 0] / unit.tones[0, 0] * observed, -grid.bins
            else:
                ramp = (unit.arrays[kind, 0] / unit.arrays[0, 0]).view(nx, ny)
                ramp, size = ramp.select(1 - mode, 0), grid.panel[mode]
            turns = steering(
                steps[mode].double() / size, torch.arange(len(ramp), device=device), ramp.dtype
            )
            weights.append(turns @ ramp.conj()[:, None] * math.sqrt(len(ramp)) / abs(size))
        offsets = k.new_zeros(3, sum(map(len, weights)))
        for mode, line in zip(unit.modes, offsets.split([*map(len, weights)], 1)[1:], strict=True):
            line[mode] = steps[mode]

        def beams(along_x: Tensor, along_y: Tensor) -> Tensor:
            x, y = torch.cartesian_prod(*steps[:2]).T[..., None]
            return (x + along_x) % nx * ny + (y + along_y) % ny

        self.beams, self.taps = beams(*offsets[:2]), offsets[2]
        self.weights = torch.block_diag(*weights).to(dtype)
        self.beside = beams(*k.new_tensor([[1, -1, 0, 0], [0, 0, 1, -1]]))
        self.around = k.new_tensor([[-1], [0], [1]])


_stencil = lru_cache(maxsize=32)(_Stencil)


def _steps(bins: Tensor, beam: Tensor, tap: Tensor, stencil: _Stencil) -> Tensor:
    """The way `[B, C, modes]` to the top of each peak's lobe, as if it were a lone path.

    The peaks lie at `beam[B, C]` and `tap[B, C]` of `bins[B, ports, X * Y, D]`.
    """
    batch, ports, _, size = bins.shape
    index = (tap[..., None] + stencil.taps).remainder_(size).add_(stencil.beams[beam], alpha=size)
    lines = bins.flatten(2).gather(2, index.flatten(1)[:, None].expand(-1, ports, -1))
    products = matmul(lines.view(-1, len(stencil.taps)), stencil.weights)
    products = products.view(batch, ports, beam.shape[1], -1)
    moments = torch.linalg.vecdot(products[..., :1], products, dim=1).real
    # A path that lies x radians off gives a ratio of about x + x^3 / 5, and loses exp(-x^2).
    ratios = moments[..., 1:] / moments[..., :1].clamp_min(1e-30)
    return ratios.div_(ratios.square().div_(5).add_(1)).clamp_(-tuned.MAX_STEP, tuned.MAX_STEP)


def candidates(
    residual: Tensor, detector: Detector, turn: int, depth: float, eager: bool
) -> Candidates:
    """The best local maxima of the weighted `residual[B, T, N, M, observed]`.

    Peaks under `depth` times the highest wait for a later round, as they may be its side lobes.
    If `eager`, the thresholds are ignored.
    """
    observation, grid = detector.observation, detector.observation.grid
    points = lattice(grid, residual.dtype, _SHIFTS[turn % len(_SHIFTS)])
    bins, stencil = points.transform(residual), _stencil(grid, residual.dtype)
    heights = points.heights(bins, observation)
    profile, heights = heights.mean(1), heights.div_(detector.level[:, None, None])

    relief = detector.direction_relief(points.directions)[..., None]
    best = heights.add(relief, alpha=tuned.ON_GRID).amax(1)
    if grid.folds > 1 or grid.width:
        best = _without_aliases(best, points.delays, observation)
    best, taps = best.topk(min(3 * tuned.PER_ROUND // 2, grid.bins), 1)
    delays = points.delays[taps]

    # The local maxima among the beams of those delays.
    near = (taps[:, None] + stencil.around).remainder_(grid.bins).flatten(1)
    cubes = heights.gather(2, near[:, None].expand(-1, grid.antennas, -1)).unflatten(2, (3, -1))
    own = cubes[:, :, 1]
    highest = torch.cat([cubes, own[:, stencil.beside]], 2).amax(2)
    peaks = own * (own >= highest).logical_and_(best[:, None])
    if grid.side_lobe:  # in its own beam, a peak must stand above the lobes of the highest
        peaks *= peaks >= min(1.5 * grid.side_lobe, 0.9) * peaks.amax(2, keepdim=True)

    thresholds = detector.threshold(relief + detector.delay_relief(delays)[:, None])
    peaks, thresholds = peaks.flatten(1), thresholds.flatten(1)
    least = depth * peaks.amax(1, keepdim=True)
    if not eager:
        least = least.clamp_min(tuned.ON_GRID * thresholds + (1 - tuned.ON_GRID) * detector.offset)
    peaks, order = peaks.mul_(peaks >= least).topk(min(tuned.PER_ROUND, peaks.shape[1]), 1)
    beam, slot = order // taps.shape[1], order % taps.shape[1]
    places = torch.cat([points.directions[beam], delays.gather(1, slot)[..., None]], 2)
    steps = _steps(bins.flatten(1, 2), beam, taps.gather(1, slot), stencil)
    thresholds = thresholds.gather(1, order)
    if not eager:
        peaks *= steps.square().sum(2).exp_()
        peaks *= peaks > tuned.NEARLY * thresholds
    return Candidates(waves(grid, bins.dtype).moved(places, steps), peaks, thresholds, profile)
