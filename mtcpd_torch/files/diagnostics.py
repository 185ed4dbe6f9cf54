"""What can be said of an estimate without the true channel."""

from __future__ import annotations

import csv
import math
from collections import defaultdict
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.options import Options
from mtcpd_torch.result import Estimate, Paths

_PLOT_RANGE_DB = 50


class Tally:
    """Running totals over the estimates of many chunks."""

    def __init__(self) -> None:
        self._samples, self._rank, self._snr_db = 0, 0.0, list[Tensor]()
        self._structure: dict[str, float] = defaultdict(float)

    def add(self, result: Estimate) -> None:
        self._samples += len(result.rank)
        self._rank += float(result.rank.double().mean(1).sum())
        signal = power(result.channel.to(torch.complex128)).mean((1, 2, 3)) + result.error_var
        self._snr_db.append(10 * (signal / result.noise_var).log10().cpu())
        for name, shares in result.structure.items():
            self._structure[name] += float(shares.sum())

    def __str__(self) -> str:
        total = sum(self._structure.values()) or math.inf
        shares = ", ".join(f"{name} {part / total:.0%}" for name, part in self._structure.items())
        return (
            f"Estimated SNR {float(torch.cat(self._snr_db).nanmedian()):.1f} dB (median), "
            f"mean rank {self._rank / self._samples:.1f}, structure: {shares}"
        )


def append_paths(file: Path, paths: Paths, start: int, spacing: float | None) -> None:
    """Add one CSV row per path and port. With the subcarrier `spacing`, delays are also in s."""
    frequency, delay, gains = (
        t.tolist() for t in (paths.spatial_frequency, paths.delay, paths.gains)
    )
    with file.open("a", newline="") as stream:
        table = csv.writer(stream)
        if start == 0:
            columns = "sample path port frequency_x frequency_y delay delay_s gain_real gain_imag"
            table.writerow(columns.split())
        numbers = (paths.valid.cumsum(1) - 1).tolist()
        for b, r in paths.valid.nonzero().tolist():
            where = [*frequency[b][r], delay[b][r], delay[b][r] / spacing if spacing else ""]
            for port, gain in enumerate(gains[b][r]):
                table.writerow([start + b, numbers[b][r], port, *where, gain.real, gain.imag])


def angle_delay_map(before: Tensor, after: Tensor, options: Options) -> Figure:
    """The power over beams and delays of one sample `[M, N, K]`, before and after denoising."""
    cubes = options.to_slices(torch.stack([before, after]).to(torch.complex128))
    beams = torch.fft.fftshift(torch.fft.fft2(cubes, dim=(2, 3)), (2, 3))
    early = cubes.shape[-1] // 16
    maps = power(torch.fft.ifft(beams)).mean(1).flatten(1, 2).roll(early, -1).cpu()
    decibels = 10 * (maps / maps.max()).nan_to_num().clamp_min(1e-30).log10()

    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    extent = (-early - 0.5, maps.shape[2] - early - 0.5, -0.5, maps.shape[1] - 0.5)
    scale = {"vmin": -_PLOT_RANGE_DB, "vmax": 0, "interpolation": "nearest"}
    for axes, values, title in zip(panels, decibels, ("Input", "Denoised"), strict=True):
        image = axes.imshow(values, origin="lower", aspect="auto", extent=extent, **scale)
        axes.set(title=f"{title}, first sample", xlabel="Delay (taps)")
    panels[0].set_ylabel("Beam")
    figure.colorbar(image, ax=panels, label="Power (dB)")
    return figure
