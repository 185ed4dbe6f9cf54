"""The noise of each sample, by a glance where that is enough and by a survey where it is not."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.numerics.batching import marked
from mtcpd_torch.observation import colour
from mtcpd_torch.observation.glance import glance
from mtcpd_torch.observation.grid import Grid
from mtcpd_torch.observation.level import blind_noise
from mtcpd_torch.observation.survey import Noise, survey
from mtcpd_torch.observation.told import Told

_FEWEST_PILOTS = 10
"""With fewer, no delay is free to show the noise."""

_CLOSE = 1.3
"""Two noise levels within this factor are a close call."""

_EDGE = 1 / 16
"""The share of the band at either end that counts as its edge."""

_PLATEAU = 3.0
"""Noise is coloured if its plateau is this many times its floor."""


class Measured(NamedTuple):
    noise: Noise  # white, but for its level, where no survey was made
    glanced: Tensor  # [B], bool: the noise was taken as white at a glance
    floorless: Tensor  # [B], bool: no delays show a floor of white noise
    coloured: Tensor  # [B], bool: the level is that of a plateau


def _white(level: Tensor, y: Tensor) -> Noise:
    """White noise of `level[B]`, for samples like those of `y`."""
    batch, (_, snapshots, _, antennas, size) = len(level), y.shape
    shapes = torch.eye(antennas, dtype=torch.complex128, device=y.device).expand(batch, 2, -1, -1)
    scales = torch.ones((), dtype=torch.float64, device=y.device).expand(batch, snapshots, size)
    never = torch.zeros_like(level, dtype=torch.bool)
    return Noise(
        level.double(), shapes, scales, never[:, None, None].expand_as(scales), never, never
    )


def _spare_edges(noise: Noise, y: Tensor) -> Noise:
    """`noise` without the hits at the band's edges that are weaker than the channel.

    A receiver's filters bend the channel there. Streams that share pilots cannot fall back on the
    data, so the fit has to follow it.
    """
    size = y.shape[-1]
    index = torch.arange(size, device=y.device)
    edge = _EDGE * size > index.minimum(size - 1 - index)
    weak = noise.scales * noise.level[:, None, None] < (energy(y, 4) / y[0].numel())[:, None, None]
    scales = torch.where(edge & weak, 1, noise.scales)
    return noise._replace(scales=scales, hit=scales > 1)


def _from_beams(y: Tensor, grid: Grid) -> Tensor:
    return blind_noise(y.flatten(1, 3), grid.panel).double() * (y.shape[-1] / grid.count)


def _surveyed(y: Tensor, grid: Grid, told: Told, least: Tensor) -> Noise:
    noise = survey(y, grid, least, learn_shape=not told.complete)
    if len(grid.shifts) > 1:
        noise = _spare_edges(noise, y)
    crowded = noise.crowded & noise.white
    if crowded.any():
        # The fit takes in some noise there, so the floor across the beams wins a close call.
        floor, level = _from_beams(y[crowded], grid), noise.level[crowded]
        noise.level[crowded] = torch.where(floor < _CLOSE * level, floor, level)
    return noise


def _colour(y: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Which samples `[B]` have no floor, and their plateau `[B]`, which is 0 if there is none."""
    sizes = energy(y).sum((1, 2), keepdim=True)
    evened = (sizes.median(3, keepdim=True).values / sizes.clamp_min(1e-30)).clamp_max(1).sqrt()
    y = y * evened[..., None]  # a noisy antenna would fill every beam
    beams = y.flatten(1, 3).unflatten(1, (-1, grid.antennas))
    floorless, plateau = ~colour.has_floor(beams), sizes.new_zeros(len(y))
    if grid.antennas >= colour.FEWEST_ANTENNAS and floorless.any():
        plateau[floorless] = colour.plateau(beams[floorless], grid.panel)
    return floorless, plateau


def measure_noise(y: Tensor, grid: Grid, told: Told, least: Tensor) -> Measured:
    """The noise of `y[B, T, N, A, observed]`, which is known to be at least `least[B]`."""
    glanced, floorless, coloured = least.new_zeros(3, len(y), dtype=torch.bool)
    if grid.count < _FEWEST_PILOTS:
        return Measured(_white(_from_beams(y, grid), y), glanced, floorless, coloured)
    level = least
    if grid.regular and not told.suspect:
        level, glanced = glance(y)
    noise, rows = _white(level, y), marked(~glanced)[0]
    if len(rows) == 0:
        return Measured(noise, glanced, floorless, coloured)

    noise = noise.with_rows(rows, _surveyed(y[rows], grid, told, least[rows]))
    if grid.regular and grid.count >= 2 * _FEWEST_PILOTS:
        floorless[rows], plateau = _colour(y[rows], grid)
        found = plateau > _PLATEAU * noise.level[rows]
        coloured[rows] = found  # there, the survey took the colour for a channel
        noise = noise.with_rows(rows[found], _white(plateau[found], y))
    return Measured(noise, glanced, floorless, coloured)
