"""A quick look at evenly spaced pilots, which spares most clean samples the survey.

Its taper dims the edges of the band, where it sees only gross faults.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy, summed_power
from mtcpd_torch.numerics.batching import in_pieces
from mtcpd_torch.numerics.chance import noise_quantile, quiet_level
from mtcpd_torch.observation.covariance import sample_covariance
from mtcpd_torch.observation.hits import chance_limit, raised
from mtcpd_torch.observation.level import taper

_LOUDEST = 1e6
"""A floor this far under the data's power may be the taper's leakage."""

_SPIKE = 0.7
"""Interference that raises one eigenvalue by less than this is not worth whitening."""


def per_subcarrier(x: Tensor) -> Tensor:
    """The mean power `[B, T, observed]` of `x[B, T, N, A, observed]`."""
    total = summed_power(x.flatten(2, 3).flatten(0, 1))
    return total.unflatten(0, x.shape[:2]) / (x.shape[2] * x.shape[3])


def _look(y: Tensor) -> Tensor:
    _, snapshots, ports, antennas, size = y.shape
    rows, window = snapshots * ports * antennas, taper(size, y)
    taps = torch.fft.fft(y * window.to(y.dtype), norm="ortho")
    profile = summed_power(taps.flatten(1, 3)) / rows
    level, share = quiet_level(profile, rows)
    level = level.clamp_min(1e-30)
    plain = (share >= 0.5) & (share * size >= 16) & (profile.mean(1) < _LOUDEST * level)
    loud = profile > level[:, None] * noise_quantile(rows, 1 - 0.2 / size)
    quiet = ~(loud | loud.roll(1, 1) | loud.roll(-1, 1))

    # White noise gives |S / mean(diag S) - I|^2 = A^2 / n, and a spike adds its square.
    covariance = sample_covariance(taps.flatten(1, 2), quiet)
    mean = covariance.diagonal(dim1=1, dim2=2).real.mean(1).clamp_min(1e-30)
    ratio = antennas * float(window.pow(4).mean()) / (quiet.sum(1) * snapshots * ports).clamp_min(1)
    excess = energy(covariance, 2) / mean.square() - antennas * (1 + ratio)
    plain &= excess < 5 * math.sqrt(2) * ratio + _SPIKE**2 * min(antennas / 8, 1)

    rest = per_subcarrier(
        torch.fft.ifft(taps.mul_(quiet[:, None, None, None].to(y.dtype)), norm="ortho")
    )
    typical = level * quiet.float().mean(1)
    dimmed = window.square().clamp_min(0.5)
    everywhere = torch.ones(1, size, dtype=torch.bool, device=y.device)
    rise = raised(
        rest / (typical.clamp_min(1e-30)[:, None, None] * dimmed), everywhere, ports * antennas
    )
    plain &= (rise == 1).flatten(1).all(1)
    plain &= per_subcarrier(y).amax((1, 2)) < 2 * chance_limit(
        ports * antennas, size
    ) * profile.mean(1)
    return torch.stack([level, plain.to(level)], 1)


def glance(y: Tensor) -> tuple[Tensor, Tensor]:
    """The noise level `[B]` of `y[B, T, N, A, observed]`, and whether it is plainly white."""
    level, plain = in_pieces(_look, y).unbind(1)
    return level, plain > 0
