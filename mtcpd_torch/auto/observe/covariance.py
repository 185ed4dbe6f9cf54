"""The covariance of the noise over the antennas, from samples that hold no signal."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.kernels import scatter
from mtcpd_torch.numerics.algebra import energy, power, summed_power
from mtcpd_torch.numerics.chance import masked_level, median
from mtcpd_torch.numerics.linear import BATCHED_EIGH, identity, inverse_root, leading_eigh
from mtcpd_torch.numerics.precision import matmul

_SCATTER, _FADING = 3.0, 4.0
"""The antennas' levels differ if their variance is the first times that of chance. Interference
gives none of them more than the second times the median."""

_DEAD = 0.01
"""An antenna under this share of the median noise is dead, and must not outvote the others."""

_MARGIN = 1.25
"""An eigenvalue is interference from this multiple of the Marchenko-Pastur edge on."""

_FEWEST = 12
"""The independent samples that it takes to tell interference from a channel."""

_INTERFERERS = 16
"""On a large array, so many eigenvalues are worked out at first."""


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
    own = total = covariance.diagonal(dim1=1, dim2=2).real
    if antennas > 2:  # what the other antennas cannot predict is no interference
        likeness = (power(covariance) / (own[:, None] * own[..., None])).mean((1, 2)) - 1 / antennas
        # A ridge that followed an interferer's fading would leave that in the levels.
        own = torch.where((likeness > 2 / count)[:, None], median(own, 1), own)
        share = (antennas / count[:, None]).square() / 2
        for _ in range(2):
            own = 1 / energy(inverse_root(covariance, share * own).mT)
    logs = (own / median(own, 1)).maximum(total / (_FADING * median(total, 1))).log()
    chance = 1 / (count - antennas).maximum(count / 2)
    differ = logs.square().mean(1) > chance * (_SCATTER + 12 / antennas)
    lone = logs.amax(1) > 2 * math.log(_FADING)  # the mean over many antennas would hide it
    return torch.where((differ | lone)[:, None], logs.exp(), 1)


def _spikes(
    covariance: Tensor, count: Tensor, wanted: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The largest eigenvalues `[B, n]` of a `covariance[B, A, A]` of `count[B, 1]` samples.

    Also their vectors, the floor `[B, 1]`, and which of them chance does not explain. The floor is
    the mean of all others. There are at least n = `wanted`, and more if all of those stand out.
    """
    antennas = covariance.shape[-1]
    values, vectors = leading_eigh(covariance, wanted if antennas > BATCHED_EIGH else antennas)
    others = covariance.diagonal(dim1=1, dim2=2).real.double().sum(1) - values.double().sum(1)
    others = others.to(values)[:, None].clamp_min(0) * (values.shape[1] < antennas)
    ratio = (antennas / count).sqrt()
    strong = torch.zeros_like(values, dtype=torch.bool)
    rounding = (torch.finfo(values.dtype).eps ** 0.75 * values[:, -1:]).clamp_min(1e-36)
    for _ in range(6):
        taken = strong.sum(1, keepdim=True)
        floor = ((values * ~strong).sum(1, keepdim=True) + others) / (antennas - taken)
        floor = floor / (1 - taken / count).clamp_min(0.25)
        if antennas <= 8:  # the mean of a few is carried by the largest
            floor = floor.minimum(values[:, :1] / (1 - ratio).clamp_min(0.01).square())
        floor = floor.maximum(rounding)
        strong = (values > _edge(ratio.square()) * floor) & (count >= _FEWEST)
    if values.shape[1] < antennas and strong[:, wanted // 4].any():
        return _spikes(covariance, count, antennas)
    return values, vectors, floor, strong


def _edge(ratio: Tensor) -> Tensor:
    """Where interference begins, in floors, with `ratio` antennas per sample."""
    return _MARGIN * (1 + ratio.sqrt()).square()


def noise_shape(taps: Tensor, empty: Tensor, count: Tensor, least: Tensor, backend: str) -> Shape:
    """The covariance of the `empty[B, D]` delays of `taps[B, n, A, D]`.

    The model is `D^1/2 (I + U L U^H) D^1/2`, with a level D per antenna and the eigenvalues L of
    interference. `count[B]` is the number of independent samples, and what lies under the power
    `least[B]` is rounding.
    """
    covariance = scatter(taps, backend, empty)
    covariance = covariance / (empty.sum(1) * taps.shape[1]).clamp_min(1)[:, None, None]
    antennas, count = covariance.shape[-1], count.clamp_min(1)
    eye = identity(antennas, taps.device)
    covariance = _revived(covariance) + eye * least[:, None, None]
    roots = _antenna_levels(covariance, count).sqrt()
    count, scales = count[:, None], roots[:, :, None] * roots[:, None]
    values, vectors, floor, strong = _spikes(covariance / scales, count, _INTERFERERS)
    taken = (strong.sum(1, keepdim=True) / count).clamp_max(0.75)

    # Interference fills all delays alike, and what is left of a channel does not.
    if most := int(strong.sum(1).max()):
        probes = (vectors[..., -most:] / roots[..., None]).mH[:, None]
        beams = summed_power(matmul(probes, taps)) / taps.shape[1]
        usual = _MARGIN * masked_level(beams, empty[:, None], taps.shape[1])
        values[:, -most:] = values[:, -most:].minimum(usual)
        strong &= values > _edge(antennas / count) * floor
    spikes = torch.where(strong, (values / floor - antennas / count) * (1 - taken), 1).clamp_min(1)
    matrix = eye + matmul(vectors * (spikes - 1)[:, None], vectors.mH)
    whitener = (vectors * spikes.rsqrt()[:, None]).mH
    if vectors.shape[2] < antennas:  # the other directions stay as they are
        whitener = eye + matmul(vectors, whitener - vectors.mH)
    return Shape(matrix * scales, whitener / roots[:, None], strong.any(1) | (roots != 1).any(1))
