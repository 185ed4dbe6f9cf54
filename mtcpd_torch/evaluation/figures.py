"""The paper's five plots, and NMSE."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from mtcpd_torch.files.atomic import atomic

PLOTS = {
    "rank": ("rank", "Average rank"),
    "slice_error": ("slice_error_db", "Mean slice error, 10 log10 of the norm (dB)"),
    "se1": ("se1_median", "Median spectral efficiency, one stream (bps/Hz)"),
    "se2": ("se2_median", "Median spectral efficiency, two streams (bps/Hz)"),
    "error": ("error_median", "Median reconstruction error"),
    "nmse": ("nmse_db", "NMSE (dB)"),
}

_ALONG = {"snr_db": "Uplink SNR (dB)", "speed_kmh": "Speed (km/h)"}

_STYLES: dict[str, dict[str, Any]] = {
    "perfect": {"color": "0.3", "linestyle": "-."},
    "none": {"color": "black", "linestyle": ":"},
    "cpd-avg": {"color": "#d55e00", "marker": "s"},
    "mtcpd-avg": {"color": "#0072b2", "marker": "o"},
    "mtcpd-pcm": {"color": "#56b4e9", "marker": "^"},
    "mtcpd-pcm-stop": {"color": "#cc79a7", "marker": "v"},
    "auto": {"color": "#009e73", "marker": "D", "linewidth": 2.2},
    "single": {"color": "#d55e00", "marker": "s"},
    "joint": {"color": "#0072b2", "marker": "o"},
    "wiener": {"color": "#cc79a7", "marker": "v"},
    "predict": {"color": "#009e73", "marker": "D", "linewidth": 2.2},
}


def _plot(rows: Sequence[dict[str, Any]], column: str, axis_label: str, title: str) -> Figure:
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    along = "speed_kmh" if "speed_kmh" in rows[0] else "snr_db"
    several = along != "snr_db" and len({row["snr_db"] for row in rows}) > 1
    curves = defaultdict(list)
    for row in (row for row in rows if math.isfinite(row[column])):
        name = f"{row['estimator']}, {row['snr_db']:g} dB" if several else row["estimator"]
        curves[name].append(row)
    for estimator, own in curves.items():
        places = [row[along] for row in own]
        style: dict[str, Any] = {"marker": "_" if len(own) == 1 else ""}
        style |= _STYLES.get(estimator, {"marker": "x", "ls": "--"})
        (line,) = axes.plot(places, [row[column] for row in own], label=estimator, ms=4, **style)
        if f"{column}_low" in own[0]:
            low, high = ([row[f"{column}_{end}"] for row in own] for end in ("low", "high"))
            axes.fill_between(places, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
            axes.vlines(places, low, high, color=line.get_color(), linewidth=0.8)
    if column == "error_median" and len(axes.lines) > 1:  # the noisy input would flatten the rest
        denoised = [row["error_median_high"] for row in rows if row["estimator"] != "none"]
        top = 1.1 * max(*denoised, min(row[column] for row in rows if row[column] > 0))
        axes.set_ylim(-0.04 * top, top)
    axes.set(xlabel=_ALONG[along], ylabel=axis_label)
    axes.set_title(title, parse_math=False, usetex=False)
    axes.grid(alpha=0.3)
    if axes.lines:
        axes.legend(fontsize="small")
    else:
        axes.text(0.5, 0.5, "not defined for this run", ha="center", transform=axes.transAxes)
    return figure


def draw(rows: Sequence[dict[str, Any]], label: str, folder: Path) -> None:
    """Write each plot as PNG and PDF. Bands are the 95% confidence intervals."""
    title = label or f"{rows[0]['realizations']} realizations"
    for name, (column, axis_label) in PLOTS.items():
        figure = _plot(rows, column, axis_label, title)
        for suffix in ("png", "pdf"):
            with atomic(folder / f"{name}.{suffix}") as partial:
                figure.savefig(partial, format=suffix, dpi=130)
