"""Tables and plots from a store, with no data set and no estimator."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mtcpd_torch.evaluation import statistics
from mtcpd_torch.evaluation.figures import draw
from mtcpd_torch.evaluation.shard import METRICS
from mtcpd_torch.evaluation.store import Store, shards
from mtcpd_torch.files.atomic import atomic

Row = dict[str, Any]


@dataclass(frozen=True)
class Sweep:
    """The extent of an evaluation, as its manifest records it."""

    realizations: int
    shard_size: int
    snr_db: list[float]
    estimators: list[str]
    label: str

    @property
    def shards(self) -> list[range]:
        return shards(self.realizations, self.shard_size)

    def stored_as(self, store: Store, snr_db: float, estimator: str) -> str:
        """The records of an estimator. The oracle `avg` uses the rank with the least mean error."""
        method, _, rule = estimator.partition("-")
        if rule != "avg":
            return estimator
        records = (
            store.require(snr_db, f"{method}-terms", s, ["rank_errors"]) for s in self.shards
        )
        totals = torch.stack([record["rank_errors"].sum(0) for record in records]).sum(0)
        return f"{method}-{int(totals.argmin()) + 1}"


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.7g}"
    # A spreadsheet would run such a text as a formula.
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value


@contextmanager
def _table(path: Path) -> Iterator[Any]:
    with atomic(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        yield csv.writer(file)


def _summarise(values: dict[str, Any]) -> Row:
    intervals = {
        "error_median": statistics.median(values["error"]),
        "nmse_db": statistics.mean(values["error"] ** 2).in_db(),
        "se1_median": statistics.median(values["se1"]),
        "se2_median": statistics.median(values["se2"]),
        "slice_error_db": statistics.mean(values["slice_error"]).in_db(),
    }
    row = {"realizations": len(values["error"]), "rank": float(values["rank"].mean())}
    row |= {name: interval.value for name, interval in intervals.items()}
    row["seconds_per_realization"] = float(values["seconds"].mean())
    for name, interval in intervals.items():
        row |= {f"{name}_low": interval.low, f"{name}_high": interval.high}
    return row


def report(store: Store, sweep: Sweep) -> list[Row]:
    """Write `summary.csv`, `realizations.csv` and the plots, and return the summary."""
    rows, revisions = [], store.manifest().get("revisions", {})
    with _table(store.folder / "realizations.csv") as table:
        table.writerow(["estimator", "snr_db", "realization", *METRICS])
        for snr_db in sweep.snr_db:
            for estimator in sweep.estimators:
                name = sweep.stored_as(store, snr_db, estimator)
                records = [store.require(snr_db, name, shard, METRICS) for shard in sweep.shards]
                values = {m: np.concatenate([r[m] for r in records], dtype=float) for m in METRICS}
                for index, results in enumerate(zip(*values.values(), strict=True)):
                    table.writerow(map(_cell, [estimator, snr_db, index, *results]))
                key = {"estimator": estimator, "snr_db": snr_db}
                if "@" in estimator:
                    method, _, speed = estimator.partition("@")
                    key = {"estimator": method, "snr_db": snr_db, "speed_kmh": float(speed)}
                about = {"label": sweep.label, "revision": revisions.get(estimator, 1)}
                rows.append(key | _summarise(values) | about)
    with _table(store.folder / "summary.csv") as table:
        table.writerows([list(rows[0]), *(map(_cell, row.values()) for row in rows)])
    draw(rows, sweep.label, store.folder)
    return rows
