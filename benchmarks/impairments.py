"""`auto` under each impairment beside the clean result, and how often it fails on random scenes."""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scenes
import sequences
import torch
from scenes import Scene, db

import mtcpd_torch as mt
from mtcpd_torch.options import Options
from mtcpd_torch.streams import Streams

K = np.arange(512)
CASES = {  # the pilots, and the fault
    "clean": ("all", None),
    "a comb of 4": ("comb 4", None),
    "the same, 1.3 microseconds early": ("comb 4", partial(scenes.timing, early=0.04)),
    "pairs in every 6": ("pairs", None),
    "a random 40%": ("random", None),
    "every second eighth of the band": ("sub-bands", None),
    "two interferers at the noise's level": ("all", partial(scenes.interference, level_db=0)),
    "the same, 10 dB above it": ("all", scenes.interference),
    "one at 15 dB on a quarter of the band": ("all", scenes.partial_interference),
    "an antenna with 30 dB more noise": ("all", scenes.noisy_antenna),
    "a dead antenna": ("all", scenes.dead_antenna),
    "20 dB more noise on 4% of the band": ("all", scenes.jammed_band),
    "garbage on 12 subcarriers": ("all", scenes.garbage),
    "gain errors of 10 degrees and 1 dB": ("all", scenes.gain_errors),
    "a phase step of 90 degrees": ("all", scenes.phase_step),
    "precoding bundles": ("comb 2", scenes.bundles),
    "a delay per port": ("all", scenes.port_delays),
    "input interpolated from a comb of 2": ("all", scenes.linear_input),
    "input zero-padded threefold": ("all", scenes.padded_input),
}


class Verdict(NamedTuple):
    """Means over a scene's samples. Errors are in dB above those of the plain alternatives."""

    reliable: bool
    error_db: float
    over_input_db: float  # on the pilots
    over_lines_db: float  # against linear interpolation, everywhere
    claim_db: float  # error_var above the true error


def verdict(s):
    with warnings.catch_warnings(action="ignore"):
        e = mt.estimate(s.y, s.array, pilots=s.pilots, **s.options)
    error = s.errors(e.channel).mean()
    on_pilots, given = (np.mean(abs(x[..., s.pilots]) ** 2) for x in (e.channel - s.h, s.noise))
    ratios = (
        on_pilots / given,
        error / s.errors(s.interpolated()).mean(),
        e.error_var.mean() / error,
    )
    return Verdict(bool(e.reliable.all()), db(error), *map(db, ratios))


def _against_lines(s, channel, claimed, reliable, lines):
    error, plain = (np.mean(abs(x - s.h) ** 2) for x in (channel, lines))
    return Verdict(bool(reliable), *map(db, (error, error / plain, error / plain, claimed / error)))


def verdict_over_time(s):
    with warnings.catch_warnings(action="ignore"):
        e = mt.estimate(s.y, s.array, pilots=s.pilots, times=s.times, at=s.at)
    lines = s.interpolated()
    # Far from the data the estimate is meant to be zero, so it is no worse if it matches that.
    if s.at[0] > s.times[-1] + sequences.FAR / 2:
        lines = max(lines, 0 * lines, key=lambda x: np.mean(abs(x - s.h) ** 2))
    return _against_lines(s, e.channel, e.error_var.mean(), e.reliable, lines)


def verdict_on_shared_pilots(s, symbols):
    y = torch.from_numpy(s.y).permute(2, 1, 0, 3)
    slot = Streams(torch.from_numpy(symbols), Options(s.array))(y, None)
    channel, claimed = slot.channel[0].permute(2, 0, 1, 3).numpy(), float(slot.error_var.mean())
    return _against_lines(s, channel, claimed, not slot.causes, sequences.despread(s, symbols))


def random_verdict(seed):
    """The kind and verdict of a random scene. The seed's last digit sets the kind."""
    if seed % 10 == 9:
        return "shared pilots", verdict_on_shared_pilots(*sequences.shared(seed))
    if seed % 10 >= 7:
        return "sequences", verdict_over_time(sequences.draw(seed))
    s = scenes.draw(seed, further=scenes.OF_RECEIVERS)
    if seed % 10 == 6:
        scenes.OF_RECORDINGS[seed // 10 % len(scenes.OF_RECORDINGS)](s)
        return "distorted or incomplete", verdict(s)
    return "under 16 antennas" if s.h.shape[1] < 16 else "16 or more", verdict(s)


def table(links):
    print("| NMSE dB | the input | `auto` | `error_var` |\n| --- | --- | --- | --- |")
    for name, (pattern, fault) in CASES.items():
        random = np.random.default_rng(0)
        h = scenes.uma(random, links, (8, 8), 2, K, longest=0.12)
        s = Scene(random, h, (8, 8), 0, scenes.PATTERNS[pattern][1](K, random))
        if fault:
            fault(s)
        v = verdict(s)
        cells = (v.error_db - v.over_lines_db, v.error_db, v.error_db + v.claim_db)
        flag = "" if v.reliable else " (some flagged)"
        print(f"| {name}{flag} |", " | ".join(f"{cell:.1f}" for cell in cells), "|", flush=True)


def census(seeds):
    verdicts = sorted(map(random_verdict, seeds))
    groups = {kind: [v for own, v in verdicts if own == kind] for kind, _ in verdicts}
    groups["all"] = [v for _, v in verdicts]
    print("\n| scenes | count | flagged | 0.5 dB worse | `error_var` 5 dB low |", end=" ")
    print("10 dB low | median dB |")
    print("|" + " --- |" * 7)
    for name, found in groups.items():
        reliable, _, over_input, over_lines, claim = np.array(found).T
        trusted = reliable > 0
        worse, claim = np.maximum(over_input, over_lines)[trusted] > 0.5, claim[trusted]
        events = (~trusted, worse, claim < -5, claim < -10)
        cells = [*(f"{x.mean():.1%}" for x in events), f"{np.median(claim):+.1f}"]
        print(f"| {name} | {len(found)} |", " | ".join(cells), "|")


def against(path, seeds):
    """Compare with the verdicts in a file, or write that file if there is none."""
    found = np.array([(seed, *random_verdict(seed)[1]) for seed in seeds])[:, [0, 1, 2, 5]]
    if not path.exists():
        return np.savetxt(path, found, "%d,%d,%.2f,%.2f", header="seed,reliable,error_db,claim_db")
    stored = np.loadtxt(path, delimiter=",")
    change = (found[:, 2] - stored[:, 2])[np.isfinite(stored[:, 2])]
    low = [np.sum((x[:, 3] < -5) & (x[:, 1] > 0)) for x in (stored, found)]
    print(f"The NMSE changes by {change.mean():+.2f} dB on average.", end=" ")
    print(f"{np.mean(change > 1):.1%} lose over 1 dB, and {np.mean(change < -1):.1%} gain that.")
    return print(f"error_var is 5 dB low in {low[1]} scenes, and was in {low[0]}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", type=int, default=8)
    parser.add_argument("--scenes", type=int, default=1000)
    parser.add_argument("--first", type=int, default=1_000_000, help="the first scene's seed")
    parser.add_argument("--against", type=Path, metavar="CSV", help=against.__doc__)
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.scenes)
    if args.against:
        return against(args.against, seeds)
    table(args.links)
    return census(seeds)


if __name__ == "__main__":
    main()
