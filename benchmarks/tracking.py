"""The steps of `Tracker` beside a single call and the window of 16, on Sionna's UMa links."""

import argparse
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from measuring import machine, timed
from scenes import db, gaussian, unit

import mtcpd_torch as mt
from mtcpd_torch.evaluation.sources import moving

PANEL, K, WINDOW = (8, 4), np.arange(288), 16
CASES = {  # m/s, seconds between soundings, SNR in dB
    "walking, -15 dB": (1, 5e-3, -15),
    "walking, 0 dB": (1, 5e-3, 0),
    "driving, 0 dB": (8.3, 2.5e-3, 0),
    "walking, 0 dB, jumps in phase and timing": (1, 5e-3, 0),
    "walking, 5 dB, hops over four quarters": (0.5, 2.5e-3, 5),
}


def soundings(name, users, steps):
    """The channels `[users, T, 32, 1, 288]`, their noisy soundings, and the pilots `[T, 288]`."""
    (speed, interval, snr_db), random = CASES[name], np.random.default_rng(0)
    scenario = {"array": PANEL, "speed": speed, "interval": interval, "carrier_frequency": 3.5e9}
    h = unit(moving(7, 17.28e6, (32, 1, 288), steps, **scenario).read(0, users).channel.numpy())
    if "jumps" in name:
        each = (users, steps, 1, 1, 1)
        h = h * np.exp(2j * np.pi * (random.random(each) + random.normal(0, 0.002, each) * K))
    pilots = np.ones((steps, len(K)), bool)
    if "hops" in name:
        pilots = (np.resize([0, 2, 1, 3], steps)[:, None] == K // 72) & (K % 2 == 0)
    y = (h + 10 ** (-snr_db / 20) * gaussian(random, *h.shape)) * pilots[:, None, None]
    return h, y.astype(np.complex64), pilots


def followed(h, y, pilots, every):
    """The squared errors and seconds `[T, 3, 2]` of the tracker, a single call and the window.

    The last two run only at every so many steps.
    """
    tracker, figures = mt.Tracker(PANEL), np.full((len(y), 3, 2), np.nan)
    for t in range(len(y)):
        past = np.arange(max(t + 1 - WINDOW, 0), t + 1)
        works = [
            partial(tracker.update, y[t], t, pilots[t]),
            partial(mt.estimate, y[t], PANEL, pilots=pilots[t]),
            partial(mt.estimate, y[past], PANEL, pilots=pilots[past], times=past, at=[t]),
        ]
        for index, work in enumerate(works if t % every == 0 else works[:1]):
            e, seconds = timed(work)
            figures[t, index] = np.mean(abs(e.channel - h[t]) ** 2), seconds
    return figures


def table(users, steps):
    print(
        "| | NMSE dB: single | window | tracker | ms a single call | times that: window |", end=""
    )
    print(" mean step | 99th percentile | worst |\n|" + " --- |" * 9)
    for name in CASES:
        h, y, pilots = soundings(name, users, steps)
        followed(h[0, :3], y[0, :3], pilots, 1)
        figures = np.stack([followed(*own, pilots, 5) for own in zip(h, y, strict=True)])
        ours, single, window = db(figures[:, 20::5, :, 0].mean((0, 1)))
        call, whole = figures[:, 20::5, 1:, 1].mean((0, 1))
        costs = figures[:, :, 0, 1] / call
        cells = (single, window, ours, 1e3 * call, whole / call, costs.mean())
        cells += (np.quantile(costs, 0.99), costs.max())
        print(f"| {name} |", " | ".join(f"{cell:.1f}" for cell in cells), "|", flush=True)


def corner(path, users):
    """From sounding 40 on, each user has another's channel."""
    h, y, pilots = soundings("walking, 0 dB", users, 80)
    h, y = (np.concatenate([x[:, :40], np.roll(x, 1, 0)[:, 40:]], 1) for x in (h, y))
    errors = db(np.mean([followed(*own, pilots, 1)[..., 0] for own in zip(h, y, strict=True)], 0))
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    for index, label in ((1, "one sounding"), (2, "a window of 16"), (0, "Tracker")):
        axes.plot(errors[:, index], label=label, linewidth=1 + (index == 0))
    axes.axvline(39.5, color="0.5", linestyle=":", label="all paths change")
    axes.set(xlabel="Sounding", ylabel="NMSE (dB)")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=4)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--plot", metavar="PNG", help="draw the error across a sudden change too")
    args = parser.parse_args()
    print(*machine().values(), sep="\n")
    table(args.users, args.steps)
    if args.plot:
        corner(args.plot, args.users)


if __name__ == "__main__":
    main()
