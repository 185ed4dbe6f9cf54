"""The second stage: the explanations of a sample that are worth filtering.

Plane waves are always tried. Where they leave doubt, so are plane waves on antennas with gain
errors, delays with no direction, and the snapshots one at a time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.numerics.batching import marked
from mtcpd_torch.numerics.chance import noise_quantile
from mtcpd_torch.observation.model import Observation
from mtcpd_torch.observation.spectrum import spectrum
from mtcpd_torch.pursuit import calibration
from mtcpd_torch.pursuit import constants as tuned
from mtcpd_torch.pursuit.greedy import Found, pursue
from mtcpd_torch.pursuit.recipe import Recipe
from mtcpd_torch.pursuit.smooth import smooth_suits

_FEW_ROWS = 8
"""With no more antennas and ports than this, spectra are too coarse to compare snapshots by."""


@dataclass(frozen=True, eq=False)
class Explanations:
    """Each but the first is for the samples that its first entry lists."""

    level: Tensor  # [B]: the lowest noise level that any of them shows
    waves: Found
    calibrated: tuple[Tensor, Found, Tensor] | None = None  # with the gains [B, N, M]
    array_free: tuple[Tensor, Observation, Tensor | None] | None = None  # see `without_array`
    delays: Found | None = None  # of `array_free`
    apart: tuple[Tensor, Explanations] | None = None  # of each snapshot as a sample


def _crowd(found: Found) -> Tensor:
    """The energy `[B, R]` of all terms in each term's delay bin."""
    taps = (found.terms.places[..., 2] % 1 * found.observation.grid.span).long()
    return (found.terms.energy[:, :, None] * (taps[:, :, None] == taps[:, None])).sum(1)


def _directed(found: Found, crowd: Tensor) -> Tensor:
    """Whether `[B]` the strongest delay has a main direction, as on a nearly calibrated array."""
    return found.terms.energy[:, 0] > tuned.DIRECTED * crowd[:, 0]


def _array_is_little_help(found: Found, crowd: Tensor) -> Tensor:
    """Whether `[B]` a filter in delay alone might come near the error of the plane waves.

    Its error is one noise variance per row and loud delay. Theirs is one per parameter, and the
    energy of the loud delays that they leave.
    """
    observation, level = found.observation, found.level
    grid, rows = observation.grid, observation.rows
    if smooth_suits(grid) or grid.antennas <= tuned.SMOOTH_MOST_ANTENNAS:
        return torch.ones_like(level, dtype=torch.bool)
    rest = found.profile / level[:, None]
    usual = rest.median(1, keepdim=True).values
    loud = (rest / usual.clamp(1e-9, 1) - noise_quantile(rows, 1 - 0.05 / grid.count)).clamp_min(0)
    strength = found.terms.energy / level[:, None]
    delay_only = (rows * strength / (rows + crowd / level[:, None])).sum(1)
    unexplained = rows * loud.sum(1) * grid.count / grid.bins
    waves = (strength > 0).sum(1) * (observation.ports + 1.5) + unexplained
    if grid.side_lobe:
        waves = waves * (1 + tuned.CROWDING * waves / observation.entries)
    return waves > tuned.PROMISING * delay_only


def _snapshots_differ(found: Found) -> Tensor:
    """Whether `[B]` some two successive snapshots have their power at other beams or delays."""
    observation = found.observation.detach()
    if observation.rows <= _FEW_ROWS * observation.grid.snapshots:
        return torch.ones_like(found.level, dtype=torch.bool)
    each = observation.snapshots_apart()
    fitted = (observation.y - found.residual).view_as(each.y)
    sizes = spectrum(each.weigh(fitted), each).sqrt()
    sizes = rearrange(sizes, "(b t) m d -> b t (m d)", b=len(observation.y))
    sizes = torch.nn.functional.normalize(sizes, dim=2, eps=1e-30)
    return (sizes[:, 1:] * sizes[:, :-1]).sum(2).amin(1) < tuned.ALIKE


def search(observation: Observation, recipe: Recipe, polarizations: int) -> Explanations:
    """Explain an observation whose ports are `polarizations` for each UE antenna."""
    grid, waves = observation.grid, pursue(observation, recipe)
    crowd = _crowd(waves)
    wasteful = uncalibrated = unsteady = torch.zeros_like(waves.level, dtype=torch.bool)
    if recipe.gains or recipe.free or recipe.smooth:
        wasteful = _array_is_little_help(waves, crowd)
    if recipe.gains and not recipe.fixed and grid.antennas >= calibration.FEWEST_ANTENNAS:
        uncalibrated = calibration.suspect(waves, polarizations)
        if grid.antennas > _FEW_ROWS and not smooth_suits(grid):
            uncalibrated |= wasteful  # many terms may have taken the errors in
        uncalibrated &= _directed(waves, crowd)
    if grid.snapshots > 1 and not recipe.fixed:
        unsteady = _snapshots_differ(waves)
    with_gains, without_array, apart = marked(uncalibrated, wasteful, unsteady)

    result = Explanations(waves.level.clone(), waves)
    if len(with_gains):
        found, gains = calibration.calibrate(observation.select(with_gains), recipe, polarizations)
        result.level[with_gains] = result.level[with_gains].minimum(found.level)
        result = replace(result, calibrated=(with_gains, found, gains))
    if len(without_array) and (recipe.free or recipe.smooth):
        flat, colouring = observation.select(without_array).without_array()
        result = replace(result, array_free=(without_array, flat, colouring))
        if recipe.free and grid.antennas > 1:
            delays = pursue(flat, replace(recipe, prior=False))
            result.level[without_array] = result.level[without_array].minimum(delays.level)
            result = replace(result, delays=delays)
    if len(apart):
        each = observation.select(apart).snapshots_apart()
        result = replace(result, apart=(apart, search(each, recipe, polarizations)))
    return result
