"""One fit of a measurement: observe, search, filter and validate."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mtcpd_torch.auto.arrivals import arrivals
from mtcpd_torch.auto.filters.combine import apply_filters
from mtcpd_torch.auto.filters.filtered import Filtered
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.aperture import COORDINATES
from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.layout import GivenNoise, Layout
from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.auto.observe.combiner import observe_chains
from mtcpd_torch.auto.observe.observe import Observed, observe
from mtcpd_torch.auto.observe.residual import Noise
from mtcpd_torch.auto.prior import Prior
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.auto.search.explanations import Explanations, search, with_own_floor
from mtcpd_torch.auto.search.pursuit import pursue
from mtcpd_torch.auto.validate.check import is_suspect, overlooked, validate
from mtcpd_torch.auto.validate.score import akaike_score
from mtcpd_torch.numerics.algebra import full
from mtcpd_torch.numerics.rows import Rows, grouped, in_order, marked
from mtcpd_torch.numerics.small import Numbers, bookkeeping
from mtcpd_torch.result import Paths


@dataclass(frozen=True, eq=False)
class Fit:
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
    prior: Prior
    detected: Tensor  # [B, S], bool: see `arrivals`
    timing: Tensor  # [B, S]
    signal: Tensor  # [B, 2]: the channel's energy on the pilots, and the number of their entries
    suspect: Tensor  # [B], bool: see `is_suspect`
    score: Tensor | None = None  # [B]: see `akaike_score`


def on_grids(measurement: Measurement, layout: Layout) -> Iterator[tuple[Rows, Tensor, Grid]]:
    """The samples with one kind of pilots, their data `[B, T, N, M, P]`, and their grid."""
    patterns = measurement.patterns
    for _, rows in grouped([pattern.kind for pattern in patterns], measurement.device):
        own, y = [patterns[row] for row in rows.host], rows.take(measurement.y)
        for pattern in set(own):
            _check_width(layout, pattern)
        grid = Grid.of(layout, own, max(len(x.columns) for x in own), y.dtype, y.device)
        data = grid.pick(y)
        if not grid.unweighted:
            data = torch.where(grid.pilots[:, :, None, None], data, 0)
        yield rows, data, grid


def fit(measurement: Measurement, prior: Prior | None, scored: bool) -> Fit:
    """The fit of samples with pilots in every snapshot. It has a score if `scored`."""
    layout, parts = measurement.layout, []
    for rows, y, grid in on_grids(measurement, layout.in_steps()):
        given, start = rows.take((measurement.given, prior))
        parts.append((rows, _on_grid(y, grid, given, start, measurement.recipe, scored)))
    x = in_order(parts)
    if layout.step == 1 or x.paths.doppler is None:
        return x
    return replace(x, paths=replace(x.paths, doppler=x.paths.doppler / layout.step))


def _check_width(layout: Layout, pattern: Pattern) -> None:
    period = pattern.kind.period
    if layout.width is not None and pattern.alias > 0.999 and layout.width > 1 / period + 1e-9:
        raise ValueError(
            f"delay_range is {layout.width:g} wide, but pilots with a period of {period} tell "
            f"at most {1 / period:g} apart; narrow it"
        )


def _on_grid(
    y: Tensor,
    grid: Grid,
    given: GivenNoise,
    prior: Prior | None,
    recipe: Recipe,
    scored: bool,
    thorough: bool = False,
) -> Fit:
    """`fit` for `y[B, T, N, M, P]`. See `observe` for `thorough`."""
    polarizations, parts = max(y.shape[3] // grid.antennas, 1), []
    first_stage = observe if given.combiner is None else observe_chains
    for rows, observed in first_stage(y, grid, given, recipe.backend, thorough):
        start = prior and rows.take(prior).terms(observed.observation.level)
        waves = pursue(observed.observation, recipe, start=start)
        if observed.underrated is not None and observed.underrated.any():
            waves = with_own_floor(waves, observed.underrated)
            observed = observed._replace(observation=waves.observation)
        found = search(waves, recipe, polarizations)
        filtered = apply_filters(found, recipe, polarizations)
        checked = validate(filtered, observed, found.level, recipe, blind=given.level is None)
        x = _as_fit(y, *checked, observed, found, rows.take(given.level))
        if scored:
            x = replace(x, score=akaike_score(*checked, observed, found.level))
        # A weak fault at the edge of the band shows only once the paths are out of the way.
        (missed,) = marked(overlooked(filtered, observed, found.level))
        if missed and not recipe.fixed:
            own = missed.take((*rows.take((y, grid, given)), x.prior.strongest()))
            x = missed.put(x, _on_grid(*own, recipe, scored, thorough=True))
        parts.append((rows, x))
    return in_order(parts)


def _excess(noise: Noise, grid: Grid, level: Tensor, noise_var: Tensor) -> Tensor:
    """The covariance `[B, M, M]` of the noise, averaged over the pilots, above `noise_var[B]`."""
    scales = noise.scales * grid.pilots / (grid.count * grid.snapshots)[:, None, None]
    shares = torch.stack(
        [(scales * own).sum((1, 2)) for own in (~noise.outliers, noise.outliers)], 1
    )
    covariance = (noise.shapes * (shares * level[:, None])[..., None, None]).sum(1)
    return covariance - torch.diag_embed(noise_var[:, None].expand(-1, covariance.shape[1]))


@bookkeeping
def _signal(
    xp: Any, shares: Numbers, freedom: Numbers, level: Numbers, count: Numbers, rows: int
) -> tuple[Numbers]:
    """`Fit.signal`. A Wiener filter lacks one noise variance of it per degree of freedom."""
    return (xp.stack([shares.sum(1) + freedom * level, rows * count + 0 * level], 1),)


def _as_fit(
    y: Tensor,
    x: Filtered,
    cause: Tensor,
    observed: Observed,
    found: Explanations,
    given: Tensor | None,
) -> Fit:
    """The validated estimate in the layout and precision of `y`, with its noise."""
    real = y.dtype.to_real()
    level = found.level.minimum(observed.observation.thermal)
    noise_var = level if given is None else given
    excess = y.new_empty(len(level), 0, y.shape[3])
    if observed.noise is not None:
        excess = _excess(observed.noise, observed.observation.grid, level, noise_var).to(y.dtype)
    elif given is not None and (level != given).any():
        excess = torch.diag_embed((level - given)[:, None].expand(-1, y.shape[3])).to(y.dtype)
    (places, energy), chances = found.waves.terms, found.waves.chances
    observation, grid = observed.observation, observed.observation.grid
    (signal,) = _signal(x.shares, x.freedom, level, grid.count, observation.rows)
    reals = (x.error, x.profile, noise_var, x.shares, energy / found.level[:, None], signal)
    error, profile, noise_var, shares, strength, signal = [
        a if a.dtype == real else a.to(real) for a in reals
    ]
    chances = (
        full((*strength.shape, 1), 1.0, real, y.device) if chances is None else chances.to(real)
    )
    prior = Prior(places, strength, chances)
    detected, timing = arrivals(prior, observation)
    channel = x.channel if x.channel.dtype == y.dtype else x.channel.to(y.dtype)
    paths = replace(x.paths, gains=x.paths.gains.to(y.dtype))
    return Fit(
        channel=channel.reshape(*channel.shape[:3], y.shape[2], -1, channel.shape[-1]),
        error=error,
        profile=profile.reshape(len(level), y.shape[2], -1),
        noise_var=noise_var,
        excess=excess,
        cause=cause,
        shares=shares,
        rank=x.rank,
        paths=paths,
        prior=prior,
        detected=detected,
        timing=timing,
        signal=signal,
        suspect=is_suspect(x, observed),
    )


def without_paths(x: Fit, measurement: Measurement) -> Fit:
    """`x`, made on another array, with no paths on that of the `measurement`."""
    aperture, nothing = measurement.layout.aperture, x.paths.delay[:, :0]
    antennas = measurement.y.shape[3] // math.prod(measurement.layout.panel)
    gains = x.channel.new_zeros(len(nothing), 0, measurement.y.shape[2] * max(antennas, 1))
    places = nothing[..., None].expand(-1, -1, 3 if aperture is None else COORDINATES)
    located = () if aperture is None else (places[..., :3], nothing)
    paths = Paths(places[..., :2], nothing, gains, nothing > 0, nothing, *located)
    return replace(
        x, paths=paths, prior=Prior(places, x.prior.strength[:, :0], x.prior.chances[:, :0])
    )
