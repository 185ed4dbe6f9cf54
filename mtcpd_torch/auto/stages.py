"""`auto` and `steering` on one grid: observe, search, filter and validate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mtcpd_torch.auto.filters.combine import apply_filters
from mtcpd_torch.auto.filters.filtered import Filtered
from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.layout import GivenNoise
from mtcpd_torch.auto.observe.combiner import observe_chains
from mtcpd_torch.auto.observe.observe import Observed, observe
from mtcpd_torch.auto.observe.residual import Noise
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.auto.search.explanations import search, with_own_floor
from mtcpd_torch.auto.search.pursuit import pursue
from mtcpd_torch.auto.validate.check import overlooked, validate
from mtcpd_torch.auto.validate.score import akaike_score
from mtcpd_torch.numerics.rows import in_order, marked
from mtcpd_torch.result import Paths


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
    score: Tensor | None = None  # [B]: see `akaike_score`


def run_stages(
    y: Tensor, grid: Grid, given: GivenNoise, recipe: Recipe, scored: bool, thorough: bool = False
) -> Outcome:
    """Estimate from `y[B, T, N, M, P]`. The outcome has a score if `scored`.

    See `observe` for `thorough`.
    """
    polarizations, parts = max(y.shape[3] // grid.antennas, 1), []
    first_stage = observe if given.combiner is None else observe_chains
    for rows, observed in first_stage(y, grid, given, recipe.backend, thorough):
        waves = pursue(observed.observation, recipe)
        if observed.underrated is not None and observed.underrated.any():
            waves = with_own_floor(waves, observed.underrated)
            observed = observed._replace(observation=waves.observation)
        found = search(waves, recipe, polarizations)
        filtered = apply_filters(found, recipe, polarizations)
        checked = validate(filtered, observed, found.level, recipe, blind=given.level is None)
        outcome = _outcome(y, *checked, observed, found.level, rows.take(given.level))
        if scored:
            outcome = replace(outcome, score=akaike_score(*checked, observed, found.level))

        # A weak fault at the edge of the band shows only once the paths are out of the way.
        (missed,) = marked(overlooked(filtered, observed, found.level))
        if missed and not recipe.fixed:
            again = run_stages(
                *missed.take(rows.take((y, grid, given))), recipe, scored, thorough=True
            )
            outcome = missed.put(outcome, again)
        parts.append((rows, outcome))
    return in_order(parts)


def _excess(noise: Noise, grid: Grid, level: Tensor, noise_var: Tensor) -> Tensor:
    """The covariance `[B, M, M]` of the noise, averaged over the pilots, above `noise_var[B]`."""
    scales = noise.scales * grid.pilots / (grid.count * grid.snapshots)[:, None, None]
    shares = torch.stack(
        [(scales * own).sum((1, 2)) for own in (~noise.outliers, noise.outliers)], 1
    )
    covariance = (noise.shapes * (shares * level[:, None])[..., None, None]).sum(1)
    return covariance - torch.diag_embed(noise_var[:, None].expand(-1, covariance.shape[1]))


def _outcome(
    y: Tensor, x: Filtered, cause: Tensor, observed: Observed, level: Tensor, given: Tensor | None
) -> Outcome:
    """The validated estimate in the layout and precision of `y`, with its noise."""
    real = y.dtype.to_real()
    level = level.minimum(observed.observation.thermal)
    noise_var = level if given is None else given
    excess = y.new_empty(len(level), 0, y.shape[3])
    if observed.noise is not None:
        excess = _excess(observed.noise, observed.observation.grid, level, noise_var).to(y.dtype)
    elif given is not None and (level != given).any():
        excess = torch.diag_embed((level - given)[:, None].expand(-1, y.shape[3])).to(y.dtype)
    reals, channel = (x.error, x.profile, noise_var, x.shares), x.channel
    channel = channel if channel.dtype == y.dtype else channel.to(y.dtype)
    paths = replace(x.paths, gains=x.paths.gains.to(y.dtype))
    error, profile, noise_var, shares = [a if a.dtype == real else a.to(real) for a in reals]
    return Outcome(
        channel=channel.reshape(*channel.shape[:3], y.shape[2], -1, channel.shape[-1]),
        error=error,
        profile=profile.reshape(len(level), y.shape[2], -1),
        noise_var=noise_var,
        excess=excess,
        cause=cause,
        shares=shares,
        rank=x.rank,
        paths=paths,
    )
