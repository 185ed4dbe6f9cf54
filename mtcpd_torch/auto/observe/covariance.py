"""The covariance of the noise over the antennas, from samples that hold no signal."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.kernels import scatter
from mtcpd_torch.numerics.algebra import energy, summed_power
from mtcpd_torch.numerics.chance import masked_level, median
from mtcpd_torch.numerics.linear import eigh, inverse_root
from mtcpd_torch.numerics.precision import matmul

_SCATTER = 3.0
"""The antennas' levels differ if their variance is this many times that of chance."""

_DEAD = 0.01
"""An antenna under this share of the median noise is dead, and must not outvote the others."""

_MARGIN = 1.25
"""An eigenvalue is interference from this multiple of the Marchenko-Pastur edge on."""

_FEWEST = 12
"""The independent samples that it takes to tell interference from a channel."""


class Shape(NamedTuple):
    """The covariance of the noise over the antennas, relative to its floor."""

    matrix: Tensor  # [B, A, A]
    whitener: Tensor  # [B, A, A]: W, with W^H W its inverse
    coloured: Tensor  # [B], bool: whether it differs from the identity

    @classmethod
    def white(cls, y: Tensor) -> Shape:
        """For the samples `y[B, T, N, A, P]`."""
        identity = torch.eye(y.shape[3], dtype=y.dtype, device=y.device).expand(len(y), -1, -1)
        return cls(identity, identity, y.new_zeros(len(y), dtype=torch.bool))


def _revived(covariance: Tensor) -> Tensor:
    """`covariance[B, A, A]` with white noise added on the antennas that have next to none."""
    total = covariance.diagonal(dim1=1, dim2=2).real
    live = total > 1e-9 * total.amax(1, keepdim=True)
    usual = masked_level(total, live, math.inf, 0.49)[:, None].nan_to_num(1, 1)
    return covariance + torch.diag_embed(usual * (total < _DEAD * usual))


def _antenna_levels(covariance: Tensor, count: Tensor) -> Tensor:
    """Each antenna's own noise `[B, A]` over the median; all ones if chance explains them."""
    antennas = covariance.shape[-1]
    own = covariance.diagonal(dim1=1, dim2=2).real
    if antennas > 2:  # what the other antennas cannot predict is no interference
        ridge = own * (antennas / count[:, None]).square() / 2
        own = 1 / energy(inverse_root(covariance, ridge).mT)
    logs = (own / median(own, 1)).log()
    chance = 1 / (count - antennas).maximum(count / 2)
    differ = logs.square().mean(1) > chance * (_SCATTER + 12 / antennas)
    return torch.where(differ[:, None], logs.exp(), 1)


def noise_shape(taps: Tensor, empty: Tensor, count: Tensor, backend: str) -> Shape:
    """The covariance of the `empty[B, D]` delays of `taps[B, n, A, D]`.

    The model is `D^1/2 (I + U L U^H) D^1/2`, with a level D per antenna and the eigenvalues L of
    interference. `count[B]` is the number of independent samples.
    """
    covariance = scatter(taps, backend, empty)
    covariance = covariance / (empty.sum(1) * taps.shape[1]).clamp_min(1)[:, None, None]
    covariance, count = _revived(covariance), count.clamp_min(1)
    antennas = covariance.shape[-1]
    roots = _antenna_levels(covariance, count).sqrt()
    values, vectors = eigh(covariance / (roots[:, :, None] * roots[:, None]))

    # The floor is the mean of the eigenvalues that chance explains.
    ratio = (antennas / count)[:, None]
    edge = _MARGIN * (1 + ratio.sqrt()).square()
    strong = torch.zeros_like(values, dtype=torch.bool)
    rounding = (torch.finfo(values.dtype).eps ** 0.75 * values[:, -1:]).clamp_min(1e-36)
    for _ in range(6):
        taken = (strong.sum(1, keepdim=True) / count[:, None]).clamp_max(0.75)
        floor = (
            (values * ~strong).sum(1, keepdim=True) / (~strong).sum(1, keepdim=True) / (1 - taken)
        )
        if antennas <= 8:  # the mean of a few is carried by the largest
            floor = floor.minimum(values[:, :1] / (1 - ratio.sqrt()).clamp_min(0.01).square())
        floor = floor.maximum(rounding)
        strong = (values > edge * floor) & (count[:, None] >= _FEWEST)

    # Interference fills all delays alike, and what is left of a channel does not.
    if most := int(strong.sum(1).max()):
        probes = (vectors[..., -most:] / roots[..., None]).mH[:, None]
        beams = summed_power(matmul(probes, taps)) / taps.shape[1]
        usual = _MARGIN * masked_level(beams, empty[:, None], taps.shape[1])
        values[:, -most:] = values[:, -most:].minimum(usual)
        strong &= values > edge * floor
    spikes = torch.where(strong, (values / floor - ratio) * (1 - taken), 1).clamp_min(1)
    whitener = (vectors / roots[..., None] * spikes.rsqrt()[:, None]).mH.resolve_conj()
    vectors = vectors * roots[..., None]
    matrix = matmul(vectors * spikes[:, None], vectors.mH)
    return Shape(matrix, whitener, strong.any(1) | (roots != 1).any(1))
