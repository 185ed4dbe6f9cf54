"""The coarse search: peaks of the residual's angle-delay spectrum that may be paths."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.kernels.interface import Waves
from mtcpd_torch.pursuit.detection import Detector
from mtcpd_torch.structure import Grid, kron, steering, summed_power

PER_ROUND = 16

_SHIFTS = ((0, 0, 0), (1, 1, 1), (0, 1, 0), (1, 0, 1), (0, 0, 1), (1, 1, 0), (0, 1, 1), (1, 0, 0))
"""The DFT grid of each round, in half bins. Together they oversample, at the cost of one FFT each."""

_ON_GRID = 0.6
"""A peak is tried if it reaches this share of its threshold: it grows once it leaves the grid."""

_STEERABLE, _STEERABLE_MOST = 1.4, 0.55
"""A delay's signal has a direction if its best beams hold this many times their share by chance,
or at least the second share."""

_INERTIA = 0.35
"""How far the terms so far sway that choice, relative to the weakest signal that it is made for."""


def _spectrum(residual: Tensor, grid: Grid, bins: list[Tensor], shifted: bool) -> Tensor:
    """The power `[B, X * Y, K]` at the frequencies `bins` of each mode, summed over the ports."""
    cubes = residual.unflatten(1, (grid.ports, *grid.panel))
    if shifted:
        pairs = zip(bins, grid.positions, strict=True)
        x, y, k = (steering(-f[0], p, cubes.dtype) * math.sqrt(len(p)) for f, p in pairs)
        cubes = cubes * kron(kron(x, y), k).view(cubes.shape[2:])
    return summed_power(torch.fft.fftn(grid.spread_out(cubes), dim=(2, 3, 4))).flatten(1, 2)


def _needs_free_factor(beams: Tensor, detector: Detector) -> Tensor:
    """Which delays of `beams[B, C, X * Y]` hold signal, but in no particular direction."""
    grid = detector.grid
    best = max(min(4, grid.antennas // 4), 1)  # a path between the bins falls into four
    luck = 1 + math.log(grid.antennas / best)
    share = min(_STEERABLE * luck * best / grid.antennas, _STEERABLE_MOST)
    total = beams.sum(2)
    directed = beams.topk(best, 2).values.sum(2) - best * (grid.ports + luck)
    # A close call follows the structure that holds most of the sample's energy so far.
    votes = torch.where(detector.waves.free, -detector.strength, detector.strength)
    vote = votes.sum(1, keepdim=True) / (votes.abs().sum(1, keepdim=True) + detector.free_base)
    directed += _INERTIA * vote * (detector.free_base - grid.rows)
    return (total > detector.free_base) & (directed < share * (total - grid.rows))


def candidates(
    residual: Tensor, detector: Detector, turn: int, depth: float, allow_free: bool, eager: bool
) -> tuple[Waves, Tensor]:
    """Empty terms `[B, C]` at the best peaks, at most one per delay, and which of them to try.

    Peaks under `depth` times the highest wait for a later round, as they may be its side lobes.
    If `eager`, the threshold is ignored.
    """
    grid, batch = detector.grid, len(residual)
    shifts = _SHIFTS[turn % len(_SHIFTS)]
    bins = [
        (torch.arange(n, device=residual.device).double() + shift / 2 * (spread > 0)) / n
        for n, shift, spread in zip((*grid.panel, grid.subcarriers), shifts, grid.spreads, strict=True)
    ]
    spectrum = _spectrum(residual, grid, bins, any(shifts))
    unit = detector.level[:, None] * (grid.entries / grid.ports)

    along_x, along_y = (detector.relief(bins[m].expand(batch, -1), m) for m in range(2))
    bonus = _ON_GRID * (along_x[:, :, None] + along_y[:, None]).flatten(1)
    best = spectrum.add_((bonus * unit)[..., None]).amax(1) / unit * grid.is_physical(bins[2])
    peaks = best * ((best >= best.roll(1, 1)) & (best >= best.roll(-1, 1)))
    best, tap = peaks.topk(min(2 * PER_ROUND, grid.subcarriers), 1)
    beams = spectrum.gather(2, tap[:, None].expand(-1, grid.antennas, -1)).mT / unit[..., None]
    beam = beams.argmax(2)

    height = best - bonus.gather(1, beam)
    free = _needs_free_factor(beams - bonus[:, None], detector) & (allow_free and grid.antennas > 1)
    score = best + _ON_GRID * detector.relief(bins[2][tap], 2)
    worthy = (best > 0) & (height >= depth * height.amax(1, keepdim=True))
    worthy &= (score > _ON_GRID * detector.base) | free | eager

    score, order = (height * worthy).topk(min(PER_ROUND, grid.subcarriers), 1)
    order = order[:, : int((score > 0).sum(1).max())]
    beam, tap, free = (part.gather(1, order) for part in (beam, tap, free))
    columns = grid.panel[1]
    frequencies = torch.stack([bins[0][beam // columns], bins[1][beam % columns], bins[2][tap]], -1)
    empty = residual.new_zeros(*order.shape, grid.rows)
    return Waves(frequencies, empty, free), score[:, : order.shape[1]] > 0
