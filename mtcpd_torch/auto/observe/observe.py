"""From data and pilots to an `Observation`, with its noise and delay window."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.layout import GivenNoise, Layout
from mtcpd_torch.auto.model.observation import Observation, pilot_powers
from mtcpd_torch.auto.observe.combiner import at_antennas
from mtcpd_torch.auto.observe.delay_window import EARLY, window_start
from mtcpd_torch.auto.observe.noise import Evidence, estimate_noise, white_noise
from mtcpd_torch.auto.observe.residual import FAINTEST, Noise
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.numerics.algebra import full
from mtcpd_torch.numerics.chance import noise_quantile
from mtcpd_torch.numerics.linear import factorise, inverse, inverse_root, pseudo_inverse
from mtcpd_torch.numerics.precision import matmul

_ABOVE_ROUNDING = 2.0
"""A floor under this multiple of the faintest noise may be the rounding of noise-free data."""

SINGLE_PRECISION, _CONDITION = 1e6, 10.0
"""A sample is worked on in complex128 if it has more energy than so many noise variances, or a
combiner with a higher condition number."""


Form = tuple[bool, bool, bool]
"""Whether samples need more precision, have white noise, and have weights by snapshot."""


class Observed(NamedTuple):
    """An observation, and what only the last stage and the caller need to know of it."""

    observation: Observation
    noise: Noise | None  # None if it is white
    evidence: Evidence
    energy: Tensor  # [B]: of the data
    polarizations: int = 1  # the ports of each UE antenna
    underrated: Tensor | None = None  # [B], bool: whether a floor shows above the given level
    doubt: Tensor | None = None  # [B, D]: the chance that another copy of each delay is right


def _is_shaped(shapes: Tensor) -> Tensor:
    """Whether `[...]` the covariances `[..., A, A]` differ from the identity."""
    return (shapes - torch.eye(shapes.shape[-1], device=shapes.device)).abs().amax((-2, -1)) > 1e-5


def _with_weights(observation: Observation, noise: Noise, by_snapshot: bool) -> Observation:
    """The observation with the weights and the precision that `noise` stands for."""
    grid, outliers, shapes = observation.grid, noise.outliers, noise.shapes
    weights = (grid.pilots / noise.scales).to(observation.level)
    if outliers.any():
        weights = torch.stack([weights * ~outliers, weights * outliers], 1)
    else:
        weights, shapes = weights[:, None], shapes[:, :1]
    observation = replace(observation, weights=weights if by_snapshot else weights[:, :, :1])
    if not _is_shaped(shapes).any():
        return observation
    # Both polarisations are ports of one array, and get the mean of their covariances.
    sizes = {"m": grid.antennas, "n": grid.antennas}
    blocks = rearrange(shapes, "b c (p m) (q n) -> b c m n p q", **sizes).diagonal(dim1=4, dim2=5)
    return replace(observation, precision=inverse(blocks.mean(4)).to(grid.dtype))


def _levels_beside(
    given: Tensor, least: Tensor, found: Tensor, white: Tensor, shown: Tensor, count: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The `level`, `least` and `thermal` of an `Observation`, and whether `given` seems too low.

    The level `found` on `count` entries replaces it if chance does not explain their ratio. To
    replace a higher one, it must come from a floor that is plainly `shown`.
    """
    shown = shown & (found > _ABOVE_ROUNDING * least)
    higher = found > noise_quantile(count / 3, 0.999) * given
    lower = shown & (found < noise_quantile(count / 3, 0.001) * given)
    level = torch.where(higher | lower, found, given).maximum(least).to(least)
    least = torch.where(lower, least, given.maximum(least)).to(least)
    # A white excess may be channel. Beside a fault, it is part of the fault.
    return level, least, torch.where(white & ~lower, least, math.inf), shown & higher


def observe(y: Tensor, grid: Grid, given: GivenNoise, recipe: Recipe) -> Observed:
    """The noise of `y[B, T, N, A, P]`, which is zero where a snapshot has no pilot.

    Behind a combiner, it is that of the chains. The observation is yet to be `weighted`.
    """
    if given.combiner is not None:
        grid = grid.changed(panel=(y.shape[3], 1), aperture=None)
    data, rows = y.detach(), math.prod(y.shape[1:4])
    if given.shape is not None:
        data = matmul(inverse_root(given.shape).to(y.dtype)[:, None, None], data)
    powers = pilot_powers(data)
    energies = powers.sum((1, 2))
    lowest = (FAINTEST / rows * energies / grid.count).clamp_min(1e-24)
    lowest = lowest.maximum(given.level) if given.complete and given.level is not None else lowest
    found, noise, evidence = estimate_noise(data, powers, grid, lowest, not given.complete, recipe)
    if given.level is None:
        level, least, underrated = found.maximum(lowest).to(lowest), lowest, None
        thermal = full((len(y),), math.inf, lowest.dtype, y.device)
    else:
        # Several streams on few pilots fill the beams, and show no floor.
        seen = given.level.to(found) if grid.kind.few and grid.streams > 1 else found
        white, shown = (True, evidence.quick) if noise is None else (noise.white, ~noise.crowded)
        shown = shown & ~evidence.floorless & ~evidence.plateau & (not given.complete)
        figures = (lowest, seen, white & ~evidence.plateau, shown, rows * grid.count)
        level, least, thermal, underrated = _levels_beside(given.level, *figures)
    levels = (level, torch.where(evidence.plateau, level, least), thermal)
    if given.shape is not None:
        root = factorise(given.shape)[:, None]
        noise = noise or white_noise(found, y)
        noise = noise._replace(shapes=matmul(matmul(root, noise.shapes), root.mH))
    if (polarizations := y.shape[3] // grid.antennas) > 1:
        y = y.flatten(2, 3).unflatten(2, (-1, grid.antennas))
    first = -EARLY / grid.folds if grid.layout.start is None else grid.layout.start
    start = full((len(y),), first, torch.float64, y.device)
    x = Observation(y, grid, recipe.backend, *levels, start, known=given.paths)
    return Observed(x, noise, evidence, energies, polarizations, underrated)


def forms(observed: Observed, given: GivenNoise) -> list[Form]:
    """That of each sample. Those of one `Observation` must have the same."""
    x, noise = observed.observation, observed.noise
    double = observed.energy > SINGLE_PRECISION * x.level
    if given.combiner is not None:
        double = double | (pseudo_inverse(given.combiner)[1] > _CONDITION)
    if x.y.dtype == torch.complex128:
        double = torch.zeros_like(double)
    if noise is None:
        return [(own, True, False) for own in double.tolist()]
    white = noise.white & ~_is_shaped(noise.shapes[:, 0])
    varying = (noise.scales != noise.scales[:, :1]).flatten(1).any(1) | (x.grid.kind.groups > 1)
    return list(map(tuple, torch.stack([double, white, varying], 1).tolist()))


def weighted(observed: Observed, given: GivenNoise, form: Form, layout: Layout) -> Observed:
    """Samples of one `form` with their weights and delay window, on the array of the `layout`."""
    (double, white, by_snapshot), x, doubt = form, observed.observation, None
    noise, grid = None if white else observed.noise, x.grid
    if double:
        levels = {name: getattr(x, name).double() for name in ("level", "least", "thermal")}
        x = replace(x, y=x.y.to(torch.complex128), grid=grid.changed(torch.complex128), **levels)
    if noise is not None:
        x = _with_weights(x, noise, by_snapshot)
    elif not grid.kind.regular:
        x = replace(x, weights=grid.pilots[:, None].to(x.level).expand(len(x.y), -1, -1, -1))
    if grid.folds > 1 and grid.layout.start is None:
        start, doubt = window_start(x.detach())
        x = replace(x, start=start)
    if white and not double:
        vars(x)["total"] = observed.energy  # spares a pass over the data
    if given.combiner is not None:
        x = at_antennas(x, given.combiner, layout)
    return observed._replace(observation=x, noise=noise, doubt=doubt)
