"""Check a GPU against the CPU, time the paper's links on both, and profile the default estimator.

    PYTHONPATH=. python benchmarks/gpu.py [--device cuda] [--minutes 8] [--output FOLDER]

It needs only torch, triton, numpy, scipy, numba, einops and matplotlib. Each row is printed and
saved at once, the most important first. The exit status is 1 if a row failed.
"""

import argparse
import csv
import sys
import time
import traceback
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import scenes
import sequences
import shapes
import torch
from matplotlib.figure import Figure
from measuring import machine, peak_memory, threads, timed
from torch.profiler import ProfilerActivity, profile
from workloads import WIDE

import mtcpd_torch as mt

COLUMNS = ["step", "case", "device", "backend", "batch", "links", "ms_per_link", "peak_mb"]
COLUMNS += ["nmse_db", "reference_db", "status"]
TOLERANCE_DB = 0.2
"""Paths at their threshold may be found on one device alone, so errors are compared, not values."""
RANK, SNR_DB = 40, -12
BATCHES = (256, 16, 1)


def nmse_db(estimate, truth):
    error = torch.as_tensor(truth) - estimate.cpu()
    return round(float(scenes.db(float(error.norm() ** 2) / np.sum(abs(truth) ** 2))), 3)


def scene(count, array, subcarriers, snr_db, *faults):
    random = np.random.default_rng(0)
    h = scenes.uma(random, count, array, 2, np.arange(subcarriers), WIDE)
    s = scenes.Scene(random, h, array, snr_db)
    for fault in faults:
        fault(s)
    return s


def comparisons(array, subcarriers, count):
    """Each case's name, and what builds its data, its truth and the options of `estimate`."""

    def links(snr_db, *faults, **options):
        s = scene(count, array, subcarriers, snr_db, *faults)
        return s.y, s.h, {"array": array} | options

    def mixed(s):
        s.noise[::2] *= 0.01
        s.h[-1] = s.noise[-1] = 0

    def moving():
        random, k, times = np.random.default_rng(0), np.arange(subcarriers), np.arange(9.0)
        h = np.stack([sequences.moving(random, array, 1, k, times, 0.03, 0.1) for _ in range(2)])
        y = (h + 0.5 * scenes.gaussian(random, *h.shape))[:, :8].astype(np.complex64)
        return y, h[:, 7:], {"array": array, "times": times[:8], "at": times[7:]}

    def on_a_circle():
        random, positions = np.random.default_rng(0), shapes.cylinder(np.prod(array), 1, 3.5e9)
        h = shapes.links(random, count, positions, shapes.band(3.5e9, None, subcarriers))
        s = scenes.Scene(random, h.reshape(count, -1, 1, subcarriers), array, 0)
        return s.y, s.h, {"array": mt.AntennaArray(positions, 3.5e9)}

    yield "auto, clean", partial(links, SNR_DB)
    for method in ("mtcpd", "cpd"):
        yield f"{method}, rank 4", partial(links, 10, method=method, rank=4)
    yield "auto, strong, weak and empty", partial(links, 0, mixed)
    yield "auto, a comb", partial(links, 0, pilots=np.arange(subcarriers) % 2 == 0)
    yield "auto, interference", partial(links, 0, scenes.interference)
    yield "auto, gain errors", partial(links, 0, scenes.gain_errors)
    yield "auto, garbage and a phase step", partial(links, 10, scenes.garbage, scenes.phase_step)
    yield "auto, moving", moving
    yield "auto, a circle", on_a_circle


def fused_backend(device):
    return "triton" if device == "cuda" else "numba"


def compare(build, device):
    """The device's fused back end against PyTorch on the CPU, which defines the result."""
    y, h, options = build()
    y, backend = torch.from_numpy(y), fused_backend(device)
    backend = "torch" if backend == "triton" and "method" not in options else backend
    reference = nmse_db(mt.estimate(y, **options, backend="torch").channel, h)
    found = nmse_db(mt.estimate(y.to(device), **options, backend=backend).channel, h)
    status = "ok" if abs(found - reference) <= TOLERANCE_DB else "FAILS: the errors differ"
    return {"backend": backend, "nmse_db": found, "reference_db": reference, "status": status}


@cache
def paper_links(count, array, subcarriers):
    """The shipped links, repeated with new noise."""
    parts = scene(min(count, 64), array, subcarriers, SNR_DB)
    h = parts.h.astype(np.complex64)[np.arange(count) % len(parts.h)]
    noise = torch.randn(h.shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    return noise.mul_(parts.deviation).add_(torch.from_numpy(h)), h


def estimator(array, method, backend):
    rank = None if method == "auto" else RANK
    return lambda y: mt.estimate(y, array, method, rank, backend=backend).channel


def speed(size, method, device, backend, batch, seconds):
    """Batches of the links until all are done, or the `seconds` are spent. Copying is not timed."""
    (y, h), work = paper_links(*size), estimator(size[1], method, backend)
    warm_up = timed(partial(work, y[:1].to(device)), device)[1]
    each = timed(partial(work, y[:2].to(device)), device)[1] / 2 if warm_up < seconds else 0
    if device == "cpu" and each:  # there, the time grows with the batch
        batch = max(min(batch, int(2 * seconds / each)), 1)
    done, spent = 0, 0.0
    with peak_memory(device) as peak:
        while done < len(y) and spent < seconds:
            found, taken = timed(partial(work, y[done : done + batch].to(device)), device)
            done, spent = done + len(found), spent + taken
    return {
        "batch": batch,
        "links": done,
        "ms_per_link": round(1e3 * spent / done, 4),
        "peak_mb": round(peak[0]),
        "nmse_db": nmse_db(found[-64:], h[:done][-len(found) :][-64:]),
    }


def timings(device, links):
    """Each row's method, device, back end and batch, the most important first."""
    hosts = dict.fromkeys([device, "cpu"])
    fastest = [
        (method, where, "torch" if (where, method) == ("cuda", "auto") else fused_backend(where))
        for method in ("auto", "mtcpd", "cpd")
        for where in hosts
    ]
    plain = [(method, where, "torch") for where in hosts for method in ("auto", "mtcpd", "cpd")]
    yield from ((*row, links) for row in fastest)
    yield from ((*row, links) for row in plain if row not in fastest)
    yield from ((*row, batch) for batch in BATCHES if batch < links for row in fastest)


def top_operators(size, device, path):
    y, work = paper_links(*size)[0][:256].to(device), estimator(size[1], "auto", "torch")
    y = y if device == "cuda" else y[:2]
    work(y)
    activities = [ProfilerActivity.CPU] + [ProfilerActivity.CUDA] * (device == "cuda")
    with threads(1), profile(activities=activities) as profiler:  # it sees only this thread
        timed(partial(work, y), device)
    key = "self_device_time_total" if device == "cuda" else "self_cpu_time_total"
    table = profiler.key_averages().table(sort_by=key, row_limit=15, max_name_column_width=40)
    path.write_text(table)
    print(table)
    return {"batch": len(y)}


class Table:
    """Prints and saves each row, and keeps the plot up to date."""

    def __init__(self, folder):
        self.folder, self.rows = folder, []
        print("|", " | ".join(COLUMNS), "|\n|" + " --- |" * len(COLUMNS))

    def add(self, work, **known):
        try:
            row = {"status": "ok"} | known | work()
        except Exception as error:  # the other rows still count
            traceback.print_exc()
            row = known | {"status": f"FAILS: {type(error).__name__}: {error}".splitlines()[0]}
        self.rows.append(row)
        print("|", " | ".join(str(row.get(name, "")) for name in COLUMNS), "|", flush=True)
        with (self.folder / "gpu.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, COLUMNS)
            writer.writeheader()
            writer.writerows(self.rows)
        if "ms_per_link" in row:
            self.plot()

    def plot(self):
        figure, lines = Figure((7, 4.5), layout="constrained"), {}
        axes = figure.subplots()
        for row in (row for row in self.rows if "ms_per_link" in row):
            points = lines.setdefault((row["case"], row["device"], row["backend"]), [])
            points.append((row["batch"], row["ms_per_link"]))
        for (method, device, backend), points in lines.items():
            style = "o" if backend != "torch" else "s"
            style += "-" if device == "cuda" else ":"
            colour = f"C{('auto', 'mtcpd', 'cpd').index(method)}"
            label = f"{method}, {device}, {backend}"
            axes.loglog(*zip(*sorted(points), strict=True), style, color=colour, label=label)
        axes.set(xlabel="links per call", ylabel="ms per link")
        figure.legend(loc="outside right upper", fontsize="small")
        figure.savefig(self.folder / "gpu.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda")
    parser.add_argument("--minutes", type=float, default=8)
    parser.add_argument("--output", type=Path, default=Path("outputs/gpu"), metavar="FOLDER")
    parser.add_argument("--tiny", action="store_true", help="a few small links, to test the script")
    args = parser.parse_args()
    if args.device == "cuda" and not torch.cuda.is_available():
        parser.error("this PyTorch sees no GPU; install one with CUDA, or pass --device cpu")
    warnings.filterwarnings("ignore", ".*unreliable")
    end = time.monotonic() + 60 * args.minutes
    size = (4, (4, 2), 64) if args.tiny else (1200, (8, 8), 512)
    args.output.mkdir(parents=True, exist_ok=True)
    description = "".join(f"{name}: {value}\n" for name, value in machine().items())
    (args.output / "machine.txt").write_text(description)
    print(description)

    table = Table(args.output)

    def add(work, **known):
        in_time = time.monotonic() < end
        table.add(work if in_time else lambda: {"status": "skipped: out of time"}, **known)

    for name, build in comparisons(*size[1:], min(size[0], 8)):
        add(partial(compare, build, args.device), step="accuracy", case=name, device=args.device)
    rows = list(timings(args.device, size[0]))
    for index, (method, device, backend, batch) in enumerate(rows):
        # Warming up and the last batch overrun a row's share, and the profile needs one too.
        share = (end - time.monotonic()) / (len(rows) - index + 1) / 2
        work = partial(speed, size, method, device, backend, batch, max(share, 1e-3))
        add(work, step="speed", case=method, device=device, backend=backend, batch=batch)
    work = partial(top_operators, size, args.device, args.output / "profile.txt")
    add(work, step="profile", case="auto", device=args.device, backend="torch")
    print(f"The files are in {args.output}")
    return any(row["status"].startswith("FAILS") for row in table.rows)


if __name__ == "__main__":
    sys.exit(main())
