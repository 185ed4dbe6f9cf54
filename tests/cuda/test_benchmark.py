import csv
import os
import subprocess
import sys

import gpu
import pytest
from helpers import ROOT

ABSENT = ("hydra", "omegaconf", "yaml", "h5py", "tqdm", "sionna", "tensorly")


def rows_in(folder):
    return list(csv.DictReader((folder / "gpu.csv").read_text().splitlines()))


def test_it_runs_without_the_other_packages(tmp_path):
    for name in ABSENT:
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    command = [sys.executable, "benchmarks/gpu.py", "--device=cpu", "--tiny", "--output", tmp_path]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), "."])}
    subprocess.run(command, cwd=ROOT, env=environment, check=True)
    rows = rows_in(tmp_path)
    assert {row["status"] for row in rows} == {"ok"}
    assert list(dict.fromkeys(row["step"] for row in rows)) == ["accuracy", "speed", "profile"]
    assert (tmp_path / "gpu.png").exists()


@pytest.mark.parametrize(("minutes", "status"), [("5", "FAILS: Zero"), ("0", "skipped")])
def test_a_failure_or_the_clock_does_not_cost_the_table(tmp_path, monkeypatch, minutes, status):
    monkeypatch.setattr(gpu, "mt", type("Broken", (), {"estimate": lambda *_, **__: 1 / 0}))
    monkeypatch.setattr(gpu.mt, "AntennaArray", lambda *_: None, raising=False)
    flags = ["--device=cpu", "--tiny", "--minutes", minutes, "--output", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", ["gpu.py", *flags])
    assert gpu.main() == (status != "skipped")
    assert [row["status"][: len(status)] for row in rows_in(tmp_path)] == [status] * 20
