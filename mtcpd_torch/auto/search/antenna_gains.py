"""Small errors in each antenna's gain and phase, which all paths and snapshots share."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from mtcpd_torch.auto.model.layout import COARSE
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.auto.search.pursuit import pursue
from mtcpd_torch.auto.search.rounds import Found, parameters_per_term
from mtcpd_torch.auto.search.thresholds import Terms
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.chance import noise_quantile
from mtcpd_torch.numerics.rows import marked
from mtcpd_torch.numerics.small import Numbers, bookkeeping

FEWEST_ANTENNAS = 4
"""On fewer, a gain error is just another direction."""

_DEPTH = 0.1
"""Terms under this share of the strongest may be nothing but its gain errors."""

_ROUNDS = (1, 1, None)
"""The rounds of the search after each update. A long one would take the errors for paths."""

_LARGE = 0.2
"""Gain errors of more than this variance may not be the true ones, and get twice the updates."""

_MIRRORED = 16
"""From this many antennas on, the search loses little by `Observation.mirror_averaged`."""

_PARAMETER_COST = 3.0
"""A term's parameter counts as a misfit of this many noise variances."""

_USEFUL, _DECISIVE = 2.0, 6.0
"""What gains must save to be kept, and to settle the doubts, in noise variances per antenna."""

WEAKEST_GAIN = 1e-3
"""The gain that a dead antenna is given, relative to the others."""


def _least_squares(found: Found, weights: Numbers, polarizations: int) -> tuple[Any, Any]:
    """Each antenna's `gain - 1` `[B, polarisations, M]`, and its inverse variance."""
    level, seen = found.level, found.fitted if weights is None else found.fitted * weights
    shape = (len(level), -1, polarizations, seen.shape[-1])
    seen = seen.reshape(shape).sum(1).clip(1e-30)
    return found.match.reshape(shape).sum(1) / seen, seen / level[:, None, None]


def _weights(found: Found) -> Tensor | None:
    """Those `[B, 1, 1, M]` of the antennas, unless they are equal."""
    pooled = found.observation.pooled
    return None if pooled is None else pooled.diagonal(dim1=1, dim2=2).real[:, None, None]


@bookkeeping
def _suspicious(
    _: Any, energy: Numbers, found: Found, weights: Numbers, doubts: Any, polarizations: int
) -> tuple[Numbers]:
    deviations, precision = _least_squares(found, weights, polarizations)
    (wasteful, directed, coarse), antennas = doubts, deviations.shape[-1]
    score = (abs(deviations) ** 2 * precision).mean((1, 2))
    low, high = (noise_quantile(polarizations * antennas, p) for p in (0.02, 0.999))
    plenty = (wasteful | (antennas <= COARSE)) & ~coarse
    taken_in = plenty & ((score < low) | ((energy > 0).sum(1) >= antennas))
    return (directed & ((score > high) | taken_in),)


def suspected(found: Found, polarizations: int, *doubts: Tensor) -> Tensor:
    """Whether `[B]` a directed fit is followed by its residual, antenna by antenna.

    The `doubts[B]` say whether the terms are wasteful and directed, and the beams coarse. Wasteful
    terms on fine beams may have taken the errors in. They then leave less than chance would, or are
    as many as the antennas.
    """
    return _suspicious(found.terms.energy, found, _weights(found), doubts, polarizations)[0]


def _are_large(gains: Tensor) -> Tensor:
    return power(gains - 1).mean((1, 2)) > _LARGE


def verdict(found: Found, gains: Tensor, plain: Found, level: Tensor) -> tuple[Tensor, Tensor]:
    """Whether `[B]` the terms that were `found` with `gains` are of use, and still in doubt."""
    each = _PARAMETER_COST * parameters_per_term(plain.observation)
    old, new = (x.misfit / level + each * x.terms.energy.count_nonzero(1) for x in (plain, found))
    saving = (old - new) / gains.shape[2]
    return saving > _USEFUL, (saving < _DECISIVE) | _are_large(gains)


def _updated(gains: Tensor, found: Found) -> Tensor:
    """The `gains[B, polarisations, M]` after one step, shrunk towards 1 by their own variance."""
    deviations, precision = _least_squares(found, _weights(found), gains.shape[1])
    measured = gains * (1 + deviations)
    precision = precision / power(gains)
    mean = (measured * precision).sum(2, keepdim=True) / precision.sum(2, keepdim=True)
    errors = (measured / mean - 1).nan_to_num(0)
    variance = (power(errors) - 1 / precision).mean(2, keepdim=True).clamp_min(0)
    gains = 1 + errors * (variance * precision / (1 + variance * precision))
    return torch.where(gains.abs() < WEAKEST_GAIN, WEAKEST_GAIN, gains)


def _alternate(
    observation: Observation, terms: Terms, gains: Tensor | None, recipe: Recipe, polarizations: int
) -> tuple[Any, Tensor]:
    """Update the `gains` and the terms in turn, from the strongest `terms`. See `Found[1:]`."""

    def corrected(gains: Tensor) -> Observation:
        x = observation.over_gains(gains)
        return x.mirror_averaged() if x.grid.antennas >= _MIRRORED else x

    (places, energy), grid = terms, observation.grid
    strong = Terms(places, energy * (energy > _DEPTH * energy[:, :1])).first(recipe.rules.per_round)
    found = pursue(observation if gains is None else corrected(gains), recipe, 0, strong)
    if gains is None:
        gains = energy.new_ones(len(energy), polarizations, grid.antennas, dtype=grid.dtype)
    for rounds in _ROUNDS:
        gains = _updated(gains, found)
        found = pursue(corrected(gains), recipe, rounds, found.terms)
    return found._replace(products=None)[1:], gains


def pursue_with_gains(waves: Found, recipe: Recipe, polarizations: int) -> tuple[Found, Tensor]:
    """The terms of the data over its antennas' gains, and those gains `[B, polarisations, M]`."""
    fields, gains = _alternate(waves.observation, waves.terms, None, recipe, polarizations)
    if rows := marked(_are_large(gains))[0]:
        again = _alternate(*rows.take((waves.observation, fields[0], gains)), recipe, polarizations)
        fields, gains = rows.put((fields, gains), again)
    return Found(waves.observation.over_gains(gains), *fields), gains
