"""The filter for plane waves, each widened into a narrow cluster by its derivatives."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mtcpd_torch.auto.filters.filtered import Filtered, from_atoms, has_flat_error
from mtcpd_torch.auto.filters.wiener import Wiener
from mtcpd_torch.auto.model.aperture import GROUP
from mtcpd_torch.auto.model.atoms import Atoms
from mtcpd_torch.auto.model.grid import Grid, per_grid
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.responses import atoms_at
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.auto.search.pursuit import Found
from mtcpd_torch.auto.search.thresholds import Terms, base_threshold
from mtcpd_torch.kernels.clusters import Shrinkage
from mtcpd_torch.kernels.pursuit import threshold_offset
from mtcpd_torch.numerics.algebra import kron, phasors
from mtcpd_torch.numerics.small import Numbers, bookkeeping
from mtcpd_torch.result import Paths

_MOST_LOST = 4.0
"""The most that the directions lost to interference raise the claimed error."""

_LOOSE = 0.3
"""For the error where little was observed, a derivative has this share of its path's variance."""

_OUTGROWTH = 2.0
"""Where little was observed, the error of a cluster that uses all its derivatives grows with this
further power."""

_MOST_OUTGROWTH = 10.0
"""The limit on that further factor."""


@per_grid
def _margins(grid: Grid, ports: int, rules: Shrinkage) -> tuple[Tensor, Tensor]:
    """The base threshold `[b, 1]` beyond the noise of many gains, and the `odds` that follow."""
    base = grid.each(lambda pattern: [base_threshold(grid, ports, pattern)])
    margin = base - threshold_offset(ports)
    return margin, rules.odds * margin / base


@bookkeeping
def _prior(
    xp: Any,
    energy: Numbers,
    level: Numbers,
    thresholds: Numbers,
    margin: Numbers,
    odds: Numbers,
    norms: Numbers,
    ports: int,
    kinds: int,
    rules: Shrinkage,
) -> tuple[Numbers, Numbers, Numbers]:
    """The variance `[B, J R]` of each atom's gains, in noise variances.

    A term keeps the share `P(real) * (1 - noise / energy)` of its least-squares gain. Also returns
    the number `[B]` of terms, and the energy `[B]` of the paths too weak to find, which follows
    from that of the terms near their threshold.
    """
    strength = energy / level[:, None]
    offset = threshold_offset(ports)
    present = energy > 0
    norms = xp.where(present, norms[:, : energy.shape[1]], 1)
    if rules.shrink:
        spurious = (1 + xp.exp(odds * (strength - thresholds))) ** -1
        noise = ((rules.fitted_noise + max(ports, 2)) / strength).clip(None, 1)
        removed = spurious + (1 - spurious) * noise
    else:
        removed = ports / (ports + rules.unshrunk * strength)
    main = (1 - removed) / (removed + xp.finfo(energy.dtype).eps)
    derivative = (ports / rules.spread_share / strength + 1 / rules.spread_most) ** -1
    variance = xp.stack([main] + [derivative] * (kinds - 1), 1).clip(rules.least) / norms[:, None]

    marginal = (thresholds - offset) ** 2 / (xp.maximum(strength, thresholds) - offset)
    marginal = xp.where(present, marginal, 0)
    anywhere = margin[:, 0] / (1 + strength.sum(1) / (rules.plain * margin[:, 0]))
    missed = rules.missed * (marginal / norms).sum(1) + anywhere
    return variance.reshape(len(level), -1), present.sum(1), missed * level


@bookkeeping
def _updated(
    xp: Any, variance: Numbers, evidence: Numbers, freedom: Numbers, kinds: int, rules: Shrinkage
) -> tuple[Numbers, Numbers]:
    """The variances after MacKay's update of the derivatives', which are pooled over the terms.

    Also a wider prior, in which the terms' frequencies are in doubt too.
    """
    variance, evidence, freedom = (
        x.reshape(len(x), kinds, -1) for x in (variance, evidence, freedom)
    )
    pooled = (evidence.sum(2) + rules.pooled_prior) / (freedom.sum(2) + 1)
    update = (evidence + rules.pooling * pooled[..., None] ** 2) / (freedom + rules.pooling)
    update[:, 0] = 1
    variance = variance * update
    loose = xp.maximum(variance, _LOOSE * variance[:, :1])
    return variance.reshape(len(loose), -1), loose.reshape(len(loose), -1)


@bookkeeping
def _path_figures(
    xp: Any,
    places: Numbers,
    energy: Numbers,
    start: Numbers,
    gains: Numbers,
    doppler: Numbers,
    corner: Numbers,
    count: Numbers,
    antennas: int,
    folds: int,
) -> tuple[Numbers, ...]:
    valid, earliest = energy > 0, start[:, None] - (1 - 1 / folds) / 4  # a term may slide outside
    frequencies = ((places[..., :2] + 0.5) % 1 - 0.5) * valid[..., None]
    delay = ((places[..., 2] - earliest) % 1 + earliest) * valid
    first = (
        xp.exp(1j * (places * corner[:, None]).sum(2)) * valid / (antennas * count[:, None]) ** 0.5
    )
    return frequencies, delay, gains * first[..., None], valid, doppler * valid


def paths_of(
    terms: Terms, gains: Tensor, doppler: Tensor | float, observation: Observation
) -> Paths:
    """The terms with their `gains[B, R, N]`, at phase 0 on the first antenna and subcarrier."""
    grid = observation.grid
    given = (observation.start, gains, doppler, grid.corner, grid.count, grid.antennas, grid.folds)
    if grid.aperture is None:
        x = Paths(*_path_figures(*terms, *given))
        return replace(x, gains=x.gains.to(grid.dtype))

    # An aperture's phases count from the caller's origin, which the wave reaches `further` later.
    aperture = grid.aperture
    places = terms.places * terms.places.new_tensor([0, 0, 1, 0, 0, 0])
    x = Paths(*_path_figures(places[..., :3], terms.energy, *given))
    direction, distance, further = aperture.from_origin(terms.places)
    lowest = 1 - aperture.squint * (grid.subcarriers // 2)
    gains = x.gains.to(grid.dtype) * phasors(-math.pi * lowest * further, grid.dtype)[..., None]
    groups = torch.arange(aperture.groups, device=grid.device)
    direction = direction * x.valid[..., None]
    return replace(
        x,
        spatial_frequency=direction[..., 1:] / 2,
        delay=x.delay + aperture.squint * further / 2 * x.valid,
        gains=kron(gains, (terms.places[..., GROUP, None] == groups) * aperture.groups**0.5),
        direction=direction,
        distance=distance.masked_fill(~x.valid, 0),
    )


def _lost_aperture(precision: Tensor) -> Tensor:
    """The geometric mean `[B, 1, 1, 1]` of the noise over the array's directions.

    Paths hide in the noisy directions, and those near them are placed wrongly. The posterior
    of the terms that were found knows nothing of either.
    """
    logarithm = torch.linalg.slogdet(precision).logabsdet / precision.shape[-1]
    return (-logarithm).exp().clamp(1, _MOST_LOST).view(-1, 1, 1, 1)


@bookkeeping
def _whole_error(
    xp: Any,
    error: Numbers,
    freedom: Numbers,
    rank: Numbers,
    missed: Numbers,
    pilots: Numbers,
    ports: int,
    modes: int,
    kinds: int,
) -> tuple[Numbers, Numbers]:
    """The `error[B, S, A, K]` and degrees of `freedom[B]` of the gains, made those of the terms.

    Their frequencies take in noise too, and the power `missed[B]` is left out. Away from the pilots
    `[b, K]`, whose weights sum to 1, both grow as the gains' error does. They grow faster where the
    clusters use many of their derivatives. `pilots` is None where the error is flat.
    """
    shape, frequencies = (-1, 1, 1, 1), rank * (modes / 2)
    error = error * (1 + frequencies / freedom.clip(1)).reshape(shape)
    missed = missed.reshape(shape) / error.shape[1]
    if pilots is None:
        return error + missed, freedom + frequencies
    growth = (error + missed) / ((error.mean((1, 2)) * pilots).sum(1).reshape(shape) + missed)
    wide = (freedom / (ports * rank + 1e-9) - 1).clip(0, kinds - 1) / max(kinds - 1, 1)
    beyond = xp.exp(xp.log(growth) * (_OUTGROWTH * wide.reshape(shape))).clip(1, _MOST_OUTGROWTH)
    return (error + missed * growth) * beyond, freedom + frequencies


def prior_variances(
    found: Found, wiener: Wiener, atoms: Atoms, level: Tensor, recipe: Recipe
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Those `[B, J R]` of the atoms' gains, and the wider ones of `_updated`; see also `_prior`."""
    ports, rules = found.observation.ports, recipe.shrinkage
    margins = _margins(found.observation.grid, ports, rules)
    given = (found.terms.energy, level, found.thresholds, *margins, wiener.norms)
    variance, rank, missed = _prior(*given, ports, atoms.kinds, rules)
    if not atoms.modes:
        return variance, variance, rank, missed
    # One evidence update, so that exact plane waves pay little for derivatives.
    variance, loose = _updated(variance, *wiener.evidence(variance), atoms.kinds, rules)
    return variance, loose, rank, missed


def filter_clusters(found: Found, level: Tensor, recipe: Recipe, structure: str) -> Filtered:
    """The estimate from the terms that were `found`, in noise of `level[B]`."""
    observation, terms = found.observation, found.terms
    grid, ports = observation.grid, observation.ports
    atoms = atoms_at(terms.places, terms.energy > 0, observation, derivatives=recipe.spread)
    wiener = Wiener(atoms, observation, level, found.products)
    variance, loose, rank, missed = prior_variances(found, wiener, atoms, level, recipe)
    gaps = observation.weights is not None or grid.patterns[0].span < grid.subcarriers
    posterior = wiener.posterior(variance, not (gaps or has_flat_error(observation)))
    if gaps:
        posterior = wiener.loosened(posterior, loose)  # for the error where little was observed
    gains = posterior.wanted.detach()[:, 0, : atoms.rank]
    paths = (
        paths_of(terms, gains, posterior.doppler, observation) if structure == "steering" else None
    )
    x = from_atoms(atoms, posterior, observation, level, structure, paths, found.chances)

    pilots = None if has_flat_error(observation) else grid.pilot_shares
    figures = (x.error, x.freedom, rank.to(level), missed / observation.entries, pilots)
    error, freedom = _whole_error(*figures, ports, grid.frequencies, atoms.kinds)
    if observation.pooled is not None and observation.chains is None:
        error = error * _lost_aperture(observation.pooled)
    return x._replace(error=error, freedom=freedom, rank=rank)
