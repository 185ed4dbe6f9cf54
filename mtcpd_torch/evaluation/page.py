"""`report.html`: one file with the plots, the tables and the settings, and no script."""

from __future__ import annotations

import base64
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from numpy.typing import NDArray

from mtcpd_torch.evaluation import describing, figures
from mtcpd_torch.evaluation.statistics import Paired
from mtcpd_torch.files.atomic import atomic

_TEMPLATE = Path(__file__).with_name("report.html.j2")

_CONDITIONS = {"snr_db": "SNR dB", "speed_kmh": "km/h", "users": "Users"}
_COLUMNS = {
    "nmse_db": ("NMSE dB", ".2f"),
    "user_nmse_median_db": ("Median user's NMSE dB", ".2f"),
    "sum_rate": ("Sum rate, bps/Hz", ".2f"),
    "se1_median": ("bps/Hz, one stream", ".2f"),
    "se2_median": ("bps/Hz, two streams", ".2f"),
    "rank": ("Rank", ".1f"),
}


class Result(NamedTuple):
    row: dict[str, Any]
    """Its row of the summary."""
    paired: Paired | None
    """Its difference from the default estimator, if the job ran that."""
    user_errors: NDArray[np.float64] | None = None


class Job(NamedTuple):
    name: str
    results: Sequence[Result]
    settings: str
    manifest: dict[str, Any]


def _flat(job: Job, result: Result) -> dict[str, Any]:
    """A row of the summary with its job's name, and the paired difference as further columns."""
    row = result.row | {"job": job.name, "user_errors": result.user_errors}
    if result.paired is not None:
        columns = ("difference_db", "difference_db_low", "difference_db_high")
        row |= dict(zip(columns, result.paired.difference_db, strict=True))
        row["ahead"] = result.paired.ahead
    return row


def _as_curves(rows: Sequence[dict[str, Any]], column: str) -> list[dict[str, Any]]:
    """The rows to plot. An estimator with the same results in every job is drawn once."""
    curves: list[dict[str, Any]] = []
    for estimator in dict.fromkeys(row["estimator"] for row in rows):
        own = [row for row in rows if row["estimator"] == estimator]
        values = {(figures.condition_of(row), f"{row.get(column, 0):.4g}") for row in own}
        conditions = {figures.condition_of(row): row for row in own}
        if len(values) == len(conditions):
            curves += conditions.values()
        else:
            curves += [row | {"curve": f"{estimator}, {row['job']}"} for row in own]
    return curves


def _number(value: float | None, form: str) -> str:
    return format(value, form) if value is not None and math.isfinite(value) else "\N{EN DASH}"


def write(
    folder: Path, label: str, jobs: Sequence[Job], drawn: Mapping[str, bytes] | None = None
) -> Path:
    """Write the report, and return its path. `drawn` has the PNGs of `PLOTS`, if they exist."""
    rows = [_flat(job, result) for job in jobs for result in job.results]
    reference = "predict" if any(row["estimator"] == "predict" for row in rows) else "auto"
    plots = figures.PLOTS | {
        "difference": ("difference_db", f"NMSE above that of {reference} (dB)")
    }
    captions, images = {}, {}
    for name, (column, axis_label) in plots.items():
        if figures.has_values(rows, column):
            captions[name] = axis_label
            images[name] = (drawn or {}).get(name) or figures.png(
                figures.plot(_as_curves(rows, column), column, axis_label, "")
            )
    curves = _as_curves(rows, "nmse_db")
    further = {"time": ("Accuracy against time", figures.accuracy_against_time(curves, ""))}
    if "users" in rows[0]:
        further["users"] = ("The CDF of the users' errors", figures.user_errors(curves))
    for name, (caption, figure) in further.items():
        if figure.axes[0].has_data():
            captions[name], images[name] = caption, figures.png(figure)

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["number"] = _number
    text = environment.from_string(_TEMPLATE.read_text(encoding="utf-8")).render(
        label=label,
        jobs=jobs,
        rows=rows,
        reference=reference,
        unit="drop" if "users" in rows[0] else "link",
        scenarios=[describing.scenario(job.manifest) for job in jobs],
        definitions={k: v for job in jobs for k, v in describing.estimators(job.manifest).items()},
        conditions={k: v for k, v in _CONDITIONS.items() if figures.has_values(rows, k)},
        columns={k: v for k, v in _COLUMNS.items() if figures.has_values(rows, k)},
        captions=captions,
        images={name: base64.b64encode(data).decode() for name, data in images.items()},
    )
    with atomic(folder / "report.html") as partial:
        partial.write_text(text, encoding="utf-8", errors="replace")
    return folder / "report.html"
