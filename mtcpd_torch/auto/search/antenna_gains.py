"""Small errors in each antenna's gain and phase, which all paths and snapshots share."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.auto.search.pursuit import Found, pursue
from mtcpd_torch.auto.search.rounds import parameters_per_term
from mtcpd_torch.auto.search.thresholds import Terms
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.chance import noise_quantile
from mtcpd_torch.numerics.small import Numbers, bookkeeping

FEWEST_ANTENNAS = 4
"""On fewer, a gain error is just another direction."""

_DEPTH = 0.1
"""Terms under this share of the strongest may be nothing but its gain errors."""

_ROUNDS = (1, 1, None)
"""The rounds of the search after each update. A long one would take the errors for paths."""

_MIRRORED = 16
"""From this many antennas on, the search loses little by `Observation.mirror_averaged`."""

_PARAMETER_COST, _CLEARLY = 3.0, 6.0
"""A term's parameter counts as a misfit of the first number of noise variances. Gains that save the
second number per antenna have won."""

_WEAKEST = 1e-3
"""The gain that a dead antenna is given."""


@bookkeeping
def _least_squares(
    _: Any, level: Numbers, match: Numbers, seen: Numbers, polarizations: int
) -> tuple[Numbers, ...]:
    shape = (len(level), -1, polarizations, match.shape[-1])
    match, seen = match.reshape(shape).sum(1), seen.reshape(shape).sum(1).clip(1e-30)
    deviations, precision = match / seen, seen / level[:, None, None]
    scores = (abs(deviations) ** 2 * precision).mean((1, 2))
    return deviations, precision, scores > noise_quantile(polarizations * shape[3], 0.999)


def deviations_of(found: Found, polarizations: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each antenna's least-squares `gain - 1` `[B, polarisations, M]`, and its inverse variance.

    Also whether `[B]` they are larger than by chance.
    """
    seen, pooled = found.fitted, found.observation.pooled
    if pooled is not None:
        seen = seen * pooled.diagonal(dim1=1, dim2=2).real[:, None, None]
    return _least_squares(found.level, found.match, seen, polarizations)


def clearly_better(calibrated: Found, plain: Found, level: Tensor) -> Tensor:
    """Whether `[B]` the gains save so much that the plain terms are not worth filtering."""
    observation = plain.observation
    each = _PARAMETER_COST * parameters_per_term(observation)
    old, new = (
        x.misfit / level + each * x.terms.energy.count_nonzero(1) for x in (plain, calibrated)
    )
    return old - new > _CLEARLY * observation.grid.antennas


def _updated(gains: Tensor, found: Found) -> Tensor:
    """The `gains[B, polarisations, M]` after one step, shrunk towards 1 by their own variance."""
    deviations, precision, _ = deviations_of(found, gains.shape[1])
    measured, precision = gains * (1 + deviations), precision / power(gains)
    mean = (measured * precision).sum(2, keepdim=True) / precision.sum(2, keepdim=True)
    errors = (measured / mean - 1).nan_to_num(0)
    variance = (power(errors) - 1 / precision).mean(2, keepdim=True).clamp_min(0)
    gains = 1 + errors * (variance * precision / (1 + variance * precision))
    return torch.where(gains.abs() < _WEAKEST, _WEAKEST, gains)


def calibrate(waves: Found, recipe: Recipe, polarizations: int) -> tuple[Found, Tensor]:
    """The terms of the data over its antennas' gains, and those gains `[B, N, M]`.

    Gains and terms are fitted in turn, from the strongest of the `waves` on.
    """
    observation, (places, energy) = waves.observation, waves.terms
    batch, _, ports, antennas, _ = observation.y.shape
    gains = observation.y.new_ones(batch, polarizations, antennas)
    strong = Terms(places, energy * (energy > _DEPTH * energy[:, :1])).first(recipe.rules.per_round)
    found = pursue(observation, recipe, 0, strong)
    for rounds in _ROUNDS:
        gains = _updated(gains, found)
        corrected = observation.over_gains(gains.repeat(1, ports // polarizations, 1))
        found = pursue(
            corrected.mirror_averaged() if antennas >= _MIRRORED else corrected,
            recipe,
            rounds,
            found.terms,
        )
    found = found._replace(observation=corrected, products=None)
    return found, gains.repeat(1, ports // polarizations, 1)
