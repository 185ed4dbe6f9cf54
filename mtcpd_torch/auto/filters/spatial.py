"""The filter over the antennas, for an estimate that was made without the array."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mtcpd_torch.auto.filters.filtered import Filtered
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.kernels import scatter
from mtcpd_torch.numerics.algebra import energy, power
from mtcpd_torch.numerics.chance import median
from mtcpd_torch.numerics.linear import eigh
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.small import Numbers, bookkeeping

_NOISY = 2.0
"""A direction with this many times the median noise gets a Wiener gain of its own."""


def mapped(x: Filtered, matrix: Tensor) -> Filtered:
    """The estimate with `matrix[B, :, M]` applied over its antennas."""
    channel = matmul(matrix[:, None, None, None], x.channel)
    return x._replace(channel=channel, fitted=matmul(matrix[:, None, None], x.fitted))


def with_antennas(x: Filtered, antennas: int) -> Filtered:
    """Undo the layout of `Observation.without_array`."""
    channel, fitted = (t.squeeze(-2).unflatten(-2, (-1, antennas)) for t in (x.channel, x.fitted))
    profile = x.profile.reshape(len(channel), -1, antennas)
    paths = replace(x.paths, gains=x.paths.gains[..., : profile.shape[1]])
    return x._replace(channel=channel, fitted=fitted, profile=profile, paths=paths)


@bookkeeping
def _shrinkage(
    xp: Any,
    level: Numbers,
    squares: Numbers,
    freedom: Numbers,
    error: Numbers,
    entries: Numbers,
    antennas: int,
) -> tuple[Numbers, ...]:
    """The gains `[B, M]` for the squared singular values, and the freedom and error that remain."""
    squares = (squares / level[:, None]).clip(1)
    columns = (freedom / antennas).clip(1)[:, None]
    gains = (1 - (antennas + columns) / squares) ** 2 - 4 * antennas * columns / squares**2
    gains = gains.clip(0) ** 0.5 * (squares > (columns**0.5 + antennas**0.5) ** 2)
    kept = gains.sum(1)
    remaining = xp.minimum((kept + 0.5) * (antennas + columns[:, 0] - kept), freedom)
    claimed = xp.maximum(error.mean((2, 3)).sum(1) * entries / level, freedom) + 1e-9
    return gains, remaining, error * (1 - (freedom - remaining) / claimed).reshape(-1, 1, 1, 1)


def shrunk(x: Filtered, observation: Observation, level: Tensor) -> Filtered:
    """Shrink the singular values over the antennas of an estimate in white noise.

    The shrinkage is the optimal one of Gavish and Donoho (IEEE Trans. Inf. Theory, 2017), for a
    matrix with as many columns as the estimate has degrees of freedom per antenna.
    """
    grid, fitted = observation.grid, x.fitted.detach()
    if not grid.unweighted:
        fitted = fitted * grid.pilots[:, :, None, None]
    antennas, columns = fitted.shape[3], fitted[0, :, :, 0].numel()
    if antennas <= columns:
        squares, vectors = eigh(scatter(fitted, observation.backend).to(torch.complex128))
    else:  # the singular values of the smaller side are all there are
        tall = fitted.movedim(3, 1).flatten(2).to(torch.complex128)
        squares, right = eigh(tall.mH @ tall)
        vectors = torch.nn.functional.normalize(tall @ right, dim=1, eps=1e-100)
    figures = (level, squares, x.freedom, x.error, observation.entries)
    gains, freedom, error = _shrinkage(*figures, antennas)
    vectors = vectors.to(grid.dtype)
    result = mapped(mapped(x, vectors.mH), vectors * gains[:, None]).against(observation)
    return result._replace(freedom=freedom, error=error)


def coloured(x: Filtered, colouring: Tensor) -> Filtered:
    """Undo the whitening by `colouring[B, M, M]`, whose columns are orthogonal.

    That amplifies the error in the noisy directions, so each of those is shrunk by its own SNR.
    """
    variances = energy(colouring.mT)
    error = x.error.mean((1, 2, 3))[:, None]
    seen = power(x.channel.detach()).mean((1, 2, 3, 5))
    noisy = variances > _NOISY * median(variances, 1)
    gains = torch.where(noisy, (1 - error / seen.clamp_min(1e-30)).clamp_min(0), 1)
    typical = (seen * gains.square() * variances).mean(1, keepdim=True)
    errors = (gains * variances).maximum(typical / error.clamp_min(1e-30)).minimum(variances)
    profile = (power(colouring) * (errors / variances)[:, None]).sum(2)
    scale = profile.mean(1)
    return mapped(x, colouring * gains[:, None])._replace(
        error=x.error * scale.view(-1, 1, 1, 1),
        profile=(profile / scale[:, None])[:, None].expand_as(x.profile),
    )
