"""What knowing the array buys, and what it costs beside a uniform panel of as many antennas."""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scenes
import shapes
from against import seconds
from scenes import db, gaussian, unit

import mtcpd_torch as mt

F, LINKS, REPEATS = 3.5e9, 32, 7


def noisy(random, h, snr_db):
    return (h + 10 ** (-snr_db / 20) * gaussian(random, *h.shape)).astype(np.complex64)


def nmse(y, h, array):
    return db(np.mean(abs(mt.estimate(y, array).channel - h) ** 2))


def row(name, unknown, h, known, panel):
    """`known` and `panel` are calls of `estimate`, which are timed in turns."""
    e, _ = known(), panel()
    spans = np.array([(seconds(known), seconds(panel)) for _ in range(REPEATS)])
    errors = unknown, db(np.mean(abs(e.channel - h) ** 2)), db(e.error_var.mean())
    costs = 1e3 * np.median(spans[:, 0]) / len(h), np.median(spans[:, 0] / spans[:, 1])
    print(f"| {name} |", " | ".join(f"{x:.1f}" for x in (*errors, *costs)), "|", flush=True)


def geometries(random, snr_db):
    errors = np.random.default_rng(0).normal(0, 0.001, (64, 3))
    cases = {  # positions, carrier, spacing, and the paths
        "a circle of 64": (shapes.cylinder(64, 1, F), F, None, {}),
        "a circle of 128": (shapes.cylinder(128, 1, F), F, None, {}),
        "an 8 x 8 panel, surveyed 1 mm off": (shapes.grid(8, 8, F) + errors, F, None, {}),
        "a cylinder of 16 x 4": (shapes.cylinder(16, 4, F), F, None, {}),
        "four 4 x 4 panels with gaps": (shapes.subarrays(F), F, None, {}),
        "a line of 128, a band of 10%": (shapes.grid(128, 1, 60e9), 60e9, 47e6, {"rays": 1}),
        "the same, with clusters for paths": (shapes.grid(128, 1, 60e9), 60e9, 47e6, {}),
        "a line of 256, sources at 4 to 20 m": (
            *(shapes.grid(256, 1, 28e9), 28e9, None),
            {"rays": 1, "distances": (4, 20)},
        ),
    }
    for name, (positions, carrier, spacing, paths) in cases.items():
        h = shapes.links(random, LINKS, positions, shapes.band(carrier, spacing, 128), **paths)
        sizes = (8, 8) if len(positions) == 64 else (len(positions), 1)
        rays = paths.get("rays", 8)
        ideal = shapes.links(random, LINKS, shapes.grid(*sizes, F), np.full(128, F), rays)
        y = noisy(random, h, snr_db)
        panel = partial(mt.estimate, noisy(random, ideal, snr_db), sizes)
        known = partial(mt.estimate, y, mt.AntennaArray(positions, carrier, spacing))
        row(name, nmse(y, h, sizes), h, known, panel)


def receivers(random):
    """On the shipped UMa links, of which the last 32 are scored."""
    links = scenes.uma(random, 64, (8, 8), 2, np.arange(512), 100e6 / 512)
    h, y = links[32:], noisy(random, links[32:], 0)
    panel = partial(mt.estimate, y)
    known = partial(mt.estimate, y, mt.AntennaArray(shapes.grid(8, 8, F), F))
    row("UMa, the panel given by its positions", nmse(y, h, (8, 8)), h, known, panel)
    for chains, snr_db in ((32, 0), (32, 20), (16, 0), (16, 20)):
        combiner = np.exp(2j * np.pi * random.random((chains, 64))) / 8
        y = noisy(random, np.einsum("lm,bmnk->blnk", combiner, h), snr_db)
        least_norm = np.einsum("ml,blnk->bmnk", np.linalg.pinv(combiner), y).astype(y.dtype)
        known = partial(mt.estimate, y, combiner=combiner)
        same_snr = partial(mt.estimate, noisy(random, h, snr_db))
        row(f"UMa, {chains} chains, {snr_db} dB", nmse(least_norm, h, (8, 8)), h, known, same_snr)

    gains = np.exp(2j * np.pi * random.random(64)) * 10 ** (random.normal(size=64) / 20)
    apart = np.linalg.norm((x := shapes.grid(8, 8, shapes.LIGHT))[:, None] - x, axis=2)
    coupling = np.eye(64) + 0.1 * (abs(apart - 0.5) < 0.1) * gaussian(random, 64, 64)
    faults = {
        "random phases": np.diag(gains),
        "those and -20 dB of coupling": gains[:, None] * coupling,
    }
    for fault, matrix in faults.items():
        h = unit(np.einsum("ij,bjnk->bink", matrix, links))
        y, start = noisy(random, h, 0), time.perf_counter()
        known = partial(mt.estimate, y[32:], mt.calibrate(y[:32]))
        name = f"UMa, {fault}, learnt in {time.perf_counter() - start:.0f} s"
        row(name, nmse(y[32:], h[32:], (8, 8)), h[32:], known, panel)


def snapshots(random, folder):
    """KU Leuven's three snapshots of each array: two calibrate, and the third is scored."""
    for kind, sizes in (("ura", (8, 8)), ("ula", (64,))):
        h = unit(
            np.stack([np.load(file)[:, None] for file in sorted(folder.glob(f"{kind}_*.npy"))])
        )
        for third in range(len(h)):
            array = mt.calibrate(noisy(random, np.delete(h, third, 0), 0), sizes)
            truth = h[[third] * 16]
            y = noisy(random, truth, 0)
            print(kind, third, *(f"{nmse(y, truth, x):.2f}" for x in (sizes, array)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measured", type=Path, help="a folder of ura_*.npy and ula_*.npy")
    parser.add_argument("--snr-db", type=float, default=0, help="of the rows that are not UMa")
    args, random = parser.parse_args(), np.random.default_rng(2026)
    warnings.simplefilter("ignore")
    print("| case | NMSE dB, array unknown | known | its `error_var` | ms a link | times a panel |")
    print("|" + " --- |" * 6)
    geometries(random, args.snr_db)
    receivers(random)
    if args.measured:
        snapshots(random, args.measured)


if __name__ == "__main__":
    main()
