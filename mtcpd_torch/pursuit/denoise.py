"""One chunk through `steering` or `auto`: the search, then the three filters in turn."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.kernels.interface import NEGLIGIBLE, Kernel, Waves
from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.observation.grid import Grid
from mtcpd_torch.observation.level import blind_noise
from mtcpd_torch.pursuit.detection import Detector
from mtcpd_torch.pursuit.diffuse import DiffuseFilter
from mtcpd_torch.pursuit.filters import FreeFilter, PathFilter
from mtcpd_torch.pursuit.greedy import Found, pursue
from mtcpd_torch.pursuit.recipe import Recipe
from mtcpd_torch.result import Estimate, Paths, map_tensors, padded_cat

MAX_RANK = 128

CPU_CHUNK_BYTES = 24 * 2**20
"""Less than for ALS: there are more temporaries, and larger ones are paged in anew each time."""

_GROUPS, _CPU_GROUP_BYTES = 16, 4 * 2**20
"""The filters cost the cube of the highest rank in a batch, so they take groups of similar rank."""


def _paths(waves: Waves, gains: Tensor, grid: Grid) -> Paths:
    """The steered terms, with phases counted from the first antenna and the first subcarrier."""
    x, y, _ = grid.positions
    origin = torch.stack([x[0], y[0], grid.all_positions[0]])
    phase = torch.exp(2j * math.pi * (waves.frequencies * origin).sum(-1)).to(gains.dtype)
    valid = (energy(waves.spatial) > 0) & ~waves.free
    return Paths(
        spatial_frequency=((waves.frequencies[..., :2] + 0.5) % 1 - 0.5) * valid[..., None],
        delay=grid.delay(waves.frequencies[..., 2]) * valid,
        gains=gains * (phase * valid / math.sqrt(grid.entries / grid.ports))[..., None],
        valid=valid,
    )


def denoise(
    y: Tensor,
    grid: Grid,
    kernel: Kernel,
    recipe: Recipe,
    noise_var: Tensor | None,
    max_rank: int,
    fixed: bool,
) -> Estimate:
    """Estimate `[B, N * X * Y, K]` from the normalised `y[B, N * X * Y, observed]`."""
    blind = blind_noise(y.detach(), grid.panel)
    least = torch.zeros_like(blind) if noise_var is None else noise_var
    found = pursue(y.detach(), grid, kernel, recipe, blind, least, max_rank, fixed)
    if noise_var is not None:
        found = found._replace(noise_var=noise_var)

    order = (energy(found.waves.spatial) > 0).sum(1).argsort()
    size = max(math.ceil(len(y) / _GROUPS), 64)
    if y.device.type == "cpu":
        size = min(max(_CPU_GROUP_BYTES // (grid.entries * y.element_size()), 1), 32)
    groups = [_filter(y[rows], found.select(rows), grid, recipe) for rows in order.split(size)]
    return map_tensors(lambda *parts: padded_cat(*parts)[order.argsort()], *groups)


def _filter(y: Tensor, found: Found, grid: Grid, recipe: Recipe) -> Estimate:
    data, noise_var = y.detach(), found.noise_var
    detector = Detector(found.waves, found.level, grid, recipe.prior)
    free = FreeFilter(detector, y.dtype)
    steered = PathFilter(data, detector, recipe, free)
    gains = steered.gains(y if y.requires_grad else None)
    channel, cost = steered.synthesise(gains), steered.cost
    shares = {name: torch.zeros_like(noise_var) for name in ("steering", "free", "diffuse")}
    shares["steering"] = energy(channel.detach(), 2)

    if free.count.any():
        rest = y - grid.pick(channel)
        free.design(rest.detach(), recipe.shrink)
        part = free(rest)
        channel, cost, shares["free"] = channel + part, cost + free.cost, energy(part.detach(), 2)

    rest = y - grid.pick(channel)
    excess = energy(rest.detach(), 2) - noise_var * (grid.entries + 2 * math.sqrt(grid.entries))
    rows = (excess > 0).nonzero()[:, 0]
    if recipe.diffuse and len(rows):
        diffuse = DiffuseFilter(rest.detach()[rows], noise_var[rows].clamp_min(NEGLIGIBLE), grid)
        part = diffuse(rest[rows])
        channel, shares["diffuse"][rows] = (
            channel.index_add(0, rows, part),
            energy(part.detach(), 2),
        )
        cost[rows] += diffuse.cost * (1 - cost[rows] / grid.entries)
    error = cost * noise_var + (0 if recipe.diffuse else excess.clamp_min(0))

    return Estimate(
        channel=channel,
        rank=(detector.strength > 0).sum(1, keepdim=True).expand(-1, grid.ports),
        noise_var=noise_var,
        error_var=error / grid.entries,
        structure=shares,
        paths=_paths(found.waves, gains.detach()[:, 0], grid),
    )
