"""`report.html`: one file with the plots, the tables and the settings, and no script."""

from __future__ import annotations

import base64
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from mtcpd_torch.evaluation import figures
from mtcpd_torch.evaluation.statistics import Paired
from mtcpd_torch.files.atomic import atomic

_TEMPLATE = Path(__file__).with_name("report.html.j2")


class Result(NamedTuple):
    row: dict[str, Any]
    """Its row of the summary."""
    paired: Paired | None
    """Its difference from the default estimator, if the job ran that."""


class Job(NamedTuple):
    name: str
    results: Sequence[Result]
    settings: str


def _flat(job: Job, result: Result) -> dict[str, Any]:
    """A row of the summary with its job's name, and the paired difference as further columns."""
    row = result.row | {"job": job.name}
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
        values = {(r["snr_db"], r.get("speed_kmh"), f"{r.get(column, 0):.4g}") for r in own}
        conditions = {(row["snr_db"], row.get("speed_kmh")): row for row in own}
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
    plots = dict(figures.PLOTS)
    if any("ahead" in row for row in rows):
        plots["difference"] = ("difference_db", f"NMSE above that of {reference} (dB)")
    images = dict(drawn or {})
    for name, (column, axis_label) in plots.items():
        if name not in images:
            curves = _as_curves(rows, column)
            images[name] = figures.png(figures.plot(curves, column, axis_label, ""))
    images["time"] = figures.png(figures.accuracy_against_time(_as_curves(rows, "nmse_db"), ""))

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["number"] = _number
    text = environment.from_string(_TEMPLATE.read_text(encoding="utf-8")).render(
        label=label,
        jobs=jobs,
        rows=rows,
        reference=reference,
        has_speeds=any("speed_kmh" in row for row in rows),
        captions={name: axis_label for name, (_, axis_label) in plots.items()},
        images={name: base64.b64encode(data).decode() for name, data in images.items()},
    )
    with atomic(folder / "report.html") as partial:
        partial.write_text(text, encoding="utf-8", errors="replace")
    return folder / "report.html"
