"""Settings for small evaluations, and readers of what they store."""

import csv
import sys
from pathlib import Path

import numpy as np

SMALL = [
    *("dataset=synthetic", "dataset.array=[2,4]", "dataset.subcarriers=32", "dataset.paths=3"),
    *("dataset.realizations=10", "shard_size=4", "max_rank=6", "snr_db=[-5,5]"),
]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}


def table(folder="out", name="summary"):
    with Path(folder, f"{name}.csv").open(encoding="utf-8") as file:
        return [
            {k: v for k, v in row.items() if "seconds" not in k} for row in csv.DictReader(file)
        ]


def nmse(folder="out"):
    """By estimator, at the highest SNR."""
    return {row["estimator"]: float(row["nmse_db"]) for row in table(folder)}


def assert_same_results(folder, other):
    ours, theirs = (table(f, "realizations") for f in (folder, other))
    assert [row["estimator"] for row in ours] == [row["estimator"] for row in theirs]
    values = ([[float(v or "nan") for v in [*r.values()][1:]] for r in t] for t in (ours, theirs))
    np.testing.assert_allclose(*values, rtol=1e-3, atol=1e-6)


def records():
    return {path: path.stat().st_mtime_ns for path in Path("out").glob("shards/*/*/*.npz")}
