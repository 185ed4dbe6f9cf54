"""The first stage: from data and pilots to an `Observation`, with its noise and delay window."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.numerics.chance import noise_quantile
from mtcpd_torch.numerics.linear import matrix_power
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.observation import colour
from mtcpd_torch.observation.glance import glance
from mtcpd_torch.observation.grid import Grid
from mtcpd_torch.observation.level import blind_noise
from mtcpd_torch.observation.model import Observation
from mtcpd_torch.observation.survey import Noise, survey
from mtcpd_torch.observation.window import EARLY, window_start

FAINTEST, _FAINTEST_OVER_TIME = 1e-12, 1e-9
"""The noise counts as at least this share of the data's power."""

_FEWEST_PILOTS = 10
"""With fewer, no delay is free to show the noise."""

_CLOSE = 1.3
"""Two noise levels within this factor are a close call."""

_EDGE = 1 / 16
"""The share of the band at either end that counts as its edge."""

_SINGLE_PRECISION = 1e6
"""A sample with more energy than this many noise variances is worked on in complex128."""


@dataclass(frozen=True, eq=False)
class Told:
    """What the caller knows. A stands for the antennas of all polarisations.

    Attributes:
        level: `[B]`, the thermal noise.
        shape: `[B, A, A]`, its covariance over `level`, if that is not the identity.
        complete: whether that covariance includes all interference.
        start: where the delay window starts.
        suspect: whether a glance is known not to be enough.
    """

    level: Tensor | None = None
    shape: Tensor | None = None
    complete: bool = False
    start: float | None = None
    suspect: bool = False

    def select(self, rows: Tensor | slice) -> Told:
        """Some of the samples."""
        level, shape = (None if x is None else x[rows] for x in (self.level, self.shape))
        return replace(self, level=level, shape=shape)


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


def _white(level: Tensor, y: Tensor) -> Noise:
    shapes = torch.eye(y.shape[3], dtype=torch.complex128, device=y.device).repeat(len(y), 2, 1, 1)
    scales = torch.ones(len(y), y.shape[1], y.shape[4], dtype=torch.float64, device=y.device)
    never = torch.zeros_like(level, dtype=torch.bool)
    return Noise(level.double(), shapes, scales, scales > 1, never, never.clone())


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


def _measure(
    y: Tensor, grid: Grid, told: Told, least: Tensor
) -> tuple[Tensor, Noise | None, Tensor]:
    """The level `[B]` of `y[B, T, N, A, observed]`, any `Noise`, and who was surveyed."""

    def from_beams(rows: Tensor | slice) -> Tensor:
        filled = y.shape[-1] / grid.count
        return blind_noise(y[rows].flatten(1, 3), grid.panel) * filled

    plain = torch.zeros_like(least, dtype=torch.bool)
    if grid.count < _FEWEST_PILOTS:
        return from_beams(slice(None)), None, ~plain
    level = least.clone()
    if grid.regular and not told.suspect:
        level, plain = glance(y)
    rows = (~plain).nonzero()[:, 0]
    if len(rows) == 0:
        return level, None, ~plain
    found = survey(y[rows], grid, least[rows], learn_shape=not told.complete)
    if len(grid.shifts) > 1:
        found = _spare_edges(found, y[rows])
    level[rows] = found.level.to(level)
    white = ~found.shaped & ~found.hit.flatten(1).any(1)
    crowded = rows[found.crowded & white]
    if len(crowded):
        # The fit takes in some noise there, so the floor across the beams wins a close call.
        floor = from_beams(crowded)
        level[crowded] = torch.where(floor < _CLOSE * level[crowded], floor, level[crowded])
    if white.all():
        return level, None, ~plain
    noise = _white(level, y)
    for store, part in zip(noise, found, strict=True):
        store[rows] = part
    return level, noise, ~plain


def _colour(y: Tensor, grid: Grid, level: Tensor, surveyed: Tensor) -> tuple[Tensor, Tensor]:
    """Which samples `[B]` have no floor, and their plateau `[B]`, which is 0 if there is none."""
    floorless, plateau = torch.zeros_like(surveyed), torch.zeros_like(level)
    if grid.regular and grid.count >= 2 * _FEWEST_PILOTS and surveyed.any():
        sizes = energy(y).sum((1, 2), keepdim=True)  # a noisy antenna would fill every beam
        y = (
            y
            * (sizes.median(3, keepdim=True).values / sizes.clamp_min(1e-30))
            .clamp_max(1)
            .sqrt()[..., None]
        )
        beams = y.flatten(1, 3).unflatten(1, (-1, grid.antennas))
        floorless[surveyed] = ~colour.has_floor(beams[surveyed])
        if grid.antennas >= colour.FEWEST_ANTENNAS and floorless.any():
            plateau[floorless] = colour.plateau(beams[floorless], grid.panel)
    return floorless, plateau * (plateau > 3 * level)


def _weigh(observation: Observation, noise: Noise, shaped: bool) -> Observation:
    """The observation with the weights and, if `shaped`, the precision that `noise` stands for."""
    grid, dtype = observation.grid, observation.y.dtype
    weights = grid.pick(grid.pilots) / noise.scales
    weights = torch.stack([weights * ~noise.hit, weights * noise.hit], 1)
    classes = 2 if noise.hit.any() else 1
    if (weights == weights[:, :, :1]).all():
        weights = weights[:, :, :1]
    precision = None
    if shaped:  # both polarisations are ports of one array, and get the mean of their covariances
        blocks = rearrange(
            noise.shapes[:, :classes],
            "b c (p m) (q n) -> b c m n p q",
            m=grid.antennas,
            n=grid.antennas,
        )
        mean = blocks.diagonal(dim1=4, dim2=5).mean(4)
        precision = matrix_power(mean, -1).to(dtype)
    return replace(
        observation, weights=weights[:, :classes].to(dtype.to_real()), precision=precision
    )


def observe(y: Tensor, grid: Grid, told: Told) -> list[tuple[Tensor, Observed]]:
    """Look at `y[B, T, N, A, observed]`, which is zero where a snapshot has no pilot.

    Returns the samples in white noise and the others, each with their indices, if there are any.
    """
    data = y.detach()
    if told.shape is not None:
        data = matmul(matrix_power(told.shape, -0.5).to(y.dtype)[:, None, None], data)
    energies = energy(data, 4)
    faintest = FAINTEST if grid.snapshots == 1 else _FAINTEST_OVER_TIME
    least = (faintest * energies / data[0].numel()).clamp_min(1e-24)
    least = least if told.level is None else least.maximum(told.level)
    level, noise, surveyed = _measure(data, grid, told, least)

    floorless, plateau = _colour(data, grid, level, surveyed)
    coloured = plateau > 0
    level, least = level.maximum(plateau), least.maximum(plateau)
    if noise is not None and coloured.any():  # the survey took the colour for a channel
        for store, part in zip(noise, _white(level, data), strict=True):
            store[coloured] = part[coloured]

    thermal = torch.full_like(level, torch.inf)
    if told.level is not None:
        # A white excess may be channel. One with a shape over the antennas is interference.
        interfered = (
            coloured if noise is None else coloured | noise.shaped | noise.hit.flatten(1).any(1)
        )
        thermal = torch.where(interfered, thermal, least)
        chance = noise_quantile(data[0, ..., 0].numel() * grid.count / 3, 0.999)
        level = torch.where(level > chance * least, level, least)
    level = level.maximum(least)

    if told.shape is not None:
        noise, root = noise or _white(level, data), matrix_power(told.shape, 0.5)[:, None]
        noise = noise._replace(shapes=matmul(matmul(root, noise.shapes), root))
    if (energies > _SINGLE_PRECISION * level).any():
        y, level, least, thermal = (
            y.to(torch.complex128),
            level.double(),
            least.double(),
            thermal.double(),
        )

    first = -EARLY / grid.folds if told.start is None else told.start
    start = torch.full_like(level, first, dtype=torch.float64)
    ports = y.flatten(2, 3).unflatten(2, (-1, grid.antennas))
    observation = Observation(ports, grid, level, least, thermal, start)
    observed = Observed(observation, noise, ~surveyed, floorless, coloured)
    white = torch.ones_like(surveyed)
    if noise is not None and told.shape is None:
        white = ~noise.shaped & ~noise.hit.flatten(1).any(1)
    elif noise is not None:
        white = ~white
    parts = []
    for rows, plain in ((white.nonzero()[:, 0], True), ((~white).nonzero()[:, 0], False)):
        if len(rows):
            some = observed if len(rows) == len(y) else observed.select(rows)
            parts.append((rows, _completed(some._replace(noise=None) if plain else some, told)))
    return parts


def _completed(observed: Observed, told: Told) -> Observed:
    """With the weights that its noise and pilots stand for, and with its delay window."""
    observation, noise, grid = observed.observation, observed.noise, observed.observation.grid
    if noise is not None:
        identity = torch.eye(noise.shapes.shape[-1], device=noise.shapes.device)
        observation = _weigh(
            observation, noise, bool((noise.shapes - identity).abs().amax() > 1e-6)
        )
    elif len(grid.pilots) > 1:
        weights = grid.pick(grid.pilots).to(observation.level).expand(len(observation.y), 1, -1, -1)
        observation = replace(observation, weights=weights)
    if grid.folds > 1 and told.start is None:
        observation = replace(observation, start=window_start(observation.detach()))
    return observed._replace(observation=observation)
