"""One number by which two estimates of the same data compare, though their noise models differ."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.auto.filters.filtered import Filtered
from mtcpd_torch.auto.observe.observe import Observed
from mtcpd_torch.auto.validate.check import TOO_FEW

_DENSE_COST = 1.0
"""Per entry, for a fit that leaves too few of them to show the noise."""

_OUTLIER_COST = 4.0
"""What the place and the power of an outlier add to the score."""


def akaike_score(x: Filtered, cause: Tensor, observed: Observed, level: Tensor) -> Tensor:
    """Akaike's criterion `[B]`, which estimates the negative log likelihood of unseen data.

    With the residual r and the noise covariance C it is `r^H C^-1 r + log det C + 2 freedom`. It is
    infinite for a sample that contradicts its model.
    """
    observation, level = observed.observation, level.double()
    grid, weights = observation.grid, observation.weights
    score = (
        x.misfit.double().sum((1, 2)) / level + observation.entries * level.log() + 2 * x.freedom
    )
    if weights is not None:
        present = weights > 0
        logs = torch.where(present, weights.double().log(), 0) * grid.antennas
        if observation.precision is not None:
            logs = logs + present * torch.linalg.slogdet(observation.precision)[1][..., None, None]
            score = score + 2 * grid.antennas  # an interferer's direction is fitted too
        score = score - logs.sum((1, 2, 3)) * (observation.ports / observation.groups)
        score = score + _OUTLIER_COST * present[:, 1:].sum((1, 2, 3))
    score = score + _DENSE_COST * observation.entries * (cause == TOO_FEW)
    return score.masked_fill(cause > TOO_FEW, math.inf)
