"""From an estimate that was made without the array, or without its gains, back to the antennas."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.auto.filters.filtered import Filtered
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.kernels import scatter
from mtcpd_torch.numerics.algebra import energy, power
from mtcpd_torch.numerics.chance import median
from mtcpd_torch.numerics.linear import eigh, inverse
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.small import Numbers, bookkeeping

_NOISY = 2.0
"""A direction with this many times the median noise gets a Wiener gain of its own."""


def mapped(x: Filtered, matrix: Tensor) -> Filtered:
    """The estimate with `matrix[B, :, M]` applied over its antennas."""
    channel = matmul(matrix[:, None, None, None], x.channel)
    return x._replace(channel=channel, fitted=matmul(matrix[:, None, None], x.fitted))


def with_antennas(x: Filtered, antennas: int) -> Filtered:
    """Undo the layout of `Free`."""
    channel, fitted = (t.squeeze(-2).unflatten(-2, (-1, antennas)) for t in (x.channel, x.fitted))
    profile = x.profile.reshape(len(channel), -1, antennas)
    return x._replace(channel=channel, fitted=fitted, profile=profile)


def times_gains(x: Filtered, gains: Tensor) -> Filtered:
    """Undo `Observation.over_gains`. The `gains[B, polarisations, M]` take a freedom each."""
    freedom = x.freedom + gains[0].numel()
    gains = gains.repeat(1, x.profile.shape[1] // gains.shape[1], 1)
    profile = x.profile * power(gains)
    scale = profile.mean((1, 2))
    growth = scale * (freedom / x.freedom.clamp_min(1)).sqrt()
    return x._replace(
        channel=x.channel * gains[:, None, None, :, :, None],
        fitted=x.fitted * gains[:, None, :, :, None],
        variance=x.variance * growth.view(-1, 1, 1, 1),
        profile=profile / scale[:, None, None],
        freedom=freedom,
    )


class Free(NamedTuple):
    """Free vectors over the array: the whitened antennas, as further ports of a single one."""

    observation: Observation
    antennas: int
    whitener: Tensor | None = None  # [B, M, M]
    colouring: Tensor | None = None  # its inverse, whose columns are orthogonal

    @classmethod
    def of(cls, x: Observation) -> Free:
        weights, whitener, colouring = x.weights, None, None
        if x.pooled is not None and x.precision is not None and weights is not None:
            values, vectors = eigh(x.pooled)
            roots = values.maximum(values[:, -1:] * torch.finfo(values.dtype).eps).sqrt()[:, None]
            whitener, colouring = (vectors * roots).mH, vectors / roots
            # One weight must serve all directions, so each class gets that of its mean variance.
            whitened = matmul(matmul(colouring.mH[:, None], x.precision), colouring[:, None])
            variances = inverse(whitened).diagonal(dim1=-2, dim2=-1).real.mean(-1)
            weights = weights / variances[..., None, None]
        weights = None if weights is None else weights.sum(1, keepdim=True)
        y, grid = _as_ports(x.y, whitener), x.grid.changed(panel=(1, 1))
        flat = replace(x, y=y, grid=grid, weights=weights, precision=None)
        return cls(flat, x.grid.antennas, whitener, colouring)

    def restored(self, x: Filtered) -> Filtered:
        """An estimate for the `observation`, at the antennas."""
        x = with_antennas(x, self.antennas)
        return x if self.colouring is None else mapped(x, self.colouring)

    def each_stream(self, x: Filtered, whole: Observation) -> list[Tensor]:
        """Each stream's part of the data of `whole`, laid out as the `observation`.

        Where its weights are low it is replaced by the estimate `x`, and so are the other streams.
        """
        grid, weights = whole.grid, self.observation.weights

        def flat(y: Tensor) -> Tensor:
            y = y if grid.unweighted else y * grid.pilots.any(1)[:, None, None, None]
            return _as_ports(y.detach(), self.whitener)

        rest = flat(whole.y - x.fitted)
        rest = rest if weights is None else rest * weights[:, 0, :, None, None].clamp_max(1)
        if grid.streams == 1:
            return [flat(x.fitted) + rest]
        nearest = replace(grid.layout, times=grid.layout.wanted, at=grid.layout.times).nearest
        channels = grid.pick(x.channel[:, :, nearest]).unbind(1)
        codes = grid.pick(grid.codes[None])[:, :, None, None, None].unbind(1)
        return [flat(own) + rest * code.conj() for own, code in zip(channels, codes, strict=True)]


def _as_ports(y: Tensor, whitener: Tensor | None) -> Tensor:
    y = y if whitener is None else matmul(whitener[:, None, None], y)
    return y.flatten(2, 3)[:, :, :, None]


@bookkeeping
def _shrinkage(
    xp: Any, level: Numbers, squares: Numbers, x: Filtered, entries: Numbers, antennas: int
) -> tuple[Numbers, ...]:
    """The gains `[B, M]` for the squared singular values, and the freedom and error that remain."""
    squares, freedom, error = (squares / level[:, None]).clip(1), x.freedom, x.variance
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
    gains, freedom, error = _shrinkage(level, squares, x, observation.entries, antennas)
    vectors = vectors.to(grid.dtype)
    left, right = vectors * gains[:, None], vectors.mH
    x = mapped(x, matmul(left, right)) if antennas <= columns else mapped(mapped(x, right), left)
    return x.against(observation)._replace(freedom=freedom, variance=error)


def coloured(x: Filtered, colouring: Tensor) -> Filtered:
    """Undo the whitening by `colouring[B, M, M]`, whose columns are orthogonal.

    That amplifies the error in the noisy directions, so each of those is shrunk by its own SNR.
    """
    variances = energy(colouring.mT)
    error = x.variance.mean((1, 2, 3))[:, None]
    seen = power(x.channel.detach()).mean((1, 2, 3, 5))
    noisy = variances > _NOISY * median(variances, 1)
    gains = torch.where(noisy, (1 - error / seen.clamp_min(1e-30)).clamp_min(0), 1)
    typical = (seen * gains.square() * variances).mean(1, keepdim=True)
    errors = (gains * variances).maximum(typical / error.clamp_min(1e-30)).minimum(variances)
    profile = (power(colouring) * (errors / variances)[:, None]).sum(2)
    scale = profile.mean(1)
    return mapped(x, colouring * gains[:, None])._replace(
        variance=x.variance * scale.view(-1, 1, 1, 1),
        profile=(profile / scale[:, None])[:, None].expand_as(x.profile),
    )
