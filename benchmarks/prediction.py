"""Prediction on CDL-C, as in the TDD task of CSI-4CAST, rebuilt from its description.

A cross-polarised 4 x 4 panel at 2.4 GHz sees 300 subcarriers at 30 kHz. Sixteen snapshots, 2.35 ms
apart, predict the next four. Links have unit power, and delay spreads of 30, 100 and 300 ns.
"""

import argparse

import numpy as np
import torch
from scenes import gaussian, unit
from sionna.phy import config
from sionna.phy.channel import tr38901

import mtcpd_torch as mt

CARRIER, SPACING, INTERVAL, SEEN, WANTED = 2.4e9, 30e3, 2.35e-3, 16, 4


def links(count, speed, model="C"):
    """`[B, T, M, 1, K]`, with the seen snapshots and then the wanted ones."""
    panel = tr38901.PanelArray(4, 4, "dual", "cross", "38.901", CARRIER)
    ue, parts = tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER), []
    for spread in (30e-9, 100e-9, 300e-9):
        cdl = tr38901.CDL(model, spread, CARRIER, ue, panel, "uplink", min_speed=speed)
        gains, delays = (x.cpu().numpy() for x in cdl(count // 3, SEEN + WANTED, 1 / INTERVAL))
        tones = np.exp(-2j * np.pi * SPACING * delays[:, 0, 0, :, None] * np.arange(300))
        parts.append(np.einsum("bmnlt,blk->btmnk", gains[:, 0, :, 0], tones, optimize=True))
    return unit(np.concatenate(parts))


def predicted(h, snr_db, seed):
    """The true and the claimed error `[B, A]`."""
    y = h[:, :SEEN] + 10 ** (-snr_db / 20) * gaussian(
        np.random.default_rng(seed), *h[:, :SEEN].shape
    )
    times = {"times": range(SEEN), "at": range(SEEN, SEEN + WANTED)}
    e = mt.estimate(y.astype(np.complex64), (4, 4), polarization="blocks", **times)
    return np.mean(abs(e.channel - h[:, SEEN:]) ** 2, (2, 3, 4)), e.error_var


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", type=int, default=192, help="a multiple of 3")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    config.seed = args.seed
    print("| m/s | SNR dB | mean squared error | its 95% interval | `error_var` 6 dB low |")
    print("|" + " --- |" * 5)
    for speed, snr_db in ((10, 10), (30, 10)):
        errors, claims = (x.mean(1) for x in predicted(links(args.links, speed), snr_db, args.seed))
        margin, low = 1.96 * errors.std() / len(errors) ** 0.5, np.mean(errors > 4 * claims)
        print(
            f"| {speed} | {snr_db} | {errors.mean():.3f} | {margin:.3f} | {low:.1%} |", flush=True
        )


if __name__ == "__main__":
    main()
