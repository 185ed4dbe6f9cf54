"""What can be said of an estimate without the true channel."""

from __future__ import annotations

import csv
import math
import re
from collections import Counter, defaultdict
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from mtcpd_torch.arrays import AntennaArray
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.options import Options
from mtcpd_torch.result import Estimate, Paths

_PLOT_RANGE_DB = 50

_NOISELESS_DB = 100
"""Beyond this SNR, what was taken for noise is the rounding of the numbers."""


class Tally:
    """Running totals over the estimates of many chunks."""

    def __init__(self) -> None:
        self._samples, self._rank, self._snr_db = 0, 0.0, list[Tensor]()
        self._structure: dict[str, float] = defaultdict(float)
        self._causes = Counter[str]()

    def add(self, result: Estimate, causes: Counter[str]) -> None:
        """Count the samples of one result, and the unreliable ones by cause."""
        self._samples += len(result.rank)
        self._causes += causes
        self._rank += float(result.rank.double().mean(1).sum())
        signal = power(result.channel.to(torch.complex128)).flatten(1).mean(1)
        snr = (signal + result.error_var.reshape(len(signal), -1).mean(1)) / result.noise_var
        seen = signal > 0 if result.reliable is None else (signal > 0) & result.reliable
        self._snr_db.append(10 * snr[seen].log10().cpu())
        for name, shares in result.structure.items():
            self._structure[name] += float(shares.sum())

    def __str__(self) -> str:
        total = sum(self._structure.values()) or math.inf
        shares = ", ".join(f"{name} {part / total:.0%}" for name, part in self._structure.items())
        snr_db = float(torch.cat(self._snr_db).nanmedian())
        snr = f"Estimated SNR {snr_db:.1f} dB (median)" if snr_db < _NOISELESS_DB else "SNR unknown"
        lines = [f"{snr}, mean rank {self._rank / self._samples:.1f}, structure: {shares}"]
        for cause, count in self._causes.items():
            as_flags = re.sub(
                r"noise_var|(?<=as )pilots|method(?= )",
                lambda m: f"--{m[0].replace('_', '-')}",
                cause,
            )
            lines.append(
                f"{count} of {self._samples} sample(s) are unreliable and not denoised: {as_flags}"
            )
        return "\n".join(lines)


def append_paths(file: Path, paths: Paths, start: int, spacing: float | None) -> None:
    """Add one CSV row per path and port. With the subcarrier `spacing`, delays are also in s."""
    frequency, delay, gains = (
        t.tolist() for t in (paths.spatial_frequency, paths.delay, paths.gains)
    )
    doppler = None if paths.doppler is None else paths.doppler.tolist()
    sources = None
    if paths.direction is not None and paths.distance is not None:
        sources = torch.cat([paths.direction, paths.distance[..., None]], 2).tolist()
    with file.open("a", newline="") as stream:
        table = csv.writer(stream)
        if start == 0:
            columns = "sample path port frequency_x frequency_y delay delay_s gain_real gain_imag"
            columns += " doppler" * (doppler is not None)
            columns += " direction_x direction_y direction_z distance" * (sources is not None)
            table.writerow(columns.split())
        numbers = (paths.valid.cumsum(1) - 1).tolist()
        for b, r in paths.valid.nonzero().tolist():
            where = [*frequency[b][r], delay[b][r], delay[b][r] / spacing if spacing else ""]
            motion = [] if doppler is None else [doppler[b][r]]
            motion += [] if sources is None else sources[b][r]
            for port, gain in enumerate(gains[b][r]):
                table.writerow(
                    [start + b, numbers[b][r], port, *where, gain.real, gain.imag, *motion]
                )


def angle_delay_map(
    before: Tensor, after: Tensor, options: Options, bandwidth: float | None
) -> Figure:
    """The power over beams and delays of one sample `[M, N, K]`, before and after denoising.

    One antenna has no grid of beams, nor has an `AntennaArray`. They get their power delay profile.
    """
    cubes = torch.stack([before, after]).to(torch.complex128)
    gridless = isinstance(options.array, AntennaArray)
    cubes = cubes.flatten(1, 2)[:, :, None, None] if gridless else options.to_slices(cubes)
    beams = torch.fft.fftshift(torch.fft.fft2(cubes, dim=(2, 3)), (2, 3))
    early = cubes.shape[-1] // 16
    maps = power(torch.fft.ifft(beams)).mean(1).flatten(1, 2).roll(early, -1).cpu()
    decibels = 10 * (maps / maps.max()).nan_to_num().clamp_min(1e-30).log10()
    tap, unit = (1e9 / bandwidth, "ns") if bandwidth else (1.0, "taps")
    delays = (tap * (torch.arange(maps.shape[2], device="cpu") - early)).tolist()

    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, title in zip(panels, ("Input", "Denoised"), strict=True):
        axes.set(title=f"{title}, first sample", xlabel=f"Delay ({unit})")
    if maps.shape[1] == 1:
        for axes, values in zip(panels, decibels, strict=True):
            axes.plot(delays, values[0].tolist(), linewidth=0.8)
        panels[0].set(ylabel="Power (dB)", ylim=(-_PLOT_RANGE_DB, 3))
        return figure
    extent = (delays[0] - tap / 2, delays[-1] + tap / 2, -0.5, maps.shape[1] - 0.5)
    scale = {"vmin": -_PLOT_RANGE_DB, "vmax": 0, "interpolation": "nearest"}
    for axes, values in zip(panels, decibels, strict=True):
        image = axes.imshow(values, origin="lower", aspect="auto", extent=extent, **scale)
    panels[0].set_ylabel("Beam")
    figure.colorbar(image, ax=panels, label="Power (dB)")
    return figure
