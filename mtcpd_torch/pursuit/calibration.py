"""Small errors in each antenna's gain and phase, which all paths and snapshots share."""

from __future__ import annotations

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy, power
from mtcpd_torch.numerics.chance import noise_quantile
from mtcpd_torch.observation.model import Observation
from mtcpd_torch.pursuit.greedy import Found, pursue
from mtcpd_torch.pursuit.recipe import Recipe

FEWEST_ANTENNAS = 4
"""On fewer, a gain error is just another direction."""

_ROUNDS = (1, 1, 2, 3)
"""The rounds of each search before an update. A long search would take the errors for paths."""

_WEAKEST = 1e-3
"""The gain that a dead antenna is given."""


def _deviations(found: Found, polarizations: int) -> tuple[Tensor, Tensor]:
    """Each antenna's least-squares `gain - 1` `[B, polarisations, M]`, and its inverse variance."""
    observation = found.observation.detach()
    fitted = observation.y - found.residual
    if observation.weights is None:
        seen = energy(fitted).sum(1)
    else:
        weights = observation.weights[:, :, :, None]
        if observation.precision is not None:
            own = observation.precision.diagonal(dim1=2, dim2=3).real
            weights = weights * own[:, :, None, :, None]
        seen = (power(fitted) * weights.sum(1)[:, :, None]).sum((1, 4))
    match = fitted.conj_physical_().mul_(observation.weigh(found.residual)).sum((1, 4))
    match, seen = (x.unflatten(1, (-1, polarizations)).sum(1) for x in (match, seen))
    return match / seen.clamp_min(1e-30), seen / found.level[:, None, None]


def suspect(found: Found, polarizations: int) -> Tensor:
    """Whether `[B]` the residual follows the fit, antenna by antenna, more than by chance."""
    deviations, precision = _deviations(found, polarizations)
    scores = (power(deviations) * precision).flatten(1)
    return scores.mean(1) > noise_quantile(scores.shape[1], 0.999)


def calibrate(observation: Observation, recipe: Recipe, polarizations: int) -> tuple[Found, Tensor]:
    """The terms of the data over its antennas' gains, and those gains `[B, N, M]`."""
    batch, _, ports, antennas, _ = observation.y.shape
    gains = observation.y.new_ones(batch, polarizations, antennas)
    corrected = observation
    for rounds in _ROUNDS:
        deviations, precision = _deviations(pursue(corrected, recipe, rounds), polarizations)
        measured, precision = gains * (1 + deviations), precision / power(gains)
        mean = (measured * precision).sum(2, keepdim=True) / precision.sum(2, keepdim=True)
        errors = (measured / mean - 1).nan_to_num(0)
        variance = (power(errors) - 1 / precision).mean(2, keepdim=True).clamp_min(0)
        gains = 1 + errors * (variance * precision / (1 + variance * precision))
        gains = torch.where(gains.abs() < _WEAKEST, _WEAKEST, gains)
        corrected = observation.over_gains(gains.repeat(1, ports // polarizations, 1))
    return pursue(corrected, recipe), gains.repeat(1, ports // polarizations, 1)
