"""The coarse search: peaks of the residual's angle-delay spectrum that may be paths."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.kernels.interface import Waves
from mtcpd_torch.numerics.algebra import kron, steering, summed_power
from mtcpd_torch.numerics.batching import in_pieces
from mtcpd_torch.observation.grid import Grid
from mtcpd_torch.pursuit.detection import Detector

PER_ROUND = 16

_SHIFTS = ((0, 0, 0), (1, 1, 1), (0, 1, 0), (1, 0, 1), (0, 0, 1), (1, 1, 0), (0, 1, 1), (1, 0, 0))
"""The DFT grid of each round, in half bins. Together they oversample, at one FFT each."""

_ON_GRID = 0.6
"""A peak is tried if it reaches this share of its threshold: it grows once it leaves the grid."""

_STEERABLE, _STEERABLE_MOST = 1.4, 0.55
"""A delay's signal has a direction if its best beams hold this many times their share by chance,
or at least the second share."""

_INERTIA = 0.35
"""How far the terms so far sway that choice, relative to the weakest signal that it is made for."""


class Candidates(NamedTuple):
    """Empty terms at the peaks, highest first. Both tensors are `[B, C]`, in noise variances."""

    waves: Waves
    heights: Tensor  # zero for padding
    thresholds: Tensor


def _spectrum(residual: Tensor, grid: Grid, bins: list[Tensor], shifted: bool) -> Tensor:
    """The power `[B, X * Y, K]` at the frequencies `bins` of each mode, summed over the ports."""
    pairs = zip(bins, grid.positions, strict=True)
    x, y, k = (steering(-f[0], p, residual.dtype) * math.sqrt(len(p)) for f, p in pairs)
    turn = kron(x, y).view(*grid.panel, 1) * k

    def transform(cubes: Tensor) -> Tensor:
        cubes = grid.spread_out(cubes * turn if shifted else cubes)
        return summed_power(torch.fft.fft2(torch.fft.fft(cubes), dim=(2, 3)))

    return in_pieces(transform, residual.unflatten(1, (grid.ports, *grid.panel))).flatten(1, 2)


def _needs_free_factor(beams: Tensor, detector: Detector) -> Tensor:
    """Which delays of `beams[B, C, X * Y]` hold signal, but in no particular direction."""
    grid = detector.grid
    best = max(min(4, grid.antennas // 4), 1)  # a path between the bins falls into four
    luck = 1 + math.log(grid.antennas / best)
    share = min(_STEERABLE * luck * best / grid.antennas, _STEERABLE_MOST)
    total = beams.sum(2)
    loud = total > detector.free_base
    if not loud.any():
        return loud
    directed = beams.topk(best, 2).values.sum(2) - best * (grid.ports + luck)
    # A close call follows the structure that holds most of the sample's energy so far.
    votes = torch.where(detector.waves.free, -detector.strength, detector.strength)
    vote = votes.sum(1, keepdim=True) / (votes.abs().sum(1, keepdim=True) + detector.free_base)
    directed += _INERTIA * vote * (detector.free_base - grid.rows)
    return loud & (directed < share * (total - grid.rows))


def candidates(
    residual: Tensor, detector: Detector, turn: int, depth: float, allow_free: bool, eager: bool
) -> Candidates:
    """The best peaks of each sample, at most one per delay.

    Peaks under `depth` times the highest wait for a later round, as they may be its side lobes.
    If `eager`, the thresholds are ignored.
    """
    grid, batch = detector.grid, len(residual)
    sizes, shifts = (*grid.panel, grid.subcarriers), _SHIFTS[turn % len(_SHIFTS)]
    bins = [
        (torch.arange(size, device=residual.device).double() + shift / 2 * (spread > 0)) / size
        for size, shift, spread in zip(sizes, shifts, grid.spreads, strict=True)
    ]
    spectrum = _spectrum(residual, grid, bins, any(shifts))
    unit = detector.level[:, None] * (grid.entries / grid.ports)

    along_x, along_y = (detector.relief(bins[m].expand(batch, -1), m) for m in range(2))
    relief = (along_x[:, :, None] + along_y[:, None]).flatten(1)
    spectrum += (_ON_GRID * relief * unit)[..., None]
    best = spectrum.amax(1).div_(unit) * grid.is_physical(bins[2])
    peaks = best * ((best >= best.roll(1, 1)) & (best >= best.roll(-1, 1)))
    best, tap = peaks.topk(min(3 * PER_ROUND // 2, grid.subcarriers), 1)
    beams = spectrum.gather(2, tap[:, None].expand(-1, grid.antennas, -1)).mT / unit[..., None]
    beam = beams.max(2).indices
    free = torch.zeros_like(tap, dtype=torch.bool)
    if allow_free and grid.antennas > 1:
        free = _needs_free_factor(beams - _ON_GRID * relief[:, None], detector)

    relief = relief.gather(1, beam)
    height = best - _ON_GRID * relief
    threshold = detector.threshold(relief + detector.relief(bins[2][tap], 2), free)
    worthy = (best > 0) & (height >= depth * height.amax(1, keepdim=True))
    worthy &= (height > _ON_GRID * threshold) | free | eager
    height, order = (height * worthy).topk(min(PER_ROUND, grid.subcarriers), 1)
    count = int((height > 0).sum(1).max())
    beam, tap, free, threshold = (
        p.gather(1, order[:, :count]) for p in (beam, tap, free, threshold)
    )
    columns = grid.panel[1]
    frequencies = torch.stack([bins[0][beam // columns], bins[1][beam % columns], bins[2][tap]], -1)
    waves = Waves(frequencies, residual.new_zeros(batch, count, grid.rows), free)
    return Candidates(waves, height[:, :count], threshold)
