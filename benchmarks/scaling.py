"""How an evaluation scales: memory and time with the number of links, and time with the ranks.

The runs are `experiment=paper`; further arguments, such as `snr_db=[-12]`, are passed on to them.
"""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SCRIPT = Path(__file__).parents[1] / "train_free_eval.py"


def evaluate(overrides, ranks=1, threads=None):
    """The wall seconds of one run. It also prints its peak memory and the estimators' share."""
    torchrun = ["-m", "torch.distributed.run", "--standalone", f"--nproc-per-node={ranks}"]
    environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, *torchrun * (ranks > 1), SCRIPT, "experiment=paper", *overrides]
        start = time.perf_counter()
        child = subprocess.Popen(
            [*command, f"output_dir={folder}"], env=environment, stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            sys.exit("the evaluation failed")
        with Path(folder, "summary.csv").open() as file:
            rows = list(csv.DictReader(file))
    # The rules of one method share its decomposition, and each of them reports that time.
    methods = {(row["estimator"].partition("-")[0], row["snr_db"]): row for row in rows}.values()
    busy = sum(float(row["seconds_per_realization"]) * int(row["realizations"]) for row in methods)
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(
        f"{rows[0]['realizations']} links, {ranks} rank(s): {seconds:.0f} s, peak "
        f"{megabytes:.0f} MB, {busy / ranks / seconds:.0%} of the time in the estimators",
        flush=True,
    )
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("once", "links", "ranks"))
    args, overrides = parser.parse_known_args()
    if args.what == "once":
        evaluate(overrides)
    elif args.what == "links":
        few, many = (evaluate([*overrides, f"dataset.realizations={n}"]) for n in (1200, 12000))
        print(f"ten times the links take {many / few:.1f} times as long")
    else:
        one, two = (evaluate(overrides, ranks, threads=1) for ranks in (1, 2))
        print(f"two one-thread ranks are {one / two:.2f} times as fast as one")


if __name__ == "__main__":
    main()
