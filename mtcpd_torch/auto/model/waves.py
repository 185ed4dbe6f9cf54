"""A plane wave's factors over the array and along the band, and those of its derivatives."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.auto.model.grid import Grid, per_grid
from mtcpd_torch.numerics.algebra import phasors, power

_RUN = 32
"""A tone is built from runs of this length, each a turned copy of the first."""


@per_grid
def array_ramps(grid: Grid, kinds: int) -> Tensor:
    """`[kinds, M]`: what turns `Panel.phasors` into a unit wave, and into each derivative."""
    return torch.cat([grid.panel.ramps, grid.panel.ramps[:1]])[:kinds]


@per_grid
def array_powers(grid: Grid, kinds: int) -> Tensor:
    """The energy `[kinds, M]` of each of those on each antenna."""
    return power(array_ramps(grid, kinds))


@per_grid
def ramps_by_tone(grid: Grid, kinds: int) -> Tensor:
    """The `array_ramps` as `[M S, kinds]`, each on the one of S tones that it goes with.

    The derivative along the delay has the second tone, and the other kinds share the first.
    """
    ramps = array_ramps(grid, kinds).T
    if kinds == 1 or 2 not in grid.modes:
        return ramps.contiguous()
    last = torch.arange(kinds, device=grid.device) == kinds - 1
    return torch.stack([ramps * ~last, ramps * last], 1).flatten(0, 1)


@per_grid
def _from_middle(grid: Grid) -> Tensor:
    k = torch.arange(grid.subcarriers, dtype=torch.float64, device=grid.device)
    return k - grid.each(lambda pattern: [pattern.middle], torch.float64)


@per_grid
def band_ramps(grid: Grid) -> Tensor:
    """`[b, 2, 1, K]`: ones, and the factor that turns a tone into its derivative."""
    slope = (-2j * math.pi * grid.strides[:, 2:] * _from_middle(grid)).to(grid.dtype)
    return torch.stack([torch.ones_like(slope), slope], 1)[:, :, None]


@per_grid
def _tone_parts(grid: Grid) -> tuple[Tensor, Tensor]:
    """The phases `[b, 1, n]` per unit of delay of the runs and within one, and their sizes."""
    k = _from_middle(grid)
    runs, within = k[:, ::_RUN], k[:, :_RUN] - k[:, :1]
    sizes = [grid.count.rsqrt()[:, None].expand_as(runs), torch.ones_like(within)]
    rates = -2 * math.pi * torch.cat([runs, within], 1)
    return rates[:, None], torch.cat(sizes, 1)[:, None].double()


def tones(delay: Tensor, grid: Grid, derivatives: bool = False) -> Tensor:
    """The unit tones `[B, R, K]` at `delay[B, R]`; with their derivatives, `[B, 2 R, K]`.

    Phases count from the middle of the pilots, and the norm is that on one snapshot's pilots.
    """
    (rates, sizes), run = _tone_parts(grid), min(_RUN, grid.subcarriers)
    turns = phasors(delay[..., None] * rates, grid.dtype, sizes)
    plain = (turns[..., :-run, None] * turns[..., None, -run:]).flatten(2)[..., : grid.subcarriers]
    return (plain[:, None] * band_ramps(grid)).flatten(1, 2) if derivatives else plain


@per_grid
def step_sizes(grid: Grid) -> Tensor:
    """The change of place `[b, modes, 3]` for one radian along each mode."""
    strides = torch.diag_embed(grid.strides)
    return torch.stack([strides[:, mode] for mode in grid.modes], 1)
