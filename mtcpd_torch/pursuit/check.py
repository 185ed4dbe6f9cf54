"""The last stage: does the data bear the estimate out? If not, say why and fall back."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from dataclasses import replace

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.numerics.batching import marked
from mtcpd_torch.observation.colour import FEWEST_ANTENNAS
from mtcpd_torch.observation.glance import per_subcarrier
from mtcpd_torch.observation.hits import any_raised
from mtcpd_torch.observation.observe import FAINTEST, Observed
from mtcpd_torch.pursuit.detection import base_threshold
from mtcpd_torch.pursuit.filtered import Filtered
from mtcpd_torch.pursuit.gaps import faded, interpolated, wrapped
from mtcpd_torch.pursuit.hardware import keep_misfits, may_misfit
from mtcpd_torch.pursuit.recipe import Recipe
from mtcpd_torch.result import with_rows

CAUSES = (
    "",
    "too few entries are free of the channel to show the noise; give noise_var",
    "the noise is coloured in delay or absent, and too few antennas tell it from the channel; "
    "give the measured subcarriers as pilots, or noise_var",
    "the residual is no noise, so the model does not fit; check the array and delay_range, "
    "or use method 'auto'",
    "everything looks like interference; divide the pilot symbols out, or give noise_cov",
)
"""Why a sample is unreliable, with the option that helps. The first stands for a reliable one."""

_TOO_FEW, _COLOURED, _MISFIT, _NOTHING_LEFT = range(1, 5)

_FEWEST_ENTRIES, _FEWEST_SUBCARRIERS, _MOST_KNOWN = 20, 3, 0.85
"""What a blind noise level needs: entries, subcarriers, and at most this share fitted."""

_NOISELESS, _DENSE, _DENSE_IF_NOISELESS = 2000 * FAINTEST, 0.4, 0.2
"""Under this share of the power, a level is no noise. Without a floor, a fit that takes the other
shares of the entries may be fitting coloured noise."""

_DOMINANT = 15.0
"""If nothing is left beside interference this far above the noise, it may be the channel."""


def count_causes(cause: Tensor) -> Counter[str]:
    """The number of unreliable samples by cause, from their indices `[B]` into `CAUSES`."""
    return Counter(CAUSES[index] for index in cause.tolist() if index)


def warn_unreliable(causes: Counter[str], stacklevel: int = 3) -> None:
    """One warning for all unreliable samples, if there are any."""
    if causes:
        reasons = ". ".join(f"In {count}, {cause}" for cause, count in causes.items())
        message = f"{causes.total()} sample(s) are unreliable, and were not denoised. {reasons}"
        warnings.warn(message, stacklevel=stacklevel)


def _cause(x: Filtered, observed: Observed, level: Tensor, misfit: Tensor, blind: bool) -> Tensor:
    """The index `[B]` into `CAUSES`."""
    observation, noise = observed.observation, observed.noise
    entries, grid = observation.entries, observation.grid
    share, total = x.known / entries, energy(observation.y.detach(), 4)
    cause = torch.zeros_like(x.rank)
    if blind:
        noiseless = level < _NOISELESS * total / entries
        if grid.antennas < FEWEST_ANTENNAS:
            dense = share > torch.where(noiseless, _DENSE_IF_NOISELESS, _DENSE)
            cause.masked_fill_(observed.floorless & dense, _COLOURED)
        few = entries < _FEWEST_ENTRIES or grid.count < _FEWEST_SUBCARRIERS
        cause.masked_fill_((share > _MOST_KNOWN) & ~noiseless | few, _TOO_FEW)
    # The estimate's error is about misfit + known, and that of the input is entries.
    cause.masked_fill_(misfit > (entries - x.known).clamp_min(entries / 4), _MISFIT)

    interfered = observed.coloured
    if noise is not None:
        interfered = interfered | noise.shaped & (noise.variances.median(1).values > _DOMINANT)
    kept = observation.inner(x.fitted, x.fitted) / level
    emptied = interfered & (kept < 2 * (x.known + base_threshold(observation)))
    cause.masked_fill_(emptied, _NOTHING_LEFT)
    return cause * (total > 0)


def overlooked(observed: Observed, residual: Tensor, level: Tensor) -> Tensor:
    """The samples `[B]` whose `residual` shows a fault that a glance at the noise missed."""
    observation, grid = observed.observation, observed.observation.grid
    if not grid.regular or len(grid.shifts) > 1:  # shared pilots fit their edges
        return torch.zeros_like(observed.glanced)
    if observation.weights is None:
        powers = per_subcarrier(residual)
    else:
        powers = (residual.conj() * observation.weigh(residual)).real.mean((2, 3))
    usual = powers.median(2, keepdim=True).values.maximum(level[:, None, None])
    return observed.glanced & any_raised(powers / usual, residual.shape[2] * residual.shape[3])


def check(
    x: Filtered, observed: Observed, level: Tensor, recipe: Recipe, blind: bool
) -> tuple[Filtered, Tensor]:
    """The estimate to hand out, and the index `[B]` into `CAUSES` of what is wrong with it."""
    observation, noise = observed.observation, observed.noise
    grid, entries = observation.grid, observation.entries
    noise_var = level.minimum(observation.thermal)
    misfit = observation.misfit(x.fitted) / noise_var - entries - 2 * math.sqrt(entries)
    misfit = misfit.clamp_min(0)
    error = x.error + (misfit * noise_var / entries).view(-1, 1, 1, 1)
    if grid.folds > 1 and grid.width is None:
        gaps = ~grid.pilots.any(0) | (len(grid.shifts) > 1)
        error = error + 2 * wrapped(x, observation)[:, :, None, None] * gaps
    x = replace(x, error=error)
    if not grid.complete or grid.at is not None:
        x = faded(x)
    if recipe.fixed:  # the caller asked for just these terms
        return x, torch.zeros_like(x.rank)

    cause = _cause(x, observed, noise_var, misfit, blind)
    if len(grid.shifts) > 1:  # the input is a sum of streams, and no estimate of any
        return x, cause
    rows, mendable = marked(cause > 0, may_misfit(x, observed))
    if len(mendable):
        x = keep_misfits(x, observed, noise_var)
    if len(rows) == 0:
        return x, cause
    if noise is not None:
        noise_var = noise_var * noise.variances.mean(1).to(level)
    given = interpolated(x.select(rows), observation.select(rows), noise_var[rows])
    return with_rows(x, rows, given), cause
