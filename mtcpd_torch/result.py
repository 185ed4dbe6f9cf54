"""What `estimate` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import cast

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Paths:
    """The plane waves of each sample, strongest first, padded with zeros to a common length R.

    At antenna (x, y), port n and subcarrier k, a path contributes
    `gains[n] * exp(2j pi (spatial_frequency[0] x + spatial_frequency[1] y - delay k))`.
    On an `AntennaArray`, it contributes `gains[n]` times the response that is given there.

    Attributes:
        spatial_frequency: `[..., R, 2]`, in cycles per element along X and Y, within +-1/2.
            On an `AntennaArray`, per half wavelength along y and z.
        delay: `[..., R]`, in units of 1 / subcarrier spacing. On all subcarriers, it is from -1/16
            to 15/16; on a comb, it lies in the delay window.
        gains: complex `[..., R, N]`; with two polarisations `[..., R, 2 * N]`, UE antenna slowest.
            With `times`, they are those at the first wanted time.
        valid: bool `[..., R]`, False for padding and for terms that are no plane wave.
        doppler: `[..., R]`, in cycles per unit of `times`; None without `times`.
        direction: `[..., R, 3]`, the unit vector from the origin of an `AntennaArray` towards the
            source. None on a panel, whose spacing is unknown.
        distance: `[..., R]`, from that origin in metres. It is infinite for a plane wave.
    """

    spatial_frequency: Tensor
    delay: Tensor
    gains: Tensor
    valid: Tensor
    doppler: Tensor | None = None
    direction: Tensor | None = None
    distance: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    """A denoised channel. Its tensors are NumPy arrays if the input was one.

    Attributes:
        channel: `[..., M, N, K]`, with the dtype and device of the input. With `times`,
            `[..., A, M, N, K]`.
        rank: `[..., N]`, the terms kept for each UE antenna; with two polarisations `[..., 2 * N]`.
        noise_var: `[...]`, the floor of the noise per entry, as given or estimated. Interference
            and faults above it are in `noise_cov`.
        error_var: `[...]`, the expected mean of `|channel - truth|^2` per entry, filled-in
            subcarriers included. With `times`, `[..., A]`.
        structure: each structure's share `[...]` of the estimate's energy, by name: "steering",
            "free" and "diffuse", or for the paper's methods "tensorized" or "cp".
        paths: the plane waves that "auto" or "steering" found, and None for other methods.
        reliable: bool `[...]`, False where the data contradicts the model. The channel is then the
            input, with straight lines between its pilots.
        subcarrier_error_var: `error_var` on each subcarrier, `[..., K]` or `[..., A, K]`.
        snr: `[...]`, the channel's power per entry on its pilots, over `noise_var`; linear.
        timing_offset: `[...]`, the delay of the first arrival in units of 1 / subcarrier spacing,
            which is negative if it is early. It means nothing unless the channel is `detected`.
        detected: bool `[...]`, False where noise alone explains the pilots. Noise is detected in
            about one sample of 1000.
    """

    channel: Tensor
    rank: Tensor
    noise_var: Tensor
    error_var: Tensor
    structure: dict[str, Tensor]
    paths: Paths | None = None
    reliable: Tensor | None = None
    _excess: Tensor | None = field(default=None, repr=False)
    """`[..., M, M]`: `noise_cov` above `noise_var`. It has no rows if every sample's is white."""
    subcarrier_error_var: Tensor | None = None
    snr: Tensor | None = None
    timing_offset: Tensor | None = None
    detected: Tensor | None = None

    @property
    def noise_cov(self) -> Tensor:
        """`[..., M, M]`: the covariance of noise and interference over the antennas.

        It is the mean over the pilots, and is built when asked for. Behind a combiner it is
        `[..., L, L]`, over the chains.
        """
        excess = None if self._excess is None else torch.as_tensor(self._excess)
        size = self.channel.shape[-3] if excess is None else excess.shape[-1]
        full = noise_covariance(torch.as_tensor(self.noise_var), excess, size)
        return full if isinstance(self.channel, Tensor) else cast("Tensor", full.numpy())


def noise_covariance(noise_var: Tensor, excess: Tensor | None, antennas: int) -> Tensor:
    """`noise_var[...] I + excess[..., M, M]`, where an excess without rows stands for none."""
    identity = torch.eye(antennas, dtype=noise_var.dtype.to_complex(), device=noise_var.device)
    white = noise_var[..., None, None] * identity
    return white + excess if excess is not None and excess.shape[-2] else white
