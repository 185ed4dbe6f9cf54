"""Time this tree against any git revision, in alternating runs.

Each revision runs in a process of its own, which times one case whenever it is asked to.
The paper's experiment takes many minutes, so it runs only with --experiment.
"""

import argparse
import cProfile
import io
import os
import pstats
import re
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
import scenes
import workloads

ROOT = Path(__file__).parents[1]
CASES = workloads.AUTO | workloads.PAPER

TURN = 1.0
"""The least seconds that a revision repeats a case for, of which the median run counts. The first
runs after a change of process are slower, which would weigh most on the shortest case."""


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


@cache
def prepared(case):
    """A case's workload, warmed up, and its NMSE in dB."""
    work = CASES[case]()
    return work, work.nmse_db(work.run())


def serve():
    for line in sys.stdin:
        work, nmse_db = prepared(line.strip())
        spans = [seconds(work.run)]
        while sum(spans) < TURN:
            spans.append(seconds(work.run))
        print(1e3 * np.median(spans) / work.count, nmse_db, flush=True)


def profile(case):
    """The functions and operators that take 3% or more of a case, on one thread."""
    import torch

    torch.set_num_threads(1)
    work, profiler = prepared(case)[0], cProfile.Profile()
    for _ in range(1 if work.count > 1 else 20):
        profiler.runcall(work.run)
    stats = pstats.Stats(profiler)
    print(f"\n{case}")
    for (file, _, name), (*_, inside, _) in sorted(stats.stats.items(), key=lambda x: -x[1][3]):
        if 0.03 < inside / stats.total_tt < 0.9:
            print(f"{inside / stats.total_tt:5.0%} {Path(file).stem}.{name}")


def show(case, runs):
    """`runs[repeat, tree]` holds the milliseconds and the NMSE."""
    spans, errors = np.moveaxis(runs, 2, 0)
    (before, now), ratios = np.median(spans, 0), spans[:, 0] / spans[:, 1]
    ratio = f"{np.median(ratios):.2f} ({ratios.min():.1f} to {ratios.max():.1f})"
    change = f"{errors[0, 1] - errors[0, 0]:+.2f}".replace("+nan", "")
    print(f"| {case} | {before:.1f} | {now:.1f} | {ratio} | {change} |", flush=True)


def environment(tree):
    return os.environ | {"PYTHONPATH": str(tree)}


def calls(trees, cases, repeats):
    def worker(tree):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, __file__, "--serve"]
        return subprocess.Popen(command, env=environment(tree), **pipes)

    def ask(process, case):
        print(case, file=process.stdin, flush=True)
        return list(map(float, process.stdout.readline().split()))

    with worker(trees[0]) as old, worker(trees[1]) as new:
        for case in cases:
            show(case, [[ask(old, case), ask(new, case)] for _ in range(repeats)])


def experiment(trees, links, repeats):
    def whole(tree, count):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, tree / "train_free_eval.py", "experiment=paper"]
            command += [f"dataset.realizations={count}", f"output_dir={folder}"]
            options = {"cwd": folder, "env": environment(tree), "capture_output": True}
            return 1e3 * seconds(partial(subprocess.run, command, check=True, **options)) / count

    for tree in trees:  # to compile
        whole(tree, 2)
    runs = [[(whole(tree, links), np.nan) for tree in trees] for _ in range(repeats)]
    show(f"`experiment=paper`, the whole command, {links} links", runs)


def sequence(repeats):
    """Twelve soundings of Sionna's UMa links at 30 km/h and 0 dB."""
    import mtcpd_torch as mt
    from mtcpd_torch.evaluation.sources import tr38901

    motion = {"speed": 30 / 3.6, "steps": 12, "interval": 2.5e-3}
    links = tr38901(0, 17.28e6, (32, 1, 288), array=(8, 4), **motion).read(0, 4).channel
    y = scenes.Scene(np.random.default_rng(0), scenes.unit(links.numpy()), (8, 4), 0).y
    y = y.reshape(4, 12, 32, 1, 288)
    print("| links | twelve snapshots as a sequence, over twelve calls |\n| --- | --- |")
    for some in (y[:1], y):
        together = partial(mt.estimate, some, (8, 4), times=range(12))
        calls = [partial(mt.estimate, some[:, t], (8, 4)) for t in range(12)]
        ratios = [seconds(together) / sum(map(seconds, calls)) for _ in range(repeats)]
        print(f"| {len(some)} | {np.median(ratios):.2f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", default="HEAD")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", default="", help="a regular expression for the cases' names")
    parser.add_argument("--experiment", type=int, metavar="LINKS", help="1200 in the paper")
    parser.add_argument(
        "--sequence", action="store_true", help="time snapshots, on this tree alone"
    )
    parser.add_argument("--profile", action="store_true", help="profile this tree instead")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.serve:
        return serve()
    cases = [case for case in CASES if re.search(args.only, case)]
    if args.profile:
        return list(map(profile, cases))
    if args.sequence:
        return sequence(args.repeats)
    print(f"| ms per link | {args.revision} | this tree | speed-up | change of NMSE, dB |")
    print("|" + " --- |" * 5)
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", args.revision], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        trees = Path(folder), ROOT
        if args.experiment:
            return experiment(trees, args.experiment, args.repeats)
        return calls(trees, cases, args.repeats)


if __name__ == "__main__":
    main()
