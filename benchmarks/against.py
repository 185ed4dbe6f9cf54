"""Time `auto` against any git revision, in alternating runs, and a sequence against single calls.

Each revision runs in a process of its own, which times one case whenever it is asked to.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import scenes

ROOT = Path(__file__).parents[1]
CASES = {  # links, array, UE antennas, subcarriers, their spacing, and the SNR
    "64 links of 64 x 2 x 512, -12 dB": (64, (8, 8), 2, 512, 100e6 / 512, -12),
    "the same at 4 dB": (64, (8, 8), 2, 512, 100e6 / 512, 4),
    "one such link, -12 dB": (1, (8, 8), 2, 512, 100e6 / 512, -12),
    "one sample of 4 x 1 x 48, 0 dB": (1, (4, 1), 1, 48, 30e3, 0),
}


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def serve():
    import mtcpd_torch as mt

    for line in sys.stdin:
        count, array, ports, subcarriers, spacing, snr_db = CASES[line.strip()]
        random = np.random.default_rng(0)
        h = scenes.uma(random, count, array, ports, np.arange(subcarriers), spacing)
        y = scenes.Scene(random, h, array, snr_db).y
        mt.estimate(y[:1], array)
        times = [seconds(partial(mt.estimate, y, array)) for _ in range(1 if count > 1 else 5)]
        print(np.median(times) / count, flush=True)


def against(revision, repeats):
    def worker(folder):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        environment = os.environ | {"PYTHONPATH": str(folder)}
        return subprocess.Popen([sys.executable, __file__, "--serve"], env=environment, **pipes)

    def ask(process, case):
        print(case, file=process.stdin, flush=True)
        return 1e3 * float(process.stdout.readline())

    print(f"| ms per link | {revision} | this tree | speed-up |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        with worker(folder) as old, worker(ROOT) as new:
            for case in CASES:
                runs = np.array([[ask(old, case), ask(new, case)] for _ in range(repeats)])
                before, now = np.median(runs, 0)
                ratio = np.median(runs[:, 0] / runs[:, 1])
                print(f"| {case} | {before:.1f} | {now:.1f} | {ratio:.2f} |", flush=True)


def sequence(repeats):
    """Twelve soundings of Sionna's UMa links at 30 km/h and 0 dB."""
    import mtcpd_torch as mt
    from mtcpd_torch.evaluation.sources import tr38901

    motion = {"speed": 30 / 3.6, "steps": 12, "interval": 2.5e-3}
    links = tr38901(0, 17.28e6, (32, 1, 288), array=(8, 4), **motion).read(0, 4).channel
    y = scenes.Scene(np.random.default_rng(0), scenes.unit(links.numpy()), (8, 4), 0).y
    y = y.reshape(4, 12, 32, 1, 288)
    print("\n| links | twelve snapshots as a sequence, over twelve calls |\n| --- | --- |")
    for some in (y[:1], y):
        together = partial(mt.estimate, some, (8, 4), times=range(12))
        calls = [partial(mt.estimate, some[:, t], (8, 4)) for t in range(12)]
        ratios = [seconds(together) / sum(map(seconds, calls)) for _ in range(repeats)]
        print(f"| {len(some)} | {np.median(ratios):.2f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", default="HEAD")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.serve:
        serve()
    else:
        against(args.revision, args.repeats)
        sequence(args.repeats)


if __name__ == "__main__":
    main()
