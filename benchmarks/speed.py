"""Time every device and back end beside TensorLy, and write speed.csv and speed.png.

Slices are the shipped UMa links at -12 dB in complex64, decomposed to rank 40. The headline cases
take turns, so that a noisy machine slows all of them alike.
"""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import tensorly_reference
import torch
from einops import rearrange, repeat
from matplotlib.figure import Figure
from measuring import floor, machine, peak_memory, threads, timed

import mtcpd_torch as mt
from mtcpd_torch.evaluation.sources import SAMPLE, add_noise, path_file
from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.paper.tensorization import resolve_modes

RANK, SCORED_RANK = 40, 8
TENSORIZATIONS = {"mtcpd": "prime", "cpd": "none"}

FIRST_CALL = """
import time, torch
x = torch.randn(8, 8, 512, dtype=torch.complex64, device="{device}")
start = time.perf_counter()
import mtcpd_torch
mtcpd_torch.decompose(x, max_rank=1, backend="{backend}").weights.cpu()
print(time.perf_counter() - start)
"""


@dataclass(frozen=True)
class Case:
    group: str = "headline"
    method: str = "mtcpd"
    backend: str = "numba"
    device: str = "cpu"
    threads: int = torch.get_num_threads()
    batch: int = 256
    side: int = 8
    subcarriers: int = 512
    snr_db: float = -12.0


@cache
def links(count, side, subcarriers, snr_db):
    """Unit-norm links `[count, side^2, 2, subcarriers]` and their noisy copies.

    Smaller panels are a corner of the sample's, and larger ones repeat it.
    """
    h = path_file(SAMPLE, 100e6, subcarriers).read(0, min(count, 64)).channel
    index = torch.arange(side) % 8
    h = h.unflatten(1, (8, 8))[:, index][:, :, index].flatten(1, 2)
    h = h / energy(h, 3).sqrt()[:, None, None, None]
    h = repeat(h, "b ... -> (copies b) ...", copies=-(-count // len(h)))[:count]
    return h, add_noise(h, 0, 0, snr_db)[0]


def nmse_db(estimate, truth):
    return float(10 * torch.log10(torch.dist(estimate.cpu(), truth) / truth.norm()) * 2)


def gauged(work, device):
    """The result of `work()`, its seconds and its peak memory."""
    with peak_memory(device) as peak:
        result, seconds = timed(work, device)
    return result, seconds, peak[0]


def run_once(case, turn):
    """Seconds and sweeps per slice, NMSE and memory. TensorLy takes another slice on each turn."""
    pair = links(-(-case.batch // 2), case.side, case.subcarriers, case.snr_db)
    if case.group == "estimate":
        h, y = pair[0], pair[1].to(case.device)
        rank = RANK if case.method == "mtcpd" else None
        work = partial(mt.estimate, y, (8, 8), case.method, rank, backend=case.backend)
        result, seconds, peak = gauged(work, case.device)
        return seconds / case.batch, np.nan, nmse_db(result.channel, h), peak

    h, y = (rearrange(t, "b (x y) n k -> (b n) x y k", x=case.side)[: case.batch] for t in pair)
    modes = resolve_modes(TENSORIZATIONS[case.method], y.shape[1:])
    if case.backend.startswith("tensorly"):
        library, index = case.backend.partition("-")[2], 2 * turn % len(y)
        work = partial(tensorly_reference.decompose, y[index].numpy(), modes, RANK, library)
        (terms, sweeps), seconds, peak = gauged(work, "cpu")
        estimate = torch.tensor(terms[:SCORED_RANK].sum(0))
        return seconds, sum(sweeps), nmse_db(estimate, h[index]), peak
    work = partial(mt.decompose, y.to(case.device), modes, RANK, backend=case.backend)
    found, seconds, peak = gauged(work, case.device)
    sweeps = float(found.sweeps.sum() / case.batch)
    return seconds / case.batch, sweeps, nmse_db(found.reconstruct(SCORED_RANK), h), peak


def measure(cases, repeats, patience):
    """One row per case. A case is repeated until it has had `patience` seconds."""
    runs, spent = defaultdict(list), defaultdict(float)
    for turn in range(repeats):
        for case in (case for case in cases if spent[case] < patience):
            ours = not case.backend.startswith("tensorly")
            with threads(case.threads):
                if turn == 0 and ours:
                    run_once(replace(case, batch=1), 0)
                run, seconds = timed(partial(run_once, case, turn))
                least = floor(case.side**2, case.subcarriers) if case.device == "cpu" else np.nan
            runs[case].append((*run, run[0] / run[1] / least))
            spent[case] += seconds
    links.cache_clear()
    rows = []
    for case in cases:
        seconds, sweeps, nmse, memory, floors = np.array(runs[case]).T
        batch = 1 if case.backend.startswith("tensorly") else case.batch
        low, middle, high = 1e3 * np.quantile(seconds, [0.1, 0.5, 0.9])
        rows.append(
            asdict(case)
            | {"batch": batch, "runs": len(seconds), "ms_per_slice": middle}
            | {"ms_p10": low, "ms_p90": high, "latency_ms": middle * batch}
            | {"slices_per_s": 1e3 / middle, "sweeps_per_slice": sweeps.mean()}
            | {"us_per_sweep": np.median(1e6 * seconds / sweeps), "times_floor": np.median(floors)}
            | {"nmse_db": nmse.mean(), "peak_mb": memory.max()}
        )
        print(
            "{group:11} {method:5} {backend:14} {device:4} threads {threads} batch {batch:4} "
            "{side:2}x{side:<2} K {subcarriers:4} {snr_db:3.0f} dB: {ms_per_slice:8.2f} ms/slice "
            "[{ms_p10:.2f}, {ms_p90:.2f}] {us_per_sweep:7.1f} us/sweep {times_floor:6.2f} x floor "
            "NMSE {nmse_db:6.2f} dB {peak_mb:4.0f} MB".format(**rows[-1]),
            flush=True,
        )
    return rows


def fastest_tensorly(method):
    y = links(1, 8, 512, -12.0)[1][0, :, 0].reshape(8, 8, 512).numpy()
    modes = resolve_modes(TENSORIZATIONS[method], y.shape)

    per_sweep = defaultdict(list)
    for library in ("numpy", "pytorch") * 5:
        work = partial(tensorly_reference.decompose, y, modes, 1, library, max_iter=10)
        (_, sweeps), seconds = timed(work)
        per_sweep[library].append(seconds / sum(sweeps))
    return f"tensorly-{min(per_sweep, key=lambda library: min(per_sweep[library]))}"


def first_calls(targets):
    """The seconds from import to the first result in a new process, beyond importing torch."""
    for backend, device in targets:
        with tempfile.TemporaryDirectory() as folder:
            caches = os.environ | {"NUMBA_CACHE_DIR": folder, "TRITON_CACHE_DIR": folder}
            command = [sys.executable, "-c", FIRST_CALL.format(backend=backend, device=device)]
            cold, *warm = (float(subprocess.check_output(command, env=caches)) for _ in range(4))
        print(f"first call  {backend} {device}: {cold:.1f} s, then {np.median(warm):.2f} s cached")
        times = {"first_call_s": cold, "first_call_cached_s": np.median(warm)}
        yield {"group": "first call", "backend": backend, "device": device, **times}


def add_ratios(rows):
    """Compare each headline row with TensorLy's, and each GPU row with the fastest on the CPU."""
    for row in rows:
        peers = [other for other in rows if other["method"] == row["method"]]
        slow = next(p for p in peers if p["backend"].startswith("tensorly"))
        row["times_tensorly"] = slow["ms_per_slice"] / row["ms_per_slice"]
        line = (
            "{method} on {backend}, {device}, {threads} thread(s): {times_tensorly:.0f} x TensorLy"
        )
        if row["device"] == "cuda":
            best = min(p["ms_per_slice"] for p in peers if p["device"] == "cpu")
            row["times_cpu"] = best / row["ms_per_slice"]
            line += ", {times_cpu:.1f} x the CPU"
        if row["backend"] == "numba" and row["threads"] == 1:
            many = next(p for p in peers if p["backend"] == "numba")
            gain = row["ms_per_slice"] / many["ms_per_slice"]
            line += f"; {many['threads']} threads give {gain:.2f} times that, and give the floor "
            line += f"{gain * many['times_floor'] / row['times_floor']:.2f}"
        if row is not slow:
            print(line.format(**row))


def plot(rows, path):
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    bars, *panels = figure.subplots(1, 4)
    headline = [row for row in rows if row["group"] == "headline"]
    names = ["{method} {backend} {device} x{threads}".format(**row) for row in headline]
    bars.barh(names, [row["ms_per_slice"] for row in headline], log=True)
    bars.set(xlabel="ms per slice")
    for axes, group in zip(panels, ("batch", "subcarriers", "side"), strict=True):
        lines = defaultdict(list)
        for row in (row for row in rows if row["group"] == group):
            lines["{backend}, {device}".format(**row)].append((row[group], row["ms_per_slice"]))
        for name, points in lines.items():
            axes.loglog(*zip(*sorted(points), strict=True), marker="o", label=name)
        axes.set(xlabel="panel side" if group == "side" else group, ylabel="MTCPD, ms per slice")
        if lines:
            axes.set_xticks(ticks := sorted(dict(points)), map(str, ticks), rotation=60)
            axes.set_xticks([], minor=True)
            axes.legend()
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the headline cases only")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmark"))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)

    about, targets = machine(), [("numba", "cpu"), ("torch", "cpu")]
    print(*about.values(), sep="\n")
    if torch.cuda.is_available():
        targets += [("torch", "cuda")] + [("triton", "cuda")] * ("triton" in about["versions"])
    else:
        print("There is no CUDA device, so there are no GPU rows and no GPU ratio.")
    ours = [Case(backend=b, device=d, batch=256 if d == "cpu" else 2400) for b, d in targets]

    headline = [replace(case, method=method) for method in TENSORIZATIONS for case in ours]
    headline += [Case(method=method, backend=fastest_tensorly(method)) for method in TENSORIZATIONS]
    headline[1:1] = [Case(threads=2**n) for n in range((Case().threads - 1).bit_length())]
    rows = measure(headline, args.repeats, patience=50)
    add_ratios(rows)

    fused = [replace(case, group="estimate") for case in ours if case.backend != "torch"]
    uses = [("mtcpd", -12.0), ("auto", -12.0), ("auto", 4.0)]
    estimates = [replace(c, method=m, snr_db=snr_db) for c in fused for m, snr_db in uses]
    rows += measure(estimates, args.repeats, patience=50)

    if not args.quick:
        sizes = {
            "batch": (1, 16, 256, 2400),
            "subcarriers": (64, 512, 612, 3276, 5120),
            "side": (4, 8, 16),
        }
        for group, values in sizes.items():
            small = (replace(c, group=group, batch=c.batch // 16) for c in ours)
            cases = [replace(case, **{group: value}) for case in small for value in values]
            rows += measure(cases, args.repeats, patience=4)
        rows += first_calls(targets)

    with (args.output / "speed.csv").open("w", newline="") as file:
        table = csv.DictWriter(file, [*dict.fromkeys(key for row in rows for key in row), *about])
        table.writeheader()
        table.writerows(row | about for row in rows)
    plot(rows, args.output / "speed.png")
    print(f"Wrote speed.csv and speed.png to {args.output}")


if __name__ == "__main__":
    main()
