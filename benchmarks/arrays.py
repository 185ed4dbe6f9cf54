"""What knowing the array buys, and what it costs beside a uniform panel of as many antennas."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import scenes
import shapes
from scenes import db, gaussian, unit

import mtcpd_torch as mt

F, LINKS = 3.5e9, 32


def noisy(random, h, snr_db):
    return (h + 10 ** (-snr_db / 20) * gaussian(random, *h.shape)).astype(np.complex64)


def measured(y, h, array, **options):
    """The NMSE and the claimed error in dB, and the milliseconds per link."""
    spans = []
    for _ in range(3):
        start = time.perf_counter()
        e = mt.estimate(y, array, **options)
        spans.append(time.perf_counter() - start)
    return db(np.mean(abs(e.channel - h) ** 2)), db(e.error_var.mean()), 1e3 * min(spans) / len(y)


def row(name, without, known, panel_ms):
    cells = (f"{x:.1f}" for x in (without, *known, known[2] / panel_ms))
    print(f"| {name} |", " | ".join(cells), "|", flush=True)


def geometries(random):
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
        y, panel_ms = noisy(random, h, 0), measured(noisy(random, ideal, 0), ideal, sizes)[2]
        known = measured(y, h, mt.AntennaArray(positions, carrier, spacing))
        row(name, measured(y, h, sizes)[0], known, panel_ms)


def receivers(random):
    """On the shipped UMa links, of which the last 32 are scored."""
    links = scenes.uma(random, 64, (8, 8), 2, np.arange(512), 100e6 / 512)
    h, y = links[32:], noisy(random, links[32:], 0)
    panel = measured(y, h, (8, 8))
    known = measured(y, h, mt.AntennaArray(shapes.grid(8, 8, F), F))
    row("UMa, the panel given by its positions", panel[0], known, panel[2])
    for chains, snr_db in ((32, 0), (32, 20), (16, 0), (16, 20)):
        combiner = np.exp(2j * np.pi * random.random((chains, 64))) / 8
        y = noisy(random, np.einsum("lm,bmnk->blnk", combiner, h), snr_db)
        least_norm = np.einsum("ml,blnk->bmnk", np.linalg.pinv(combiner), y).astype(y.dtype)
        without = db(np.mean(abs(mt.estimate(least_norm).channel - h) ** 2))
        known = measured(y, h, (8, 8), combiner=combiner)
        panel_ms = measured(noisy(random, h, snr_db), h, (8, 8))[2]
        row(f"UMa, {chains} chains, {snr_db} dB", without, known, panel_ms)

    gains = np.exp(2j * np.pi * random.random(64)) * 10 ** (random.normal(size=64) / 20)
    apart = np.linalg.norm((x := shapes.grid(8, 8, shapes.LIGHT))[:, None] - x, axis=2)
    coupling = np.eye(64) + 0.1 * (abs(apart - 0.5) < 0.1) * gaussian(random, 64, 64)
    faults = {
        "random phases": np.diag(gains),
        "those and -20 dB of coupling": gains[:, None] * coupling,
    }
    for name, matrix in faults.items():
        h = unit(np.einsum("ij,bjnk->bink", matrix, links))
        y, start = noisy(random, h, 0), time.perf_counter()
        array, seconds = mt.calibrate(y[:32]), time.perf_counter() - start
        without, known = (measured(y[32:], h[32:], x) for x in ((8, 8), array))
        row(f"UMa, {name}, learnt in {seconds:.0f} s", without[0], known, panel[2])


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
            print(kind, third, *(f"{measured(y, truth, x)[0]:.2f}" for x in (sizes, array)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measured", type=Path, help="a folder of ura_*.npy and ula_*.npy")
    args, random = parser.parse_args(), np.random.default_rng(2026)
    warnings.simplefilter("ignore")
    print("| case | NMSE dB, array unknown | known | its `error_var` | ms a link | times a panel |")
    print("|" + " --- |" * 6)
    geometries(random)
    receivers(random)
    if args.measured:
        snapshots(random, args.measured)


if __name__ == "__main__":
    main()
