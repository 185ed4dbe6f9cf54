"""Tables, plots and the report from a store, with no data set and no estimator."""

from __future__ import annotations

import csv
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mtcpd_torch.evaluation import page, shard, sounding, statistics
from mtcpd_torch.evaluation.config import AVERAGED
from mtcpd_torch.evaluation.figures import draw
from mtcpd_torch.evaluation.store import Store, shards
from mtcpd_torch.files.atomic import atomic

Row = dict[str, Any]

_REFERENCES = ("auto", "predict")
"""The default estimator, under its names for still and for moving links."""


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
        if estimator not in AVERAGED:
            return estimator
        method = estimator.removesuffix("-avg")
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


def _metrics(store: Store) -> tuple[str, ...]:
    return sounding.METRICS if "sounding.comb" in store.manifest()["identity"] else shard.METRICS


def _summarise(values: dict[str, Any]) -> Row:
    intervals = {
        "error_median": statistics.median(values["error"]),
        "nmse_db": statistics.mean(values["error"] ** 2).in_db(),
    }
    row: Row = {"realizations": len(values["error"])}
    if "sum_rate" in values:
        intervals["sum_rate"] = statistics.mean(values["sum_rate"])
        with np.errstate(divide="ignore"):
            row["user_nmse_median_db"] = float(20 * np.log10(np.median(values["user_error"])))
    else:
        intervals["se1_median"] = statistics.median(values["se1"])
        intervals["se2_median"] = statistics.median(values["se2"])
        intervals["slice_error_db"] = statistics.mean(values["slice_error"]).in_db()
        row["rank"] = float(values["rank"].mean())
    row |= {name: interval.value for name, interval in intervals.items()}
    row["seconds_per_realization"] = float(values["seconds"].mean())
    for name, interval in intervals.items():
        row |= {f"{name}_low": interval.low, f"{name}_high": interval.high}
    return row


def _values(
    store: Store, sweep: Sweep, snr_db: float, estimator: str, metrics: Sequence[str]
) -> dict[str, Any]:
    """Each metric for all realizations."""
    name = sweep.stored_as(store, snr_db, estimator)
    records = [store.require(snr_db, name, indices, metrics) for indices in sweep.shards]
    return {m: np.concatenate([record[m] for record in records], dtype=float) for m in metrics}


def _results(store: Store, sweep: Sweep) -> Iterator[tuple[str, dict[str, Any], page.Result]]:
    """For each SNR and estimator: its name in the store, its `_values`, and their summary."""
    revisions, metrics = store.manifest().get("revisions", {}), _metrics(store)
    for snr_db in sweep.snr_db:
        each = {name: _values(store, sweep, snr_db, name, metrics) for name in sweep.estimators}
        references = {
            name.partition("@")[2]: values["error"] ** 2
            for name, values in each.items()
            if name.partition("@")[0] in _REFERENCES
        }
        for name, values in each.items():
            estimator, _, condition = name.partition("@")
            row = {"estimator": estimator, "snr_db": snr_db}
            if "user_error" in values:
                row["users"] = int(condition)
            elif condition:
                row["speed_kmh"] = float(condition)
            row |= _summarise(values) | {"label": sweep.label, "revision": revisions.get(name, 1)}
            paired = None
            if condition in references and estimator not in _REFERENCES:
                paired = statistics.paired(values["error"] ** 2, references[condition])
            yield name, values, page.Result(row, paired, values.get("user_error"))


def _job(name: str, store: Store, results: list[page.Result]) -> page.Job:
    manifest = store.manifest()
    try:
        settings = (store.folder / "config.yaml").read_text(encoding="utf-8", errors="replace")
    except FileNotFoundError:
        settings = json.dumps(manifest["identity"], indent=2)
    return page.Job(name, results, settings, manifest)


def _write_users(path: Path, results: list[page.Result]) -> None:
    keys = ("estimator", "snr_db", "users")
    with _table(path) as table:
        table.writerow([*keys, "realization", "user", "error"])
        for row, _, errors in results:
            for place, error in np.ndenumerate(np.asarray(errors)):
                table.writerow(map(_cell, [*map(row.get, keys), *place, error]))


def report(store: Store, sweep: Sweep) -> list[Row]:
    """Write the tables, the plots and `report.html`, and return the summary."""
    results, columns = [], [name for name in _metrics(store) if name != "user_error"]
    with _table(store.folder / "realizations.csv") as table:
        table.writerow(["estimator", "snr_db", "realization", *columns])
        for name, values, result in _results(store, sweep):
            for index, own in enumerate(zip(*map(values.__getitem__, columns), strict=True)):
                table.writerow(map(_cell, [name, result.row["snr_db"], index, *own]))
            results.append(result)
    rows = [result.row for result in results]
    with _table(store.folder / "summary.csv") as table:
        table.writerows([list(rows[0]), *(map(_cell, row.values()) for row in rows)])
    if "users" in rows[0]:
        _write_users(store.folder / "users.csv", results)
    images = draw(rows, sweep.label, store.folder)
    page.write(store.folder, sweep.label, [_job("", store, results)], images)
    return rows


def report_jobs(names: Mapping[Path, str], folder: Path) -> Path:
    """Write one `report.html` over the finished jobs of a multirun, and return its path."""
    jobs, labels = [], set()
    for path, name in names.items():
        store = Store(path)
        sweep = Sweep(**store.manifest()["sweep"])
        jobs.append(_job(name, store, [x[2] for x in _results(store, sweep)]))
        labels.add(sweep.label)
    folder.mkdir(parents=True, exist_ok=True)
    return page.write(folder, labels.pop() if len(labels) == 1 else "", jobs)
