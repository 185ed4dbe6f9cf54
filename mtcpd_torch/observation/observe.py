"""The first stage: from data and pilots to an `Observation`, with its noise and delay window."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.numerics.batching import marked
from mtcpd_torch.numerics.chance import noise_quantile
from mtcpd_torch.numerics.linear import matrix_power
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.observation.grid import Grid
from mtcpd_torch.observation.model import Observation
from mtcpd_torch.observation.noise import Measured, measure_noise
from mtcpd_torch.observation.survey import Noise
from mtcpd_torch.observation.told import Told
from mtcpd_torch.observation.window import EARLY, window_start

FAINTEST, _FAINTEST_OVER_TIME = 1e-12, 1e-9
"""The noise counts as at least this share of the data's power."""

_SINGLE_PRECISION = 1e6
"""A sample with more energy than this many noise variances is worked on in complex128."""


class Observed(NamedTuple):
    """An observation, and what only the check and the caller need to know of its noise."""

    observation: Observation
    noise: Noise | None  # None if it is white in every sample
    glanced: Tensor  # [B], bool: the noise was taken as white at a glance
    floorless: Tensor  # [B], bool: no delays show a floor of white noise
    coloured: Tensor  # [B], bool: the level is that of a plateau

    def select(self, rows: Tensor) -> Observed:
        """Some of the samples."""
        noise = None if self.noise is None else Noise(*(part[rows] for part in self.noise))
        flags = self.glanced[rows], self.floorless[rows], self.coloured[rows]
        return Observed(self.observation.select(rows), noise, *flags)


def _weighted(observation: Observation, noise: Noise) -> Observation:
    """The observation with the weights and the precision that `noise` stands for."""
    grid, dtype, classes = observation.grid, observation.y.dtype, 2 if noise.hit.any() else 1
    weights = grid.pick(grid.pilots) / noise.scales
    weights = torch.stack([weights * ~noise.hit, weights * noise.hit][:classes], 1)
    if (weights == weights[:, :, :1]).all():
        weights = weights[:, :, :1]
    observation = replace(observation, weights=weights.to(dtype.to_real()))
    shapes = noise.shapes[:, :classes]
    identity = torch.eye(noise.shapes.shape[-1], device=weights.device)
    if (shapes - identity).abs().amax() < 1e-6:
        return observation
    # Both polarisations are ports of one array, and get the mean of their covariances.
    sizes = {"m": grid.antennas, "n": grid.antennas}
    blocks = rearrange(shapes, "b c (p m) (q n) -> b c m n p q", **sizes).diagonal(dim1=4, dim2=5)
    return replace(observation, precision=matrix_power(blocks.mean(4), -1).to(dtype))


def _levels(measured: Measured, told: Told, least: Tensor, entries: float) -> list[Tensor]:
    """The `level`, `least` and `thermal` of an `Observation`."""
    level = measured.noise.level.to(least).maximum(least)
    thermal = torch.full_like(level, torch.inf)
    least = torch.where(measured.coloured, level, least)
    if told.level is not None:
        # A white excess may be channel. Beside a fault, it is part of the fault.
        thermal = torch.where(measured.noise.white & ~measured.coloured, least, thermal)
        level = torch.where(level > noise_quantile(entries / 3, 0.999) * least, level, least)
    return [level, least, thermal]


def _completed(observed: Observed, told: Told) -> Observed:
    """With the weights that its noise and pilots stand for, and with its delay window."""
    observation, grid = observed.observation, observed.observation.grid
    if observed.noise is not None:
        observation = _weighted(observation, observed.noise)
    elif len(grid.pilots) > 1:
        weights = grid.pick(grid.pilots).to(observation.level)
        observation = replace(observation, weights=weights.expand(len(observation.y), 1, -1, -1))
    if grid.folds > 1 and told.start is None:
        observation = replace(observation, start=window_start(observation.detach()))
    return observed._replace(observation=observation)


def observe(y: Tensor, grid: Grid, told: Told) -> list[tuple[Tensor, Observed]]:
    """Look at `y[B, T, N, A, observed]`, which is zero where a snapshot has no pilot.

    Returns the samples in white noise and the others, each with their indices, if there are any.
    """
    data = y.detach()
    if told.shape is not None:
        data = matmul(matrix_power(told.shape, -0.5).to(y.dtype)[:, None, None], data)
    energies, faintest = energy(data, 4), FAINTEST if grid.snapshots == 1 else _FAINTEST_OVER_TIME
    least = (faintest * energies / data[0].numel()).clamp_min(1e-24)
    least = least if told.level is None else least.maximum(told.level)
    measured = measure_noise(data, grid, told, least)

    noise, white = measured.noise, measured.noise.white
    if told.shape is not None:
        root, white = matrix_power(told.shape, 0.5)[:, None], torch.zeros_like(white)
        noise = noise._replace(shapes=matmul(matmul(root, noise.shapes), root))
    levels = _levels(measured, told, least, data[0, ..., 0].numel() * grid.count)
    precise, *groups = marked(energies > _SINGLE_PRECISION * levels[0], white, ~white)
    if len(precise):
        y = y.to(torch.complex128)
    level, least, thermal = (x.to(y.dtype.to_real()) for x in levels)
    first = -EARLY / grid.folds if told.start is None else told.start
    start = torch.full_like(level, first, dtype=torch.float64)
    ports = y.flatten(2, 3).unflatten(2, (-1, grid.antennas))
    observation = Observation(ports, grid, level, least, thermal, start)

    parts = []
    for rows, own in zip(groups, (None, noise), strict=True):
        observed = Observed(observation, own, *measured[1:])
        if len(rows):
            some = observed if len(rows) == len(y) else observed.select(rows)
            parts.append((rows, _completed(some, told)))
    return parts
