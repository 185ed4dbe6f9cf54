"""The level of white noise, from where the channel is not."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import power, summed_power
from mtcpd_torch.numerics.batching import in_pieces
from mtcpd_torch.numerics.chance import quiet_level


def taper(size: int, like: Tensor) -> Tensor:
    """A Hann window with no zero entry, scaled to keep the power of white noise."""
    window = torch.hann_window(size + 1, dtype=like.dtype.to_real(), device=like.device)[1:]
    return window * (math.sqrt(size) / torch.linalg.vector_norm(window))


def blind_noise(y: Tensor, panel: tuple[int, int]) -> Tensor:
    """The noise variance `[B]` of `y[B, N * X * Y, observed]`, from where the channel is not.

    It is the floor of the delay spectrum. If the channel leaves few delays empty, it is the
    floor of the angle-delay spectrum instead, provided that is lower.
    """
    rows, ports = y.shape[1], y.shape[1] // math.prod(panel)
    hann = taper(y.shape[-1], y).to(y.dtype)

    def taps(samples: Tensor) -> Tensor:
        return torch.fft.fft(samples * hann, norm="ortho")

    profile = in_pieces(lambda piece: summed_power(taps(piece)), y) / rows
    level, share = quiet_level(profile, rows)
    crowded = (share < 0.5) | (share * y.shape[-1] < 16)
    if crowded.any():
        window = taper(panel[0], y)[:, None, None] * taper(panel[1], y)[:, None]
        panels = taps(y[crowded]).unflatten(1, (ports, *panel)) * window
        beams = power(torch.fft.fft2(panels, dim=(2, 3), norm="ortho")).mean(1)
        level[crowded] = level[crowded].minimum(quiet_level(beams.flatten(1), ports)[0])
    return level
