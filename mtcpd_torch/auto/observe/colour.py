"""Noise that is coloured in delay, because the input was interpolated or zero-padded.

An interpolator passes the delays of the channel and stops the others. So the noise that matters is
that of its pass band: a plateau, which shows across the beams.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.chance import masked_level, noise_quantile
from mtcpd_torch.numerics.noise_floor import taper

_BLOCK = 128
"""The bins from which one delay's floor is measured."""

_SPREAD = 1.35
"""A block is noise if its median, over its lowest decile, is at most this multiple of noise's."""

_DECILE = noise_quantile(1, 0.1) / -math.log(0.9)
"""Corrects `noise_quantile`, which is coarse for a single term."""

_ROUNDING = 1e-11
"""A floor under this share of the power is no noise, but the rounding of the numbers."""


def has_floor(y: Tensor) -> Tensor:
    """Whether `[B]` a quarter of the delays of `y[B, n, M, P]` lie on one level.

    Without any noise, three quarters must be empty, or the rest may be noise that was zero-padded.
    """
    size, rows = y.shape[-1], y.shape[1]  # under interference, the antennas move as one
    profile = power(torch.fft.fft(y * taper(size, y).square())).mean((1, 2))
    width = max(size // 16, 1)
    smooth = torch.cat([profile, profile[:, : width - 1]], 1).unfold(1, width, 1).mean(2)
    lowest, quartile, high = smooth.sort(1).values[:, [0, size // 4, 3 * size // 4]].unbind(1)
    terms = rows * max(width / 2.6, 1)  # the taper ties neighbouring delays together
    chance = 1.5 * noise_quantile(terms, 0.75) / max(noise_quantile(terms, 0.002), 1e-3)
    rounding = _ROUNDING * profile.mean(1)
    return (quartile < chance * lowest) & (quartile > rounding) | (high < rounding)


def plateau(y: Tensor, panel: tuple[int, int]) -> Tensor:
    """The highest level `[B]` at which some delays of `y[B, n, M, P]` look like noise."""
    size = y.shape[-1]
    window = taper(panel[0], y)[:, None, None] * taper(panel[1], y)[:, None] * taper(size, y)
    cubes = torch.fft.fftn(y.unflatten(2, panel) * window, dim=(2, 3, 4), norm="ortho")
    bins = power(cubes).flatten(1, 3)
    width = min(max(math.ceil(_BLOCK / bins.shape[1]), size // 32, 2), size)
    around = torch.cat([bins, bins[..., : width - 1]], 2)
    blocks = around.unfold(2, width, 1).transpose(1, 2).flatten(2)

    def floors(values: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """The level of exponential `values`, by their median and by their lowest decile."""
        return masked_level(values, mask, 1, 0.5), masked_level(values, mask, 1, 0.1) * _DECILE

    level, low = floors(blocks, torch.ones_like(blocks, dtype=torch.bool))
    noise = level < _SPREAD * low
    # A plateau is a run of such blocks, not a lucky one.
    votes = sum(noise.roll(step, 1).int() for step in range(-width, width + 1))
    level = level * (noise & (torch.as_tensor(votes) > width))
    top = level > 0.5 * level.amax(1, keepdim=True)
    chosen = top.roll(width // 2, 1)[:, None].expand_as(bins)
    level, low = floors(bins.flatten(1), chosen.flatten(1))
    return torch.where(level < _SPREAD * low, level.minimum(1.15 * low), 0).nan_to_num(0, 0)
