"""What `auto` costs: in FFTs, beside Sionna's estimators, as sizes grow, and in memory.

The works within one table row take turns, so that a noisy machine slows all of them alike.
"""

import argparse
import subprocess
import sys
from functools import partial

import numpy as np
import scenes
import torch
import workloads
from measuring import machine, peak_memory, timed

import mtcpd_torch as mt


def seconds(*works, repeats=5):
    """The median seconds of each work, after one call to warm it up."""
    return np.median([[timed(work)[1] for work in works] for _ in range(1 + repeats)][1:], 0)


def header(*names):
    print("\n|", " | ".join(names), "|\n|" + " --- |" * len(names))


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def ffts():
    """The unit is one link's FFT over its panel and subcarriers, at the fastest of many runs."""
    header("work", "ms per sample", "FFTs of a link")
    for name, build in workloads.AUTO.items():
        work = build()
        if "link" not in name or "slots" in name:
            row(name, f"{1e3 * seconds(work.run)[0] / work.count:.1f}", "")
            continue
        link = torch.as_tensor(work.run())[0].unflatten(0, (8, 8)).contiguous()
        ours = seconds(work.run)[0] / work.count
        fft = min(timed(partial(torch.fft.fftn, link, dim=(0, 1, 3)))[1] for _ in range(200))
        row(name, f"{1e3 * ours:.1f}", f"{ours / fft:.0f}")


@torch.no_grad()
def sionna():
    """The stock LMMSE estimator runs once, on one slot, for which it takes 2.8 GB."""
    import sionna_link
    from sionna.phy import config, ofdm

    from mtcpd_torch.integrations.sionna import MTCPDChannelEstimator

    config.seed = 0
    link, no = sionna_link.Link(3.0, 2), torch.tensor(1.0)
    h, covariances = link.draw(), list(link.covariances(4))
    y = link.send(h, no)[1]
    estimators = {
        "ours": MTCPDChannelEstimator(link.grid, array=(4, 2), polarization="blocks"),
        "LS, linear": ofdm.LSChannelEstimator(link.grid, "lin"),
        "LMMSE, one filter for all antennas": sionna_link.lmmse_estimator(link.grid, covariances),
    }
    spans = seconds(*(partial(estimator, y, no) for estimator in estimators.values()), repeats=2)
    header("estimator at 0 dB", "ms per slot")
    for name, span in zip(estimators, spans, strict=True):
        row(name, f"{1e3 * span / len(y):.0f}")
    stock = ofdm.LMMSEChannelEstimator(link.grid, *covariances, order="t-f-s")
    row("LMMSE, as shipped", f"{1e3 * timed(partial(stock, y[:1], no))[1]:.0f}")


def sequences(snapshots):
    """Eight still links of 16 x 1 x 128 at 0 dB."""
    random = np.random.default_rng(0)
    h = scenes.uma(random, 8, (4, 4), 1, np.arange(128))[:, None]
    y = (h + scenes.gaussian(random, 8, snapshots, *h.shape[2:])).astype(np.complex64)
    return partial(mt.estimate, y, (4, 4), times=range(snapshots))


def panels(array, fault=None):
    """Sixteen samples of six plane waves on 512 subcarriers, at 0 dB."""
    random = np.random.default_rng(0)
    scene = scenes.Scene(random, scenes.waves(random, 16, array, 2, np.arange(512)), array, 0)
    if fault:
        fault(scene)
    return partial(mt.estimate, scene.y, array)


def interferers(scene):
    """Two plane waves with random symbols, each 7 dB above the noise."""
    count, _, ports, size = scene.h.shape
    for _ in range(2):
        direction = scenes.waves(scene.random, count, scene.array, 1, scene.k, paths=1)
        scene.noise += 5**0.5 * direction * scenes.gaussian(scene.random, count, 1, ports, size)


def growth():
    def band(subcarriers, fault=None):
        return workloads.links(16, 0, subcarriers=subcarriers, spacing=30e3, fault=fault).run

    steps = {
        "327 to 3270 subcarriers": (band, 327, 3270),
        "32 to 320 antennas": (panels, (8, 4), (20, 16)),
        "64 to 256 antennas": (panels, (8, 8), (16, 16)),
    }
    header("times the cost, at 0 dB", "clean", "two interferers", "gain errors")
    for name, (build, *sizes) in steps.items():
        faults = (None, interferers, scenes.gain_errors)
        pairs = [seconds(*(build(size, fault) for size in sizes)) for fault in faults]
        row(name, *(f"{large / small:.1f}" for small, large in pairs))
    for few in (1, 2, 4):
        small, large = seconds(sequences(few), sequences(10 * few))
        row(f"{few} to {10 * few} snapshots", f"{large / small:.1f}", "", "")


def sounding():
    """Eight users with two ports at 0 to 20 dB, whose paths span up to 1.4 microseconds."""
    header("8 users of 64 x 2 x 576", "ms a user: `estimate`, no sharing", "`receive`", "ratio")
    random, k = np.random.default_rng(0), np.arange(576)
    h = scenes.uma(random, 8, (8, 8), 2, k, longest=1.4e-6 * 30e3)
    h = h * 10 ** np.linspace(0, 1, 8)[:, None, None, None]
    for comb, step in ((4, 3), (2, 1)):
        places = [{"comb_offset": u % comb, "cyclic_shift": u // comb * step} for u in range(8)]
        sent = [
            mt.srs.Resource(ports=2, comb=comb, **x).pilots(576)[:, 13:].numpy() for x in places
        ]
        y = np.einsum("umnk,untk->mtk", h, sent) + scenes.gaussian(random, 64, 1, 576)
        apart, masks = h + scenes.gaussian(random, *h.shape), np.stack(sent)[:, 0, 0] != 0
        alone, shared = seconds(
            partial(mt.estimate, apart.astype(np.complex64), (8, 8), pilots=masks),
            partial(mt.receive, y.astype(np.complex64), sent, (8, 8)),
        )
        cells = (1e3 * alone / 8, 1e3 * shared / 8, shared / alone)
        row(f"a comb of {comb}", *(f"{cell:.1f}" for cell in cells))


def panel_memory_of(side):
    random = np.random.default_rng(0)
    h = scenes.waves(random, 1, (side, side), 1, np.arange(128))
    y = scenes.Scene(random, h, (side, side), 0).y
    mt.estimate(y[:, :4], (4, 1))
    with peak_memory("cpu") as peak:
        mt.estimate(y, (side, side))
    row(f"{side} x {side}", f"{y.nbytes / 1e6:.0f}", f"{peak[0]:.0f}")


def memory_of(count):
    random = np.random.default_rng(0)
    h = scenes.uma(random, 64, (4, 1), 1, np.arange(48)).astype(np.complex64)
    y = torch.randn(count, 4, 1, 48, dtype=torch.complex64).mul_(0.1**0.5)
    y += torch.from_numpy(h)[torch.arange(count) % 64]
    mt.estimate(y[0], (4, 1))
    with peak_memory("cpu") as peak:
        channel = mt.estimate(y, (4, 1)).channel
    row(str(count), f"{peak[0] - channel.nbytes / 1e6:.0f}")


def memory():
    """Each size runs in a new process, whose allocator holds nothing yet."""
    header("samples of 4 x 1 x 48", "MB beyond input and result")
    sys.stdout.flush()
    for count in (100, 2000, 20000):
        subprocess.check_call([sys.executable, __file__, "--memory-of", str(count)])
    header("a panel on 128 subcarriers", "MB of input", "MB beyond it")
    sys.stdout.flush()
    for side in (32, 64, 90):
        subprocess.check_call([sys.executable, __file__, "--panel-memory-of", str(side)])


def packet(path):
    with np.load(path) as file:
        h, pilots = file["H"], file["pilots"]
    (span,) = seconds(partial(mt.estimate, h[0], (h.shape[1],), pilots=pilots))
    print(f"\nThe first packet of {path} takes {span:.2f} s")


def main():
    tables = {table.__name__: table for table in (ffts, sionna, sounding, growth, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="*", choices=tables, default=list(tables))
    parser.add_argument("--packet", help="an .npz file of H[packet, rx, tx, subcarrier] and pilots")
    parser.add_argument("--memory-of", type=int, help=argparse.SUPPRESS)
    parser.add_argument("--panel-memory-of", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.panel_memory_of:
        return panel_memory_of(args.panel_memory_of)
    if args.memory_of:
        return memory_of(args.memory_of)
    print(*machine().values(), sep="\n")
    for name in args.tables:
        tables[name]()
    return args.packet and packet(args.packet)


if __name__ == "__main__":
    main()
