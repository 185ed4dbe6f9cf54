"""The last stage: does the data bear the estimate out? If not, say why and fall back."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from dataclasses import replace

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy, power
from mtcpd_torch.numerics.interpolation import linear_weights
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.observation.colour import FEWEST_ANTENNAS
from mtcpd_torch.observation.glance import per_subcarrier
from mtcpd_torch.observation.hits import raised
from mtcpd_torch.observation.level import taper
from mtcpd_torch.observation.model import Observation
from mtcpd_torch.observation.observe import FAINTEST, Observed
from mtcpd_torch.pursuit.detection import base_threshold
from mtcpd_torch.pursuit.filtered import Filtered
from mtcpd_torch.pursuit.hardware import keep_misfits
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

_FEWEST_ENTRIES, _FEWEST_SUBCARRIERS, _MOST_KNOWN = 20, 3, 0.85
"""What a blind noise level needs: entries, subcarriers, and at most this share fitted."""

_PARTS = 8
"""The decay is measured between the last two of this many parts of the delay window."""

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
        noiseless = level < 2000 * FAINTEST * total / entries
        if grid.antennas < FEWEST_ANTENNAS:
            cause[observed.floorless & (share > torch.where(noiseless, 0.2, 0.4))] = 2
        few = entries < _FEWEST_ENTRIES or grid.count < _FEWEST_SUBCARRIERS
        cause[((share > _MOST_KNOWN) & ~noiseless) | few] = 1
    cause[(misfit > entries / 4) & (misfit + x.known > entries)] = 3
    kept = observation.inner(x.fitted, x.fitted) / level
    nothing = kept < 2 * (x.known + base_threshold(observation))
    interfered = observed.coloured
    if noise is not None:
        interfered = interfered | noise.shaped & (
            noise.shapes[:, 0].diagonal(dim1=1, dim2=2).real.median(1).values > _DOMINANT
        )
    cause[nothing & interfered] = 4
    return cause * (total > 0)


def _interpolated(x: Filtered, observation: Observation, noise_var: Tensor) -> Filtered:
    """The data itself, with straight lines between the pilots and between the snapshots."""
    grid, y = observation.grid, observation.y
    everywhere = torch.arange(grid.subcarriers, device=y.device).double()
    masks = grid.pick(grid.pilots).expand(grid.snapshots, -1)
    filled = grid.spread_out(y)
    if not grid.complete:
        lines = [linear_weights(grid.columns[mask].double(), everywhere) for mask in masks]
        pairs = zip(y.unbind(1), masks, lines, strict=True)
        filled = torch.stack([matmul(s[..., mask], w.T.to(y.dtype)) for s, mask, w in pairs], 1)
    weights = linear_weights(grid.times, grid.wanted).to(y.dtype)
    channel = matmul(weights, filled.flatten(2)).view_as(x.channel)
    # Off the pilots, its distance from the model's estimate is all that is known of its error.
    nearest, exact = grid.nearest
    seen = grid.pilots.expand(grid.snapshots, -1)[nearest] & exact[:, None]
    apart = power((channel - x.channel).detach()).mean((3, 4)) + x.error
    error = noise_var.view(-1, 1, 1, 1) + apart * ~seen
    return replace(x, channel=channel, error=error, profile=torch.ones_like(x.profile))


def _wrapped(x: Filtered, observation: Observation) -> Tensor:
    """The power `[B, S]` that probably lies beyond the delay window, from the decay at its end."""
    grid, first = observation.grid, x.channel.detach()[:, :, 0].flatten(2, 3)
    turn = grid.tones(-observation.start, first.dtype) * taper(grid.subcarriers, first)
    size = _PARTS * grid.folds * math.ceil(grid.bins / (_PARTS * grid.folds))
    profile = power(torch.fft.ifft(first * turn[:, None, None], size, norm="forward")).sum(2)
    profile = profile / profile.sum(2, keepdim=True).clamp_min(1e-30)
    parts = profile.unflatten(2, (grid.folds, _PARTS, -1))[:, :, 0].sum(3)
    before, last = parts[..., -2], parts[..., -1]
    decay = (last / before.clamp_min(1e-30)).clamp_max(1)
    return last.minimum(before) * decay * power(first).mean((2, 3))


def overlooked(observed: Observed, residual: Tensor, level: Tensor) -> Tensor:
    """The samples `[B]` whose `residual` shows a fault that a glance at the noise missed."""
    observation = observed.observation
    if not observed.glanced.any() or len(observation.grid.shifts) > 1:  # they fit the edges
        return torch.zeros_like(observed.glanced)
    white = (
        (residual.conj() * observation.weigh(residual)).real.mean((2, 3))
        if observation.weights is not None
        else per_subcarrier(residual)
    )
    pilots, terms = (
        observation.grid.pick(observation.grid.pilots),
        residual.shape[2] * residual.shape[3],
    )
    usual = white.median(2, keepdim=True).values.maximum(level[:, None, None])
    return observed.glanced & (raised(white / usual, pilots, terms) > 1).flatten(1).any(1)


def check(
    x: Filtered, observed: Observed, level: Tensor, recipe: Recipe, blind: bool
) -> tuple[Filtered, Tensor]:
    """The estimate to hand out, and the index `[B]` into `CAUSES` of what is wrong with it."""
    observation, noise = observed.observation, observed.noise
    grid, entries = observation.grid, observation.entries
    noise_var, rest = level.minimum(observation.thermal), observation.y - x.fitted
    misfit = observation.inner(rest, rest) / noise_var - entries - 2 * math.sqrt(entries)
    misfit = misfit.clamp_min(0)
    error = x.error + (misfit * noise_var / entries).view(-1, 1, 1, 1)
    if grid.folds > 1 and grid.width is None:
        gaps = ~grid.pilots.any(0) | (len(grid.shifts) > 1)
        error = error + 2 * _wrapped(x, observation)[:, :, None, None] * gaps
    x = replace(x, error=error)
    if not grid.complete or grid.at is not None:
        x = _bounded(x)
    if recipe.fixed:  # the caller asked for just these terms
        return x, torch.zeros_like(x.rank)

    cause = _cause(x, observed, noise_var, misfit, blind)
    if len(grid.shifts) > 1:  # the input is a sum of streams, and no estimate of any
        return x, cause
    x = keep_misfits(x, observed, noise_var)
    rows = cause.nonzero()[:, 0]
    if len(rows):
        if noise is not None:
            noise_var = noise_var * noise.shapes[:, 0].diagonal(dim1=1, dim2=2).real.mean(1).to(
                level
            )
        x = with_rows(
            x, rows, _interpolated(x.select(rows), observation.select(rows), noise_var[rows])
        )
    return x, cause


def _bounded(x: Filtered) -> Filtered:
    """Fade the estimate out where its error nears the channel's power, as far from any pilot."""
    powers = power(x.fitted.detach()).mean((1, 2, 3, 4)).view(-1, 1, 1, 1) / x.channel.shape[1]
    least = x.error.amin((2, 3), keepdim=True)
    excess = ((x.error - least) / (powers + least).clamp_min(1e-30) - 1).clamp_min(0)
    gains = 1 / (1 + excess).square()
    error = x.error.minimum(1.2 * (powers + least))
    return replace(x, channel=x.channel * gains[:, :, :, None, None], error=error)
