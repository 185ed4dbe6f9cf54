"""The plots of a summary.

A row's "curve", if it has one, replaces the estimator's name in a plot.
"""

from __future__ import annotations

import io
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mtcpd_torch.files.atomic import atomic

PLOTS = {
    "rank": ("rank", "Average rank"),
    "slice_error": ("slice_error_db", "Mean slice error, 10 log10 of the norm (dB)"),
    "se1": ("se1_median", "Median spectral efficiency, one stream (bps/Hz)"),
    "se2": ("se2_median", "Median spectral efficiency, two streams (bps/Hz)"),
    "error": ("error_median", "Median reconstruction error"),
    "nmse": ("nmse_db", "NMSE (dB)"),
    "sum_rate": ("sum_rate", "Mean sum rate (bps/Hz)"),
}

Rows = Sequence[dict[str, Any]]

_ALONG = {"users": "Users", "speed_kmh": "Speed (km/h)", "snr_db": "Uplink SNR (dB)"}
_UNITS = {"users": "users", "speed_kmh": "km/h", "snr_db": "dB"}
_OTHER_COLORS = ["#e69f00", "#7b3294", "#8c510a", "#e7298a", *colormaps["tab20b"](range(0, 20, 3))]
_OTHER_MARKERS = "xP*X<>h"

_STYLES: dict[str, dict[str, Any]] = {
    "perfect": {"color": "0.3", "linestyle": "-."},
    "none": {"color": "black", "linestyle": ":"},
    "cpd-avg": {"color": "#d55e00", "marker": "s"},
    "mtcpd-avg": {"color": "#0072b2", "marker": "o"},
    "mtcpd-pcm": {"color": "#56b4e9", "marker": "^"},
    "mtcpd-pcm-stop": {"color": "#cc79a7", "marker": "v"},
    "auto": {"color": "#009e73", "marker": "D", "linewidth": 2.2},
    "alone": {"color": "0.55", "marker": "."},
    "track": {"color": "#332288", "marker": "p"},
    "single": {"color": "#d55e00", "marker": "s"},
    "joint": {"color": "#0072b2", "marker": "o"},
    "wiener": {"color": "#cc79a7", "marker": "v"},
    "predict": {"color": "#009e73", "marker": "D", "linewidth": 2.2},
}


def _name(row: dict[str, Any]) -> str:
    return row.get("curve", row["estimator"])


def _style(name: str, rows: Rows) -> dict[str, Any]:
    """An estimator looks the same in every plot of the same rows."""
    others = [other for other in dict.fromkeys(map(_name, rows)) if other not in _STYLES]
    if name in _STYLES:
        return {"marker": ""} | _STYLES[name]
    index = others.index(name)
    color, marker = (x[index % len(x)] for x in (_OTHER_COLORS, _OTHER_MARKERS))
    return {"color": color, "marker": marker, "linestyle": "--"}


def _varying(rows: Rows) -> list[str]:
    """The keys of `_ALONG` that take several values."""
    return [key for key in _ALONG if len({row.get(key) for row in rows} - {None}) > 1]


def condition_of(row: dict[str, Any]) -> tuple[Any, ...]:
    """What sets a row apart from its estimator's others."""
    return tuple(map(row.get, _ALONG))


def has_values(rows: Rows, column: str) -> bool:
    return any(math.isfinite(row.get(column, math.nan)) for row in rows)


def _conditions(row: dict[str, Any], keys: Sequence[str]) -> list[str]:
    return [f"{row[key]:g} {_UNITS[key]}" for key in keys if key in row]


def _plain(text: str) -> str:
    """Text that Matplotlib does not read as a formula."""
    return text.replace("$", r"\$")


def _curves(axes: Axes, rows: Rows, shown: Rows, column: str) -> None:
    """One curve per estimator along the users, the speed or the SNR."""
    along, *others = _varying(rows)
    curves = defaultdict(list)
    for row in (row for row in shown if along in row):
        curves[_name(row), *_conditions(row, others)].append(row)
    conditions = list(dict.fromkeys(key[1:] for key in curves))
    for key, own in curves.items():
        own.sort(key=lambda row: row[along])
        places, style = [row[along] for row in own], _style(key[0], rows)
        if others:
            style["linestyle"] = ("-", "--", ":", "-.")[conditions.index(key[1:]) % 4]
        axes.plot(places, [row[column] for row in own], label=_plain(", ".join(key)), ms=4, **style)
        if f"{column}_low" in own[0]:
            low, high = ([row[f"{column}_{end}"] for row in own] for end in ("low", "high"))
            axes.fill_between(places, low, high, color=style["color"], alpha=0.15, linewidth=0)
            axes.vlines(places, low, high, color=style["color"], linewidth=0.8)
    if column == "error_median" and len(curves) > 1:  # the noisy input would flatten the rest
        denoised = [row["error_median_high"] for row in rows if row["estimator"] != "none"]
        top = 1.1 * max(*denoised, min((row[column] for row in rows if row[column]), default=1), 0)
        axes.set_ylim(-0.04 * top, top)
    axes.set_xlabel(_ALONG[along])
    axes.locator_params("x", integer=along == "users")


def _bars(axes: Axes, rows: Rows, shown: Rows, column: str) -> None:
    """One bar per estimator, for a run with nothing to draw a curve along."""
    for place, row in enumerate(shown):
        value, color = row[column], _style(_name(row), rows)["color"]
        axes.barh(place, value, height=0.6, color=color, alpha=0.75)
        if f"{column}_low" in row:
            axes.hlines(place, row[f"{column}_low"], row[f"{column}_high"], color="black")
    axes.set_yticks(range(len(shown)), [_plain(_name(row)) for row in shown])
    axes.invert_yaxis()


def _figure() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7.2, 4.4), layout="constrained")
    axes = figure.subplots()
    axes.grid(alpha=0.3)
    return figure, axes


def _finish(axes: Axes, title: str) -> None:
    axes.set_title(title, parse_math=False, usetex=False)
    if axes.get_legend_handles_labels()[0]:
        axes.figure.legend(loc="outside right center", fontsize="small", frameon=False)
    elif not axes.has_data():
        axes.text(0.5, 0.5, "not defined for this run", ha="center", transform=axes.transAxes)


def plot(rows: Rows, column: str, axis_label: str, title: str) -> Figure:
    """One column of the summary, with its 95% confidence intervals."""
    figure, axes = _figure()
    shown = [row for row in rows if math.isfinite(row.get(column, math.nan))]
    if _varying(rows):
        _curves(axes, rows, shown, column)
        axes.set_ylabel(axis_label)
    else:
        _bars(axes, rows, shown, column)
        axes.set_xlabel(", at ".join([axis_label, *_conditions(rows[0], list(_ALONG))]))
    _finish(axes, title)
    return figure


def accuracy_against_time(rows: Rows, title: str) -> Figure:
    """Each estimator's NMSE against its time, with one point per row."""
    figure, axes = _figure()
    curves = defaultdict(list)
    for row in rows:
        timed = row["estimator"] != "none" and row["seconds_per_realization"] > 0
        if timed and math.isfinite(row["nmse_db"]):
            curves[_name(row)].append(row)
    for name, own in curves.items():
        points = [(1e3 * row["seconds_per_realization"], row["nmse_db"]) for row in own]
        style: dict[str, Any] = _style(name, rows) | {"linewidth": 0.8}
        axes.plot(*zip(*points, strict=True), label=_plain(name), ms=6, **style)
    unit = "drop" if "users" in rows[0] else "link"
    axes.set(
        xlabel=f"Time per {unit} (ms)", ylabel="NMSE (dB)", xscale="log" if curves else "linear"
    )
    spans = (
        f"{min(values):g} to {max(values):g} {_UNITS[key]}"
        for key in _varying(rows)
        if (values := [row[key] for row in rows if key in row])
    )
    _finish(axes, ", ".join(filter(None, [title, *spans])))
    return figure


def user_errors(rows: Rows) -> Figure:
    """The CDF of the users' NMSE, with the most users at the lowest SNR."""
    figure, axes = _figure()
    hardest = max(rows, key=lambda row: (row.get("users", 0), -row["snr_db"]))
    for row in rows:
        if condition_of(row) == condition_of(hardest) and row["user_errors"].any():
            style: dict[str, Any] = _style(_name(row), rows) | {"marker": ""}
            decibels = 20 * np.log10(row["user_errors"].ravel().clip(1e-10))
            axes.ecdf(decibels, label=_plain(_name(row)), **style)
    axes.set(xlabel="A user's NMSE (dB)", ylabel="Share of the users at or below")
    _finish(axes, ", ".join(_conditions(hardest, list(_ALONG))))
    return figure


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()


def draw(rows: Rows, label: str, folder: Path) -> dict[str, bytes]:
    """Write each of `PLOTS` that has a column as PNG and PDF, and return the PNGs by name."""
    title, images = label or f"{rows[0]['realizations']} realizations", {}
    for name, (column, axis_label) in PLOTS.items():
        if column not in rows[0]:
            continue
        figure = plot(rows, column, axis_label, title)
        images[name] = png(figure)
        with atomic(folder / f"{name}.png") as partial:
            partial.write_bytes(images[name])
        with atomic(folder / f"{name}.pdf") as partial:
            figure.savefig(partial, format="pdf")
    return images
