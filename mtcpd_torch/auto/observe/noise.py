"""The noise of each sample: by a quick test where it is white, and from a residual where not."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.layout import COARSE
from mtcpd_torch.auto.model.pattern import FEWEST_PILOTS
from mtcpd_torch.auto.observe import colour
from mtcpd_torch.auto.observe.residual import Noise, residual_noise
from mtcpd_torch.auto.observe.whiteness import white_floor
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.numerics.algebra import energy, full, inner
from mtcpd_torch.numerics.linear import eigh
from mtcpd_torch.numerics.noise_floor import blind_noise
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.rows import grouped, in_order, marked

_CLOSE = 1.3
"""Two noise levels within this factor are a close call."""

_SPARE_ROWS = 4
"""With so many more rows than pilots, their least singular value shows the noise."""

_PLATEAU = 3.0
"""Noise is coloured in delay if its plateau is this many times its floor."""


class Evidence(NamedTuple):
    """How each sample's noise was found. The tensors are bool `[B]`."""

    quick: Tensor  # it passed the quick test for whiteness
    crowded: Tensor  # the channel leaves little room to see it
    floorless: Tensor  # no delays show a floor of white noise
    plateau: Tensor  # the level is that of a plateau, in noise that is coloured in delay
    all_quick: bool = False  # whether the host knows that all samples passed that test


def white_noise(level: Tensor, y: Tensor) -> Noise:
    """White noise of `level[B]`, for samples like those of `y`."""
    batch, (_, snapshots, _, antennas, size) = len(level), y.shape
    shapes = torch.eye(antennas, dtype=torch.complex128, device=y.device).expand(batch, 2, -1, -1)
    scales = torch.ones((), dtype=torch.float64, device=y.device).expand(batch, snapshots, size)
    never = torch.zeros_like(level, dtype=torch.bool)
    return Noise(level.double(), shapes, scales, never, never)


def _from_beams(y: Tensor, grid: Grid) -> Tensor:
    """The floor `[B]` across the beams and delays, as if the pilots were evenly spaced."""
    sizes = [len(pattern.columns) for pattern in grid.patterns]
    parts = []
    for size, rows in grouped(sizes * (len(y) // len(sizes)), y.device):
        level = blind_noise(rows.take(y).flatten(1, 3)[..., :size], grid.layout.panel)
        parts.append((rows, level.double() * size))
    return in_order(parts) / grid.count


def _from_rows(y: Tensor, grid: Grid) -> Tensor:
    """A bound `[B]` on the level, from the combinations of the pilots that hold the least channel.

    Of the P eigenvalues of the pilots' scatter over n rows, the lowest j may be noise. They then
    have m = n - P + j rows to themselves, and spread as by Marchenko and Pastur.
    """
    rows = y.flatten(1, 3).to(torch.complex128)
    padding = grid.size - grid.each(lambda pattern: [len(pattern.columns)], torch.int64)
    values = eigh(matmul(rows.mH, rows))[0].clamp_min(0)
    j = (torch.arange(1, grid.size + 1, device=y.device) - padding).clamp_min(0).double()
    m = rows.shape[1] - grid.size + padding + j
    spread = ((m.sqrt() + j.sqrt()) / (m.sqrt() - j.sqrt())).square()
    alike = values <= spread * values.gather(1, padding.expand(len(y), 1))
    return (values.cumsum(1) / (j * m)).gather(1, (alike * j).argmax(1, keepdim=True))[:, 0]


def _from_few(y: Tensor, grid: Grid) -> Tensor:
    """`_from_beams`, or the lower level that many rows or two snapshots allow."""
    level = _from_beams(y, grid)
    if grid.kind.groups == 1 and y.shape[1:4].numel() >= grid.size + _SPARE_ROWS:
        level = level.minimum(_CLOSE * _from_rows(y, grid))
    if grid.snapshots == 1 or grid.kind.groups > 1:
        return level
    flat, entries = y.flatten(2), y.shape[2] * y.shape[3] * grid.count
    turns = inner(flat[:, :-1], flat[:, 1:]).sgn()[..., None]
    return level.minimum(energy(flat[:, 1:] - turns * flat[:, :-1]).mean(1) / (2 * entries - 1))


def _fitted(y: Tensor, grid: Grid, least: Tensor, learn_shape: bool, backend: str) -> Noise:
    noise = residual_noise(y, grid, least, learn_shape, backend)
    (rows,) = marked(noise.crowded & noise.white)
    if rows:  # the fit takes in some noise there, so the floor across the beams wins a close call
        floor = _from_beams(*rows.take((y, grid)))
        level = rows.take(noise.level)
        level = torch.where(floor < _CLOSE * level, floor, level)
        noise = noise._replace(level=rows.put(noise.level, level))
    return noise


def _colour(y: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Which samples `[B]` have no floor, and their plateau `[B]`, which is 0 if there is none."""
    beams = y.flatten(1, 3).unflatten(1, (-1, grid.antennas))
    floorless = ~colour.has_floor(beams)
    plateau = y.real.new_zeros(len(y))
    if grid.antennas >= COARSE and (rows := marked(floorless)[0]):
        plateau = rows.put(plateau, colour.plateau(rows.take(beams), grid.layout.panel))
    return floorless, plateau


def estimate_noise(
    y: Tensor, powers: Tensor, grid: Grid, least: Tensor, learn_shape: bool, recipe: Recipe
) -> tuple[Tensor, Noise | None, Evidence]:
    """The noise level `[B]` of `y[B, T, N, A, P]`, and its noise in full unless all of it is white.

    The level is known to be at least `least[B]`, and `powers` are the `pilot_powers`.
    """
    quick = never = full((len(y),), False, torch.bool, y.device)
    if grid.kind.few:
        return _from_few(y, grid), None, Evidence(never, ~never, never, never)
    level = least
    if recipe.white:
        quick = ~never
    elif grid.kind.regular and recipe.white is None:
        level, quick = white_floor(y, grid, powers, recipe.backend)
    evidence, (plain,) = Evidence(quick, never, never, never), marked(quick)
    if plain.whole:
        return level, None, evidence._replace(all_quick=True)

    noise, rows = white_noise(level, y), plain.others()
    y, grid, least = rows.take((y, grid, least))
    found = _fitted(y, grid, least, learn_shape, recipe.backend)
    evidence = evidence._replace(crowded=rows.put(never, found.crowded))
    if grid.kind.regular and grid.size >= 2 * FEWEST_PILOTS:
        floorless, plateau = _colour(y, grid)
        higher = plateau > _PLATEAU * found.level  # there, the fit took the colour for a channel
        evidence = Evidence(*evidence[:2], *rows.put((never, never), (floorless, higher)))
        if coloured := marked(higher)[0]:
            found = coloured.put(found, white_noise(coloured.take(plateau), y))
    noise = rows.put(noise, found)
    return noise.level, noise, evidence
