"""Estimators to compare with. All are told the true noise variance."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import torch
from einops import einsum, rearrange
from torch import Tensor

from mtcpd_torch.files.multipath import Multipath
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.chance import noise_quantile
from mtcpd_torch.options import Options

_DFT_FALSE_ALARMS = 4.0
"""Bins per sample that pure noise lifts above the threshold."""


def dft(y: Tensor, noise_var: float, options: Options) -> Tensor:
    """Keep the angle-delay bins of `y[B, M, N, K]` whose power over the ports stands out."""
    cubes = options.to_slices(y)
    spectrum = torch.fft.fftn(cubes, dim=(2, 3, 4), norm="ortho")
    probability = max(1 - _DFT_FALSE_ALARMS / spectrum[0, 0].numel(), 0.5)
    threshold = noise_var * noise_quantile(cubes.shape[1], probability)
    kept = spectrum * (power(spectrum).mean(1, keepdim=True) > threshold)
    return options.from_ports(torch.fft.ifftn(kept, dim=(2, 3, 4), norm="ortho").flatten(1, 3))


def delay_window(y: Tensor, start: float, width: float) -> Tensor:
    """Keep the delays of `y[..., K]` from `start` on, in units of 1 / subcarrier spacing."""
    delays = torch.arange(y.shape[-1], device=y.device) / y.shape[-1]
    return torch.fft.fft(torch.fft.ifft(y) * ((delays - start) % 1 < width))


def joint_lmmse(
    y: Tensor, gains: Tensor, correlation: Tensor, pilots: Tensor, noise_var: float
) -> Tensor:
    """The channels `[U, M, N, K]` from `y[M, K]`, by the linear MMSE filter over frequency.

    Each port, with the pilots X of `pilots[U, N, K]` and the power g of `gains[U]`, gets
    `g R X^H (sum of g X R X^H + noise_var I)^-1 y`. R has the first column `correlation[K]`.
    """
    index = torch.arange(y.shape[1], device=y.device)
    lags, x = index[:, None] - index, pilots.to(torch.complex128)
    toeplitz = correlation[lags.abs()].to(x)
    toeplitz = torch.where(lags < 0, toeplitz.conj(), toeplitz)
    weighted = x.conj() * gains[:, None, None]
    covariance = toeplitz * einsum(x, weighted, "u n i, u n j -> i j") + noise_var * (lags == 0)
    whitened = torch.linalg.solve(covariance, y.mT.to(x)).mT
    return (weighted[:, None] * whitened[:, None]).to(y) @ toeplitz.mT.to(y)


class Lmmse(NamedTuple):
    """A separable covariance of unit-norm links, as eigenvalues and eigenvectors."""

    array_values: Tensor  # [..., M]
    array_vectors: Tensor  # [..., M, M]
    frequency_values: Tensor  # [..., L]
    frequency_vectors: Tensor  # [..., K, L]

    @classmethod
    def learn(cls, batches: Iterable[Tensor]) -> Lmmse:
        """From noise-free links `[B, M, N, K]`."""
        array = frequency = torch.zeros(())
        for links in batches:
            rows = rearrange(links, "b m n k -> m (b n k)")
            columns = links.flatten(0, 2)
            array = array + (rows @ rows.mH).to(torch.complex128)
            frequency = frequency + (columns.mT @ columns.conj()).to(torch.complex128)
        return cls(*torch.linalg.eigh(array), *torch.linalg.eigh(frequency))

    @classmethod
    def genie(cls, channel: Tensor, paths: Multipath) -> Lmmse:
        """From each link's own delays, path powers and array covariance: an oracle."""
        array = einsum(channel, channel.conj(), "b i n k, b j n k -> b i j")
        amplitudes = paths.coeff.abs().double().square().sum((1, 2)).sqrt()
        tones = paths.tones(channel.shape[-1]) * amplitudes[..., None]
        vectors, values, _ = torch.linalg.svd(tones.mT.to(channel.device), full_matrices=False)
        powers, beams = torch.linalg.eigh(array.to(torch.complex128))
        return cls(powers, beams, values.square(), vectors)

    def filter(self, y: Tensor, noise_var: float) -> Tensor:
        """The linear MMSE estimate from `y[B, M, N, K]`."""
        a, f = (v.clamp_min(0) / v.sum(-1, keepdim=True) for v in self[::2])
        signal = a[..., None, :, None] * f[..., None, None, :] / y.shape[2]
        left, right = (v.to(y.dtype)[..., None, :, :] for v in self[1::2])
        coefficients = left.mH @ y.transpose(1, 2) @ right.conj()
        shrunk = coefficients * (signal / (signal + noise_var)).to(y.dtype)
        return (left @ shrunk @ right.mT).transpose(1, 2).contiguous()
