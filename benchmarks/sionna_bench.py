"""A rebuild of the link of NVIDIA's Sionna Bench, with other draws. It is no entry on their board.

38.901 UMi at 2.6 GHz: four users at 3 km/h, a 4 x 4 panel, a 14 x 624 grid at 15 kHz with Kronecker
pilots on symbols 2 and 11, and 16-QAM at rate 0.6. NMSE is the total error energy over the total
channel energy. Intervals are 95%, from resampling the drops.
"""

import argparse
import math
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from sionna.phy import channel, config, mapping, mimo, ofdm, utils
from sionna.phy.channel import tr38901
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from mtcpd_torch.integrations.sionna import MTCPDChannelEstimator

USERS, CARRIER, SPACING, BITS, RATE, BATCH = 4, 2.6e9, 15e3, 4, 0.6, 8
BLOCKS = 4  # code words per user and slot

EBNO_DB = (-10, -5, 0, 5, 10, 15)
PUBLISHED = {  # NMSE from github.com/NVlabs/sionna-bench
    "RKHS": (0.0135, 0.005312, 0.002189, 0.000935, 0.0004364, 0.0002367),
    "SpectralGMM": (0.03097, 0.01197, 0.00447, 0.001647, 0.0006505, 0.0003018),
    "LMMSE": (0.03281, 0.01532, 0.006836, 0.002931, 0.001235, 0.0005319),
    "LS nearest": (0.7684, 0.2445, 0.07922, 0.02696, 0.01043, 0.005206),
}


class Link:
    def __init__(self):
        pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
        self.grid = ofdm.ResourceGrid(14, 624, SPACING, USERS, cyclic_prefix_length=44, **pilots)
        ue = tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER)
        panel = tr38901.PanelArray(4, 4, "single", "V", "38.901", CARRIER)
        plain = {"enable_pathloss": False, "enable_shadow_fading": False}
        self.model = tr38901.UMi(CARRIER, "low", ue, panel, "uplink", spec_version="19.2", **plain)
        coded = int(self.grid.num_data_symbols) * BITS // BLOCKS
        self.encoder = LDPC5GEncoder(round(coded * RATE), coded)
        self.decoder = LDPC5GDecoder(self.encoder, num_iter=12)
        self.equalizer = ofdm.LMMSEEqualizer(self.grid, mimo.StreamManagement([[1] * USERS], 1))
        self.estimators = {
            "LS": ofdm.LSChannelEstimator(self.grid, "nn"),
            "ours": MTCPDChannelEstimator(self.grid, (4, 4)),
        }

    def draw(self):
        speeds = {"min_ut_velocity": 3 / 3.6, "max_ut_velocity": 3 / 3.6}
        self.model.set_topology(*channel.gen_single_sector_topology(BATCH, USERS, "umi", **speeds))
        return channel.GenerateOFDMChannel(self.model, self.grid)(BATCH)

    def send(self, h, ebno_db):
        no = utils.ebnodb2no(ebno_db, BITS, RATE, self.grid)
        bits = mapping.BinarySource()([BATCH, USERS, 1, BLOCKS, self.encoder.k])
        x = mapping.Mapper("qam", BITS)(self.encoder(bits).flatten(-2))
        return bits, channel.ApplyOFDMChannel()(ofdm.ResourceGridMapper(self.grid)(x), h, no), no

    def block_errors(self, bits, y, h_hat, err_var, no):
        """The share `[BATCH]` of each drop's code words that fail."""
        llr = mapping.Demapper("app", "qam", BITS)(*self.equalizer(y, h_hat, err_var, no))
        decoded = self.decoder(llr.unflatten(-1, (BLOCKS, -1)))
        return (decoded != bits).any(-1).float().flatten(1).mean(1)


def energies(x):
    return x.abs().square().flatten(1).sum(1)


def ratio(tops, bottoms):
    """The ratio of two totals over the drops, and its interval."""
    tops, bottoms = (torch.cat(parts).cpu().double().numpy() for parts in (tops, bottoms))
    draws = np.random.default_rng(0).integers(len(tops), size=(2000, len(tops)))
    resampled = tops[draws].sum(1) / bottoms[draws].sum(1)
    return np.array([tops.sum() / bottoms.sum(), *np.quantile(resampled, [0.025, 0.975])])


def cell(values, digits):
    return "{:.{d}f} ({:.{d}f} to {:.{d}f})".format(*values, d=digits)


def sweep(link, drops, decoded_at):
    """Print one row per Eb/N0, and return our NMSE in dB with its interval."""
    print("| Eb/N0 dB | published | ours | LS | ms per slot | block errors: LS | ours | perfect |")
    print("|" + " --- |" * 8)
    curve = []
    for index, ebno_db in enumerate(EBNO_DB):
        errors, failures, seconds = defaultdict(list), defaultdict(list), 0
        for h in drops:
            bits, y, no = link.send(h, ebno_db)
            estimates = {"LS": link.estimators["LS"](y, no)}
            start = time.perf_counter()
            estimates["ours"] = link.estimators["ours"](y, no)
            seconds += time.perf_counter() - start
            estimates["perfect"] = h, torch.zeros_like(no)
            for name, (h_hat, err_var) in estimates.items():
                errors[name].append(energies(h_hat - h))
                if ebno_db in decoded_at:
                    failures[name].append(link.block_errors(bits, y, h_hat, err_var, no))
        totals, ones = [energies(h) for h in drops], [torch.ones(BATCH)] * len(drops)
        ours, ls = (10 * np.log10(ratio(errors[name], totals)) for name in ("ours", "LS"))
        best = 10 * math.log10(min(values[index] for values in PUBLISHED.values()))
        rates = [cell(ratio(rate, ones), 3) for rate in failures.values()] or ["-"] * 3
        pace = 1e3 * seconds / (BATCH * len(drops))
        cells = [str(ebno_db), f"{best:.1f}", cell(ours, 1), f"{ls[0]:.1f}", f"{pace:.0f}", *rates]
        print("|", " | ".join(cells), "|", flush=True)
        curve.append(ours)
    return np.array(curve)


def faults(link, drops):
    """Our NMSE at 5 dB with imperfect timing or frequency, or with an interferer."""
    k, t = torch.arange(624), torch.arange(14)[:, None]
    turns = {
        "none": 0 * k,
        "1.5 microseconds early": 1.5e-6 * SPACING * k,
        "200 Hz off": 200 * link.grid.ofdm_symbol_duration * t,
        "an interferer 10 dB above the noise": 0 * k,
    }
    print("\n| fault at 5 dB | NMSE dB |\n| --- | --- |")
    for name, turn in turns.items():
        errors = []
        for h, other in zip(drops, drops[1:] + drops[:1], strict=True):
            h = h * torch.exp(2j * math.pi * turn).to(h)
            _, y, no = link.send(h, 5)
            if "interferer" in name:
                other = other[:, :, :, 0, 0].roll(1, 0)
                other = other * (10 * no / other.abs().square().mean((1, 2, 3, 4), True)).sqrt()
                y = y + other * mapping.QAMSource(2)([BATCH, 1, 1, 14, 624])
            errors.append(energies(link.estimators["ours"](y, no)[0] - h))
        print(
            f"| {name} | {cell(10 * np.log10(ratio(errors, [energies(h) for h in drops])), 1)} |",
            flush=True,
        )


def timing(link, drops):
    """The streams that a timing error costs 3 dB, and those whose `err_var` does not show it."""
    print("\n| microseconds early | streams that lose 3 dB | unnoticed |\n| --- | --- | --- |")
    sent = [link.send(h, 5)[1:] for h in drops]
    for early in np.arange(0, 3.1, 0.5):
        turn, errors, claims = (
            torch.exp(2j * math.pi * early * 1e-6 * SPACING * torch.arange(624)),
            [],
            [],
        )
        for h, (y, no) in zip(drops, sent, strict=True):
            h_hat, err_var = link.estimators["ours"](y * turn.to(y), no)
            errors.append((h_hat - h * turn.to(h)).abs().square().mean((1, 2, 4, 5, 6)))
            claims.append(err_var.mean((1, 2, 4, 5, 6)))
        errors, claims = torch.cat(errors), torch.cat(claims)
        if early == 0:
            on_time = errors
        lost = errors > 2 * on_time
        print(
            f"| {early} | {lost.sum()} of {lost.numel()} | {(lost & (errors > 2 * claims)).sum()} |"
        )


def plot(curve, drops, path):
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for name, values in PUBLISHED.items():
        axes.plot(EBNO_DB, 10 * np.log10(values), "x--", label=f"{name}, as published")
    axes.plot(
        EBNO_DB, curve[:, 0], "D-", color="black", label=f"mtcpd-torch, on {drops} other drops"
    )
    axes.fill_between(EBNO_DB, curve[:, 1], curve[:, 2], color="black", alpha=0.15, linewidth=0)
    axes.set(xlabel="Eb/N0 (dB)", ylabel="NMSE (dB)", title="A rebuild of Sionna Bench's link")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=64, help=f"a multiple of {BATCH}")
    parser.add_argument("--decode", type=int, nargs="*", default=[0, 5], metavar="EBNO_DB")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, default=Path("outputs/benchmark/sionna_bench.png"))
    args = parser.parse_args()
    config.seed = args.seed
    link = Link()
    drops = [link.draw() for _ in range(max(args.drops // BATCH, 1))]
    plot(sweep(link, drops, args.decode), BATCH * len(drops), args.plot)
    faults(link, drops)
    timing(link, drops)


if __name__ == "__main__":
    main()
