"""The filter over the antennas, for an estimate that was made without the array."""

from __future__ import annotations

from dataclasses import replace

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy, power
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.observation.model import Observation
from mtcpd_torch.pursuit.filtered import Filtered

_LOUD = 2.0
"""A direction with this many times the median noise gets a Wiener gain of its own."""


def mapped(x: Filtered, matrix: Tensor) -> Filtered:
    """The estimate with `matrix[B, M, M]` applied over its antennas."""
    channel = matmul(matrix[:, None, None, None], x.channel)
    return replace(x, channel=channel, fitted=matmul(matrix[:, None, None], x.fitted))


def with_antennas(x: Filtered, antennas: int) -> Filtered:
    """Undo the layout of `Observation.without_array`."""
    channel, fitted = (t.squeeze(-2).unflatten(-2, (-1, antennas)) for t in (x.channel, x.fitted))
    profile = x.profile.reshape(len(channel), -1, antennas)
    paths = replace(x.paths, gains=x.paths.gains[..., : profile.shape[1]])
    return replace(x, channel=channel, fitted=fitted, profile=profile, paths=paths)


def shrunk(x: Filtered, observation: Observation, level: Tensor) -> Filtered:
    """Shrink the singular values over the antennas of an estimate in white noise.

    The shrinkage is the optimal one of Gavish and Donoho (IEEE Trans. Inf. Theory, 2017), for a
    matrix with as many columns as the estimate has degrees of freedom per antenna.
    """
    rows = rearrange(x.fitted.detach(), "b t n m k -> b m (t n k)")
    antennas = rows.shape[1]
    columns = (x.known / antennas).clamp_min(1)[:, None]
    squares, vectors = torch.linalg.eigh(matmul(rows, rows.mH).to(torch.complex128))
    squares = (squares.to(level) / level[:, None]).clamp_min(1)
    ratio = 1 - (antennas + columns) / squares
    gains = (ratio.square() - 4 * antennas * columns / squares.square()).clamp_min(0).sqrt()
    gains = gains * (squares > (columns.sqrt() + antennas**0.5).square())
    vectors, kept = vectors.to(rows.dtype), gains.sum(1, keepdim=True)
    known = ((kept + 0.5) * (antennas + columns - kept))[:, 0].minimum(x.known)
    claimed = (x.error.mean((1, 2, 3)) * observation.entries * x.error.shape[1] / level).maximum(
        x.known
    )
    left = 1 - (x.known - known) / claimed.clamp_min(1e-9)
    result = mapped(x, matmul(vectors * gains[:, None], vectors.mH))
    return replace(result, known=known, error=x.error * left.view(-1, 1, 1, 1))


def coloured(x: Filtered, colouring: Tensor) -> Filtered:
    """Undo the whitening by `colouring[B, M, M]`, whose columns are orthogonal.

    That amplifies the error in the noisy directions, so each of those is shrunk by its own SNR.
    """
    variances, error = energy(colouring.mT), x.error.mean((1, 2, 3))[:, None]
    seen = power(x.channel.detach()).mean((1, 2, 3, 5))
    loud = variances > _LOUD * variances.median(1, keepdim=True).values
    gains = torch.where(loud, (1 - error / seen.clamp_min(1e-30)).clamp_min(0), 1)
    typical = (seen * gains.square() * variances).mean(1, keepdim=True)
    errors = (gains * variances).maximum(typical / error.clamp_min(1e-30)).minimum(variances)
    profile = (power(colouring) * (errors / variances)[:, None]).sum(2)
    scale = profile.mean(1)
    return replace(
        mapped(x, colouring * gains[:, None]),
        error=x.error * scale.view(-1, 1, 1, 1),
        profile=(profile / scale[:, None])[:, None].expand_as(x.profile),
    )
