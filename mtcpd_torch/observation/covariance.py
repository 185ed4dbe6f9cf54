"""The covariance of the noise over the antennas, from samples that hold no signal."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.chance import masked_level
from mtcpd_torch.numerics.linear import inverse
from mtcpd_torch.numerics.precision import matmul

_SCATTER = 3.0
"""The antennas' levels differ if their variance is this many times that of chance."""

_DEAD = 0.01
"""An antenna under this share of the median noise is dead, and must not outvote the others."""

_MARGIN = 1.25
"""An eigenvalue is interference from this multiple of the Marchenko-Pastur edge on."""

_FEWEST = 12
"""The independent samples that it takes to tell interference from a channel."""


def sample_covariance(taps: Tensor, quiet: Tensor) -> Tensor:
    """The mean of `z z^H` `[B, A, A]` over the `quiet[B, D]` delays of `taps[B, n, A, D]`."""
    columns = (taps * quiet[:, None, None]).transpose(1, 2).flatten(2)
    count = (quiet.sum(1) * taps.shape[1]).clamp_min(1)
    return matmul(columns, columns.mH) / count[:, None, None]


def _revived(covariance: Tensor) -> Tensor:
    """`covariance[B, A, A]` with white noise added on the antennas that have next to none."""
    total = covariance.diagonal(dim1=1, dim2=2).real
    live = total > 1e-9 * total.amax(1, keepdim=True)
    usual = masked_level(total, live, math.inf, 0.49)[:, None].nan_to_num(1, 1)
    return covariance + torch.diag_embed(usual * (total < _DEAD * usual))


def _antenna_levels(covariance: Tensor, count: Tensor) -> Tensor:
    """Each antenna's own noise `[B, A]` over the median; all ones if chance explains them."""
    antennas, own = covariance.shape[-1], covariance.diagonal(dim1=1, dim2=2).real
    if antennas > 2:  # what the other antennas cannot predict is no interference
        ridge = own * (antennas / count[:, None]).square() / 2
        own = 1 / inverse(covariance, ridge).diagonal(dim1=1, dim2=2).real
    logs = (own / own.median(1, keepdim=True).values).log()
    chance = 1 / (count - antennas).maximum(count / 2)
    differ = logs.square().mean(1) > chance * (_SCATTER + 12 / antennas)
    return torch.where(differ[:, None], logs.exp(), 1)


def noise_shape(taps: Tensor, quiet: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """The covariance `[B, A, A]` of the `quiet[B, D]` delays of `taps[B, n, A, D]`, over its floor.

    The model is `D^1/2 (I + U L U^H) D^1/2`, with a level D per antenna and the eigenvalues L of
    interference. `count[B]` is the number of independent samples. Also returns whether `[B]` the
    covariance differs from the identity.
    """
    covariance, count = _revived(sample_covariance(taps, quiet)), count.clamp_min(1)
    antennas = covariance.shape[-1]
    roots = _antenna_levels(covariance, count).sqrt()
    values, vectors = torch.linalg.eigh(covariance / (roots[:, :, None] * roots[:, None]))

    # The floor is the mean of the eigenvalues that chance explains.
    ratio = (antennas / count)[:, None]
    edge = _MARGIN * (1 + ratio.sqrt()).square()
    loud = torch.zeros_like(values, dtype=torch.bool)
    for _ in range(6):
        taken = (loud.sum(1, keepdim=True) / count[:, None]).clamp_max(0.75)
        floor = (values * ~loud).sum(1, keepdim=True) / (~loud).sum(1, keepdim=True) / (1 - taken)
        if antennas <= 8:  # the mean of a few is carried by the largest
            floor = floor.minimum(values[:, :1] / (1 - ratio.sqrt()).clamp_min(0.01).square())
        floor = floor.maximum(1e-12 * values[:, -1:]).clamp_min(1e-300)
        loud = (values > edge * floor) & (count[:, None] >= _FEWEST)

    if loud.any():  # interference fills all delays alike, and what is left of a channel does not
        beams = power(matmul((vectors / roots[..., None]).mH[:, None], taps)).mean(1)
        values = values.minimum(_MARGIN * masked_level(beams, quiet[:, None], taps.shape[1]))
        loud &= values > edge * floor
    spikes = torch.where(loud, (values / floor - ratio) * (1 - taken), 1).clamp_min(1)
    vectors = vectors * roots[..., None]
    return matmul(vectors * spikes[:, None], vectors.mH), loud.any(1) | (roots != 1).any(1)
