"""What real receivers add to the paper's model. A link's faults depend only on its index."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.evaluation.config import Impairment
from mtcpd_torch.evaluation.sources import Links
from mtcpd_torch.numerics.interpolation import linear_weights

_ANTENNAS, _SYMBOLS = 2, 3
"""Keys of the random streams, after those of the channel and the noise."""


def _antennas(fault: Impairment, seed: int, indices: range, like: Tensor) -> tuple[Tensor, Tensor]:
    """Each antenna's gain, and the factor on its noise, both `[B, M, 1, 1]`."""
    gains, noises = [], []
    for index in indices:
        random = np.random.default_rng([seed, _ANTENNAS, index])
        decibels, degrees = random.standard_normal((2, like.shape[1]))
        place = random.permutation(like.shape[1])
        gain = 10 ** (fault.gain_db * decibels / 20) * np.exp(
            1j * np.radians(fault.phase_degrees * degrees)
        )
        gains.append(gain * (place < len(place) - fault.dead_antennas))
        noises.append(np.where(place < fault.noisy_antennas, 10 ** (fault.noisy_db / 20), 1))
    gain, noise = (torch.from_numpy(np.stack(x)).to(like)[..., None, None] for x in (gains, noises))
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


def on_noise(
    noise: Tensor,
    variance: float,
    others: Sequence[Tensor],
    fault: Impairment,
    seed: int,
    indices: range,
) -> Tensor:
    """White `noise[B, M, N, K]` with noisy antennas, and with QPSK through the links `others`."""
    if fault.noisy_antennas:
        noise = noise * _antennas(fault, seed, indices, noise)[1]
    for user, channel in enumerate(others):
        randoms = (np.random.default_rng([seed, _SYMBOLS, index, user]) for index in indices)
        symbols = np.stack([1j ** random.integers(4, size=noise.shape[2:]) for random in randoms])
        level = variance * 10 ** (fault.interference_db / 10) / len(others)
        first = channel[:, :, :1]  # an interferer has one antenna
        first = first * (level / first.abs().square().mean((1, 2, 3), keepdim=True)).sqrt()
        noise = noise + first * torch.from_numpy(symbols).to(noise)[:, None]
    return noise


def pilots(fault: Impairment, subcarriers: int, device: torch.device) -> Tensor:
    """The observed subcarriers `[K]`: the first `group` of every `period`."""
    return torch.arange(subcarriers, device=device) % fault.period < fault.group


def interpolated(y: Tensor, mask: Tensor) -> Tensor:
    """`y[..., K]` with straight lines between the pilots `mask[K]`."""
    if mask.all():
        return y
    everywhere = torch.arange(len(mask), device=y.device).double()
    return y[..., mask] @ linear_weights(everywhere[mask], everywhere).T.to(y.dtype)
