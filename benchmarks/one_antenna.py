"""The one-antenna slot of HELENA, rebuilt from its description, beside their published figures.

A slot has 612 subcarriers at 30 kHz and 14 symbols. The pilots are the first two of every six
subcarriers, on symbols 2 and 11. Each slot draws one of TDL-A to TDL-E, a delay spread of 1 to
300 ns and a Doppler of 5 to 400 Hz, and its strongest tap is at delay zero.
"""

import argparse

import numpy as np
import torch
from measuring import with_interval
from scenes import gaussian
from shapes import LIGHT
from sionna.phy import config
from sionna.phy.channel import tr38901

import mtcpd_torch as mt

CARRIER, SPACING, SYMBOLS, SYMBOL_RATE = 3.5e9, 30e3, 14, 28e3
SUBCARRIERS, PILOT_SYMBOLS = np.arange(612), [2, 11]
PUBLISHED = {0: (-12.5, -12.4), 10: (-19.9, -18.9), 20: (-24.9, -23.3)}  # CE-ViT and HELENA


def slot(random):
    """The channel `[T, 1, 1, K]`, whose power is 1 on average over the fading."""
    model, spread = random.choice(list("ABCDE")), random.uniform(1e-9, 300e-9)
    speed = random.uniform(5, 400) * LIGHT / CARRIER
    tdl = tr38901.TDL(str(model), spread, CARRIER, min_speed=speed, max_speed=speed)
    gains, delays = (x.cpu().numpy().squeeze() for x in tdl(1, SYMBOLS, SYMBOL_RATE))
    delays = delays - delays[np.sum(abs(gains) ** 2, 1).argmax()]
    return (gains.T @ np.exp(-2j * np.pi * SPACING * delays[:, None] * SUBCARRIERS))[:, None, None]


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    config.seed, random = args.seed, np.random.default_rng(args.seed)
    h = np.stack([slot(random) for _ in range(args.slots)])
    energies = np.sum(abs(h) ** 2, (1, 2, 3, 4))
    given = {"pilots": SUBCARRIERS % 6 < 2, "times": PILOT_SYMBOLS, "at": range(SYMBOLS)}
    print("| SNR dB | CE-ViT | HELENA | `auto` | `auto`, mean of each slot's NMSE |")
    print("|" + " --- |" * 5)
    for snr_db, published in PUBLISHED.items():
        seen = h[:, PILOT_SYMBOLS]
        y = (seen + 10 ** (-snr_db / 20) * gaussian(random, *seen.shape)).astype(np.complex64)
        errors = np.sum(abs(mt.estimate(y, (1,), **given).channel - h) ** 2, (1, 2, 3, 4))
        pooled = with_interval(random, errors, energies)
        each = with_interval(random, errors / energies, np.ones(len(h)))
        print("|", " | ".join(map(str, [snr_db, *published, pooled, each])), "|", flush=True)


if __name__ == "__main__":
    main()
