"""The prediction task of CSI-4CAST, rebuilt from its description, beside their published figures.

A cross-polarised 4 x 4 panel at 2.4 GHz sees the first 300 of 750 subcarriers at 30 kHz. Sixteen
snapshots, 2.35 ms apart, predict the next four: on the same subcarriers (TDD), or on the last 300
(FDD). The score is each antenna's and step's squared error over its own energy, averaged.
"""

import argparse
import itertools

import numpy as np
import torch
from scenes import gaussian, unit
from sionna.phy import config
from sionna.phy.channel import tr38901

import mtcpd_torch as mt

CARRIER, SPACING, INTERVAL, SEEN, WANTED = 2.4e9, 30e3, 2.35e-3, 16, 4
GRID, BAND = 750, 300
SPREADS, SPEEDS, SNRS_DB = (30e-9, 100e-9, 300e-9), (1, 10, 30), range(0, 30, 5)

PUBLISHED = {  # holding the last snapshot, and the best network
    ("TDD", "A"): (2.167, 0.156),
    ("TDD", "C"): (1.949, 0.207),
    ("TDD", "D"): (1.372, 0.022),
    ("FDD", "A"): (3.858, 0.368),
    ("FDD", "C"): (2.935, 0.411),
    ("FDD", "D"): (1.415, 0.052),
}


def links(count, model, spread, speed, subcarriers=GRID):
    """`[B, T, M, 1, K]` of unit power, with the seen snapshots and then the wanted ones."""
    panel = tr38901.PanelArray(4, 4, "dual", "cross", "38.901", CARRIER)
    ue = tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER)
    cdl = tr38901.CDL(model, spread, CARRIER, ue, panel, "uplink", min_speed=speed)
    gains, delays = (x.cpu().numpy() for x in cdl(count, SEEN + WANTED, 1 / INTERVAL))
    tones = np.exp(-2j * np.pi * SPACING * delays[:, 0, 0, :, None] * np.arange(subcarriers))
    return unit(np.einsum("bmnlt,blk->btmnk", gains[:, 0, :, 0], tones, optimize=True))


def sounded(random, h, snr_db):
    """The noisy uplink `[B, SEEN, M, 1, BAND]`."""
    seen = h[:, :SEEN, ..., :BAND]
    return (seen + 10 ** (-snr_db / 20) * gaussian(random, *seen.shape)).astype(np.complex64)


def predict(y, subcarriers):
    """The estimate of the wanted snapshots, on a band that begins with that of `y`."""
    y = np.pad(y, [(0, 0)] * 4 + [(0, subcarriers - BAND)])
    when = {"times": range(SEEN), "at": range(SEEN, SEEN + WANTED)}
    pilots = np.arange(subcarriers) < BAND
    return mt.estimate(y, (4, 4), polarization="blocks", pilots=pilots, **when)


def score(estimate, truth):
    """`[B]`, from the last `BAND` subcarriers of both."""
    estimate, truth = estimate[..., -BAND:], truth[..., -BAND:]
    return (np.sum(abs(estimate - truth) ** 2, -1) / np.sum(abs(truth) ** 2, -1)).mean((1, 2, 3))


def public_row(random, task, model, draws):
    """The scores `[2, conditions, draws]` of holding the last snapshot, and of `auto`."""
    subcarriers, scores = BAND if task == "TDD" else GRID, []
    for speed, spread, snr_db in itertools.product(SPEEDS, SPREADS, SNRS_DB):
        h = links(draws, model, spread, speed)
        y, truth = sounded(random, h, snr_db), h[:, SEEN:, ..., :subcarriers]
        scores.append([score(x, truth) for x in (y[:, -1:], predict(y, subcarriers).channel)])
    return np.swapaxes(scores, 0, 1)


def public_task(random, draws, rows):
    print("| task | CDL | hold, published | hold, rebuilt | best network | `auto` ", end="")
    print("| at 1, 10 and 30 m/s |\n|" + " --- |" * 7)
    for task, model in rows:
        held, ours = public_row(random, task, model, draws)
        # The conditions are fixed, so only the variance within each counts.
        margin = 1.96 * np.sqrt(ours.var(1, ddof=1).mean() / ours.size)
        hold, best = PUBLISHED[task, model]
        by_speed = ", ".join(f"{x:.3f}" for x in ours.reshape(len(SPEEDS), -1).mean(1))
        cells = [task, model, hold, f"{held.mean():.3f}", best, f"{ours.mean():.3f} ± {margin:.3f}"]
        print("|", " | ".join(map(str, [*cells, by_speed])), "|", flush=True)


def honesty(random, count):
    """The plain squared error on CDL-C at 10 dB, and how often `error_var` is far below it."""
    print("| m/s | mean squared error | `error_var` 6 dB low |\n|" + " --- |" * 3)
    for speed in (10, 30):
        errors, claims = [], []
        for spread in SPREADS:
            h = links(count // len(SPREADS), "C", spread, speed, BAND)
            e = predict(sounded(random, h, 10), BAND)
            errors += list(np.mean(abs(e.channel - h[:, SEEN:]) ** 2, (1, 2, 3, 4)))
            claims += list(e.error_var.mean(1))
        margin = 1.96 * np.std(errors) / len(errors) ** 0.5
        low = np.mean(np.array(errors) > 4 * np.array(claims))
        print(f"| {speed} | {np.mean(errors):.3f} ± {margin:.3f} | {low:.1%} |", flush=True)


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=12, help="for each of the 54 conditions")
    parser.add_argument("--only", default="", help="such as TDD, or FDD-C")
    parser.add_argument("--error-var", type=int, metavar="LINKS", help="check error_var instead")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    config.seed, random = args.seed, np.random.default_rng(args.seed)
    if args.error_var:
        honesty(random, args.error_var)
    else:
        public_task(random, args.draws, [row for row in PUBLISHED if args.only in "-".join(row)])


if __name__ == "__main__":
    main()
