"""The coarse search: peaks of the residual's angle-delay spectrum that may be paths."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.observation.model import Observation
from mtcpd_torch.observation.spectrum import beam_places, spectrum
from mtcpd_torch.pursuit import constants as tuned
from mtcpd_torch.pursuit.atoms import Atoms
from mtcpd_torch.pursuit.detection import Detector

_SHIFTS = ((0, 0, 0), (1, 1, 1), (0, 1, 0), (1, 0, 1), (0, 0, 1), (1, 1, 0), (0, 1, 1), (1, 0, 0))
"""The DFT grid of each round, in half bins. Together they oversample, at one FFT each."""


class Candidates(NamedTuple):
    """Peaks, highest first. Heights and thresholds are in noise variances."""

    places: Tensor  # [B, C, 3]
    heights: Tensor  # [B, C], zero for padding
    thresholds: Tensor  # [B, C]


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


def _refined(peaks: Candidates, residual: Tensor, detector: Detector) -> Candidates:
    """Move each peak to the top of its own lobe, as if it were a lone path."""
    grid = detector.observation.grid
    atoms = Atoms(peaks.places, peaks.heights > 0, detector.observation, derivatives=True)
    if not atoms.modes:
        return peaks
    products = atoms.correlate(residual).unflatten(2, (atoms.kinds, -1))
    # A path that lies x radians off gives a ratio of about x + x^3 / 5, and loses exp(-x^2).
    slopes = (products[:, :, :1].conj() * products[:, :, 1:]).imag.sum((1, 4))
    ratios = slopes / energy(products[:, :, 0]).sum(1, keepdim=True).clamp_min(1e-30)
    steps = (ratios / (1 + ratios.square() / 5)).clamp(-tuned.MAX_STEP, tuned.MAX_STEP)
    heights = peaks.heights * steps.square().sum(1).exp()
    return Candidates(
        moved(peaks.places, steps, atoms.modes, grid.spreads), heights, peaks.thresholds
    )


def moved(places: Tensor, steps: Tensor, modes: list[int], spreads: tuple[float, ...]) -> Tensor:
    """`places[B, R, 3]` after `steps[B, modes, R]`, in radians at one standard deviation."""
    places = places.clone()
    for mode, step in zip(
        modes, steps.clamp(-tuned.MAX_STEP, tuned.MAX_STEP).unbind(1), strict=True
    ):
        sign = -1 if mode == 2 else 1  # a delay turns the phase backwards
        places[..., mode].add_(step, alpha=sign / (2 * math.pi * math.sqrt(spreads[mode])))
    return places


def candidates(
    residual: Tensor, detector: Detector, turn: int, depth: float, eager: bool
) -> Candidates:
    """The best local maxima of the weighted `residual[B, T, N, M, observed]`.

    Peaks under `depth` times the highest wait for a later round, as they may be its side lobes.
    If `eager`, the thresholds are ignored.
    """
    observation, batch = detector.observation, len(residual)
    grid, shift = observation.grid, _SHIFTS[turn % len(_SHIFTS)]
    along_x, along_y, delays = beam_places(grid, shift)
    heights = spectrum(residual, observation, shift).div_(detector.level[:, None, None])

    x, y = (
        detector.relief(along_x.expand(batch, -1), 0),
        detector.relief(along_y.expand(batch, -1), 1),
    )
    relief = (x[:, :, None] + y[:, None]).flatten(1)
    best = (heights + tuned.ON_GRID * relief[..., None]).amax(1)
    if grid.folds > 1 or grid.width:
        best = _without_aliases(best, delays, observation)
    best, taps = best.topk(min(3 * tuned.PER_ROUND // 2, grid.bins), 1)

    # The local maxima among the beams of those delays.
    near = (taps[:, None] + torch.arange(-1, 2, device=taps.device)[:, None]) % grid.bins
    cubes = heights.gather(2, near.flatten(1)[:, None].expand(-1, grid.antennas, -1))
    cubes = cubes.view(batch, *grid.panel, 3, -1)
    own, around = cubes[:, :, :, 1], cubes.amax(3)
    for axis in (1, 2):
        around = around.maximum(own.roll(1, axis)).maximum(own.roll(-1, axis))
    peaks = (own * (own >= around)).flatten(1, 2) * (best != 0)[:, None]

    if grid.side_lobe:  # in its own beam, a peak must stand above the lobes of the highest
        peaks = peaks * (peaks >= min(1.5 * grid.side_lobe, 0.9) * peaks.amax(2, keepdim=True))

    thresholds = detector.threshold(relief[..., None] + detector.relief(delays[taps], 2)[:, None])
    peaks, thresholds = peaks.flatten(1), thresholds.flatten(1)
    worthy = peaks >= depth * peaks.amax(1, keepdim=True)
    if not eager:
        worthy &= peaks - detector.offset > tuned.ON_GRID * (thresholds - detector.offset)
    peaks, order = (peaks * worthy).topk(min(tuned.PER_ROUND, peaks.shape[1]), 1)
    count = max(int((peaks > 0).sum(1).max()), 1)
    peaks, order = peaks[:, :count], order[:, :count]
    beam, tap = order // taps.shape[1], taps.gather(1, order % taps.shape[1])
    columns = grid.panel[1]
    places = torch.stack([along_x[beam // columns], along_y[beam % columns], delays[tap]], -1)
    found = _refined(Candidates(places, peaks, thresholds.gather(1, order)), residual, detector)
    if eager:
        return found._replace(heights=peaks)
    return found._replace(heights=found.heights * (found.heights > tuned.NEARLY * found.thresholds))
