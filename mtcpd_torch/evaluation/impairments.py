"""What real receivers add to the paper's model. A link's faults depend only on its index."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.evaluation.choices import Impairment
from mtcpd_torch.evaluation.sources import Links
from mtcpd_torch.numerics.interpolation import linear_weights

_ANTENNAS, _SYMBOLS = 2, 3
"""Keys of the random streams, after those of the channel and the noise."""


def _antennas(fault: Impairment, seed: int, indices: range, like: Tensor) -> tuple[Tensor, Tensor]:
    """Each antenna's gain, and the factor on its noise, to multiply `like[B, ..., M, N, K]`."""
    gains, noises, antennas = [], [], like.shape[-3]
    for index in indices:
        random = np.random.default_rng([seed, _ANTENNAS, index])
        decibels, degrees = random.standard_normal((2, antennas))
        place = random.permutation(antennas)
        gain = 10 ** (fault.gain_db * decibels / 20) * np.exp(
            1j * np.radians(fault.phase_degrees * degrees)
        )
        gains.append(gain * (place < len(place) - fault.dead_antennas))
        noises.append(np.where(place < fault.noisy_antennas, 10 ** (fault.noisy_db / 20), 1))
    shape = (-1, *[1] * (like.ndim - 4), antennas, 1, 1)
    gain, noise = (torch.from_numpy(np.stack(x)).to(like).view(shape) for x in (gains, noises))
    return gain, noise


def on_channel(links: Links, fault: Impairment, seed: int, indices: range) -> Links:
    """The links as the receiver's clock and antennas make them. These are then the truth."""
    channel, paths = links
    if fault.early:
        turns = fault.early * torch.arange(channel.shape[-1], device=channel.device).double()
        channel = channel * torch.exp(2j * math.pi * turns).to(channel.dtype)
        paths = None if paths is None else paths._replace(delay=paths.delay - fault.early)
    if fault.gain_db or fault.phase_degrees or fault.dead_antennas:
        channel = channel * _antennas(fault, seed, indices, channel)[0]
    return Links(channel, paths)


def on_received(
    y: Tensor,
    truth: Tensor,
    variance: float,
    others: Sequence[Tensor],
    fault: Impairment,
    seed: int,
    indices: range,
) -> Tensor:
    """`y[B, ..., M, N, K]` with noisy antennas, and with QPSK through the links `others`."""
    if not (fault.noisy_antennas or others):
        return y
    noise, size = y - truth, (*y.shape[1:-3], 1, *y.shape[-2:])
    if fault.noisy_antennas:
        noise = noise * _antennas(fault, seed, indices, noise)[1]
    for user, channel in enumerate(others):
        randoms = (np.random.default_rng([seed, _SYMBOLS, index, user]) for index in indices)
        symbols = np.stack([1j ** random.integers(4, size=size) for random in randoms])
        level = variance * 10 ** (fault.interference_db / 10) / len(others)
        first = channel[..., :1, :]  # an interferer has one antenna
        mean = first.abs().square().mean(tuple(range(1, y.ndim)), keepdim=True)
        noise = noise + first * (level / mean).sqrt() * torch.from_numpy(symbols).to(noise)
    return truth + noise


def pilots(fault: Impairment, subcarriers: int, device: torch.device) -> Tensor:
    """The observed subcarriers `[K]`: the first `group` of every `period`."""
    return torch.arange(subcarriers, device=device) % fault.period < fault.group


def interpolated(y: Tensor, mask: Tensor) -> Tensor:
    """`y[..., K]` with straight lines between the pilots `mask[K]`."""
    if mask.all():
        return y
    everywhere = torch.arange(len(mask), device=y.device).double()
    return y[..., mask] @ linear_weights(everywhere[mask], everywhere).T.to(y.dtype)
