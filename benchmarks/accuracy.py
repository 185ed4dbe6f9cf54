"""NMSE of `auto` beside the other estimators, and what each of its ingredients buys.

It prints Markdown tables. `--measured` adds files `[64 antennas, subcarriers]` of a measured
array: an 8 x 8 panel if the name starts with "ura", and a line otherwise.
"""

import argparse
from dataclasses import fields
from pathlib import Path

import numpy as np
import torch
from einops import repeat

from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.estimator import run
from mtcpd_torch.evaluation import baselines
from mtcpd_torch.evaluation.sources import add_noise, plane_waves, tr38901
from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.options import Options

SHAPE, SEED = (64, 2, 512), 1


def unit(h):
    return h.cfloat() / energy(h.cfloat(), 3).sqrt()[:, None, None, None]


class Scene:
    def __init__(self, name, channel, snr_db, array=(8, 8), paths=None, training=None):
        self.name, self.h, self.array = f"{name}, {snr_db} dB", unit(channel), array
        self.paths, self.training = paths, training
        self.y, self.noise_var = add_noise(self.h, SEED, 0, snr_db)

    def estimate(self, name):
        if name == "dft":
            return baselines.dft(self.y, self.noise_var, Options(self.array))
        if name in ("lmmse", "genie"):
            genie = self.paths and baselines.Lmmse.genie(self.h, self.paths)
            wiener = genie if name == "genie" else self.training
            return wiener and wiener.filter(self.y, self.noise_var)
        if name.startswith("no "):
            return run(self.y, Options(self.array), recipe=Recipe(**{name[3:]: False}))[0].channel
        method, _, rule = name.partition("-")
        return run(self.y, Options(self.array, method, rule or None))[0].channel

    def nmse(self, name):
        estimate = self.estimate(name)
        if estimate is None:
            return "-"
        return f"{10 * energy(estimate - self.h, 3).mean().log10():.1f}"


def table(scenes, names):
    print("\n| NMSE dB |", " | ".join(names), "|\n|" + " --- |" * (len(names) + 1))
    for scene in scenes:
        print("|", " | ".join([scene.name, *map(scene.nmse, names)]), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", type=int, default=48)
    parser.add_argument("--measured", type=Path, nargs="*", default=[], metavar="NPY")
    args = parser.parse_args()

    scenes, links = [], {}
    for name, scenario, los in (("UMa NLOS", "uma", False), ("UMi LOS", "umi", True)):
        source = tr38901(SEED, 100e6, SHAPE, scenario=scenario, los=los)
        starts = range(args.links, args.links + 608, 32)
        training = baselines.Lmmse.learn(unit(source.read(i, i + 32).channel) for i in starts)
        links[name], paths = source.read(0, args.links)
        scenes += [Scene(name, links[name], s, (8, 8), paths, training) for s in (-20, -10, 0)]
    uma = links["UMa NLOS"]
    phases = torch.rand(len(uma), 64, 1, 1, generator=torch.Generator().manual_seed(SEED))
    scenes.append(Scene("UMa, random antenna phases", uma * torch.exp(2j * torch.pi * phases), 0))
    for kind, array in (("ura", (8, 8)), ("ula", (64,))):
        files = [f for f in args.measured if f.name.startswith("ura") == (kind == "ura")]
        if files:
            h = repeat([torch.tensor(np.load(f)) for f in files], "f m k -> (f 16) m 1 k")
            scenes += [Scene(f"measured {kind.upper()}", h, s, array) for s in (0, 10)]
    others = ["steering", "mtcpd-pcm", "mtcpd-noise", "cpd-noise", "dft", "lmmse", "genie"]
    table(scenes, ["auto", *others])

    extremes = [Scene("UMa NLOS", uma[:8], 30)]
    for paths, count in ((10, args.links), (400, 8)):
        waves = plane_waves(SEED, (8, 8), SHAPE, paths).read(0, count).channel
        extremes.append(Scene(f"{paths} plane waves", waves, 10))
    ablations = [f"no {field.name}" for field in fields(Recipe) if field.default is True]
    table([scenes[0], scenes[2], scenes[6], *extremes], ["auto", *ablations])


if __name__ == "__main__":
    main()
