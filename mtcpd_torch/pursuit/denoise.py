"""`auto` and `steering`: a sample passes once through observe, search, filter and check."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.numerics.batching import indices, marked
from mtcpd_torch.observation.geometry import Geometry, Masks
from mtcpd_torch.observation.grid import Grid
from mtcpd_torch.observation.observe import Observed, observe
from mtcpd_torch.observation.pilots import informative
from mtcpd_torch.observation.survey import Noise
from mtcpd_torch.observation.told import Told
from mtcpd_torch.pursuit import constants as tuned
from mtcpd_torch.pursuit.check import check, overlooked
from mtcpd_torch.pursuit.filtered import Filtered
from mtcpd_torch.pursuit.filters import apply_filters
from mtcpd_torch.pursuit.recipe import Recipe
from mtcpd_torch.pursuit.search import search
from mtcpd_torch.result import Paths, in_order, with_rows


@dataclass(frozen=True, eq=False)
class Outcome:
    """S counts the streams, A the wanted times, and M the antennas of all polarisations."""

    channel: Tensor  # [B, S, A, N, M, K]
    error: Tensor  # [B, S, A, K]: the variance per entry
    profile: Tensor  # [B, N, M]: how that varies over the antennas, with mean 1
    noise_var: Tensor  # [B]
    excess: Tensor  # [B, M, M]: the noise's covariance above `noise_var`; [B, 0, M] if none has any
    cause: Tensor  # [B]: an index into `check.CAUSES`
    shares: Tensor  # [B, 3]: the energy in each of `filtered.STRUCTURES`
    rank: Tensor  # [B]
    paths: Paths


def _excess(noise: Noise, grid: Grid, level: Tensor, noise_var: Tensor) -> Tensor:
    """The covariance `[B, M, M]` of the noise, averaged over the pilots, above `noise_var[B]`."""
    scales = noise.scales * grid.pick(grid.pilots) / (grid.count * grid.snapshots)
    shares = torch.stack([(scales * ~noise.hit).sum((1, 2)), (scales * noise.hit).sum((1, 2))], 1)
    covariance = (noise.shapes * (shares * level[:, None])[..., None, None]).sum(1)
    return covariance - noise_var[:, None, None] * torch.eye(
        covariance.shape[1], device=level.device
    )


def _denoise(y: Tensor, grid: Grid, told: Told, recipe: Recipe) -> Outcome:
    """Estimate from `y[B, T, N, M, observed]`, all on one grid."""
    polarizations, parts = y.shape[3] // grid.antennas, []
    for rows, observed in observe(y, grid, told):
        found = search(observed.observation, recipe, polarizations)
        filtered = apply_filters(found, recipe, polarizations)
        checked = check(filtered, observed, found.level, recipe, blind=told.level is None)
        outcome = _outcome(y, *checked, observed, found.level, told.select(rows))

        # A weak fault at the edge of the band shows only once the paths are out of the way.
        (missed,) = marked(overlooked(observed, found.waves.residual, found.level))
        if len(missed) and not recipe.fixed:
            closely = replace(told.select(rows[missed]), suspect=True)
            outcome = with_rows(outcome, missed, _denoise(y[rows[missed]], grid, closely, recipe))
        parts.append((rows, outcome))
    return in_order(parts)


def _outcome(
    y: Tensor, x: Filtered, cause: Tensor, observed: Observed, level: Tensor, told: Told
) -> Outcome:
    """The checked estimate in the layout and precision of `y`, with its noise."""
    real, level = y.dtype.to_real(), level.minimum(observed.observation.thermal)
    noise_var = level if told.level is None else told.level
    excess = y.new_zeros(len(level), 0, y.shape[3])
    if observed.noise is not None:
        excess = _excess(observed.noise, observed.observation.grid, level, noise_var).to(y.dtype)
    return Outcome(
        channel=x.channel.to(y.dtype).reshape(*x.channel.shape[:3], *y.shape[2:4], -1),
        error=x.error.to(real),
        profile=x.profile.to(real).reshape(len(level), *y.shape[2:4]),
        noise_var=noise_var.to(real),
        excess=excess,
        cause=cause,
        shares=x.shares.to(real),
        rank=x.rank,
        paths=replace(x.paths, gains=x.paths.gains.to(y.dtype)),
    )


def _window(y: Tensor, pilots: Masks, geometry: Geometry, told: Told, recipe: Recipe) -> Outcome:
    """Estimate from `y[B, T, N, M, K]`, all with the same `pilots[T, K]`."""
    grid = geometry.grid(pilots, y.device)
    period, lobe = grid.alias
    if grid.width is not None and lobe > 0.999 and grid.width > 1 / period + 1e-9:
        raise ValueError(
            f"delay_range is {grid.width:g} wide, but pilots with a period of {period} tell "
            f"at most {1 / period:g} apart; narrow it"
        )
    y = grid.pick(y)
    if len(grid.pilots) > 1:
        y = torch.where(grid.pick(grid.pilots)[:, None, None], y, 0)
    outcome = _denoise(y, grid, told, recipe)
    assert outcome.paths.doppler is not None
    doppler = outcome.paths.doppler / geometry.step
    return replace(outcome, paths=replace(outcome.paths, doppler=doppler))


def _sequence(y: Tensor, pilots: Masks, geometry: Geometry, told: Told, recipe: Recipe) -> Outcome:
    """As `_window`, for any length. Each wanted time is served by the window around it."""
    seen = np.flatnonzero(pilots.any(1)).tolist()
    if len(seen) < len(pilots):
        geometry = replace(
            geometry, times=tuple(geometry.times[t] for t in seen), at=geometry.wanted
        )
        y, pilots = y[:, seen], pilots[seen]
    if len(seen) <= tuned.WINDOW:
        return _window(y, pilots, geometry, told, recipe)

    place = np.searchsorted(geometry.times, geometry.wanted) - (tuned.WINDOW - tuned.HOP) // 2
    starts = (place // tuned.HOP * tuned.HOP).clip(0, len(seen) - tuned.WINDOW)
    first: Outcome | None = None
    for start in dict.fromkeys(starts.tolist()):
        span, served = slice(start, start + tuned.WINDOW), np.flatnonzero(starts == start).tolist()
        part = replace(
            geometry, times=geometry.times[span], at=tuple(geometry.wanted[a] for a in served)
        )
        outcome = _window(y[:, span], pilots[span], part, told, recipe)
        if first is None:
            channel, error = (
                x.new_empty(*x.shape[:2], len(starts), *x.shape[3:])
                for x in (outcome.channel, outcome.error)
            )
            first = replace(outcome, channel=channel, error=error)
        first.channel[:, :, served], first.error[:, :, served] = outcome.channel, outcome.error
        first = replace(first, cause=first.cause.maximum(outcome.cause))
    assert first is not None
    return first


def denoise(y: Tensor, pilots: Tensor, geometry: Geometry, told: Told, recipe: Recipe) -> Outcome:
    """Estimate from the normalised `y[B, T, N, M, K]`, which is zero off its `pilots[B, T, K]`.

    Those are on the host. Samples with the same pilots go through together.
    """
    masks = informative(y.detach().flatten(2, 3), pilots).numpy()
    if (masks == masks[:1]).all():
        return _sequence(y, masks[0], geometry, told, recipe)
    patterns, which = np.unique(masks, axis=0, return_inverse=True)
    parts = []
    for index, pattern in enumerate(patterns):
        rows = indices(which == index, y.device)
        parts.append((rows, _sequence(y[rows], pattern, geometry, told.select(rows), recipe)))
    return in_order(parts)
