"""A whole evaluation: share the shards out, fill the store, then report."""

from __future__ import annotations

import copy
import math
import platform
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
from omegaconf import OmegaConf

from mtcpd_torch import __version__, kernels
from mtcpd_torch.arrays import AntennaArray
from mtcpd_torch.evaluation import batches, conditions, custom
from mtcpd_torch.evaluation.bench import Bench
from mtcpd_torch.evaluation.config import AVERAGED, Config
from mtcpd_torch.evaluation.drops import Cell
from mtcpd_torch.evaluation.report import Row, Sweep, report
from mtcpd_torch.evaluation.setup import open_source, options_for
from mtcpd_torch.evaluation.sources import Source
from mtcpd_torch.evaluation.store import Store, fingerprint
from mtcpd_torch.evaluation.team import Team
from mtcpd_torch.files.atomic import atomic
from mtcpd_torch.files.positions import size_of
from mtcpd_torch.numerics.device import choose_device

Progress = Callable[[float, bool], None]
"""Receives the share of the work that is done, and whether the last step had to be computed."""

_FIRST_PASS = 30
"""Its cost, relative to the second, which scores the `avg` rules where the first guessed wrong."""


def _plan(config: Config, source: Source) -> Sweep:
    """What to compute, once the configuration is known to suit the data."""
    length = None if config.multi_user else source.length  # drops are drawn from the links
    count = config.dataset.realizations or length or config.drawn_realizations
    if count > (length or count):
        raise ValueError(f"dataset.realizations is {count}, but there are only {length}")
    options_for(config, "auto").check_antennas(source.shape[0])
    subcarriers = Cell(config, source).subcarriers if config.multi_user else source.shape[2]
    options_for(config, "mtcpd").modes(subcarriers)
    if "genie" in config.estimators and not source.has_paths:
        raise ValueError("estimator 'genie' needs path data; drop it, or use dataset=paths")
    if "lmmse" in config.estimators and source.length == 1:
        raise ValueError("estimator 'lmmse' learns from other links, and there is one; drop it")
    fault = config.impairment
    if fault.interferers >= (source.length or math.inf):
        raise ValueError(
            f"impairment.interferers needs more links than the {source.length} there are"
        )
    if max(fault.dead_antennas, fault.noisy_antennas - 1) >= source.shape[0]:
        raise ValueError(
            f"the impairment has too many faulty antennas for an array of {source.shape[0]}"
        )
    names = list(config.stored_names())
    return Sweep(count, config.shard_size, config.snr_db, names, config.label or "")


def true_links(config: Config) -> torch.Tensor:
    """All links of a run, on the host."""
    if config.multi_user:
        raise ValueError(
            "soundings draw drops from the links; ask for those without the experiment"
        )
    source = open_source(config)
    bench = Bench(config, source, Store(Path()), torch.device("cpu"))
    speeds = config.mobility.speeds_kmh
    benches = [bench.at_speed(speed) for speed in speeds] or [bench]
    shards = _plan(config, source).shards
    return torch.cat([own.links(shard).channel for own in benches for shard in shards])


def _write_config(config: Config, folder: Path, device: torch.device) -> None:
    versions = {"mtcpd-torch": __version__, "python": platform.python_version()}
    for package in ("torch", "numpy", "numba", "triton", "sionna", "sionna-no-rt"):
        versions |= {found.name: found.version for found in metadata.distributions(name=package)}
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    resolved = asdict(config) | {"versions": versions, "hardware": hardware}
    with atomic(folder / "config.yaml") as partial:
        partial.write_text(OmegaConf.to_yaml(resolved), encoding="utf-8")


def _complete(
    bench: Bench, shards: list[range], estimators: dict[float, list[str]]
) -> Iterator[tuple[range, bool]]:
    experiment = conditions if bench.config.moving or bench.config.multi_user else batches
    return experiment.complete(bench, shards, estimators)


def _try_out(bench: Bench, sweep: Sweep, names: list[str]) -> None:
    """Run these estimators on two links, and keep nothing."""
    with tempfile.TemporaryDirectory() as scratch:
        trial = copy.copy(bench)
        trial.store = Store(Path(scratch))
        list(_complete(trial, [range(min(2, sweep.realizations))], {sweep.snr_db[0]: names}))


def _claim(bench: Bench, sweep: Sweep) -> list[str]:
    """Make the folder this sweep's, and return notes for the user.

    A new or changed custom estimator is first tried on two links, so that one that cannot work
    leaves the folder as it was.
    """
    config, source, store = bench.config, bench.source, bench.store
    positions = [Path(config.array.path or "").expanduser()] * (config.array.shape == "file")
    identity = config.identity() | {"input_sha256": fingerprint([*source.files, *positions])}
    store.check(identity)
    owners = {name: bench.customs.get(name.partition("@")[0]) for name in sweep.estimators}
    prints = {name: owner.fingerprint for name, owner in owners.items() if owner}
    new = {name.partition("@")[0]: name for name in prints if not store.holds(name, prints[name])}
    if new:
        _try_out(bench, sweep, list(new.values()))
    notes = store.claim(identity, asdict(sweep), prints)
    _write_config(config, store.folder, bench.device)
    if positions and isinstance(array := bench.options("auto").array, AntennaArray):
        notes.append(f"{positions[0]}: {size_of(array)}")
    if source.blocked:
        notes.append(f"skipping {source.blocked} blocked link(s), which are all zeros")
    return notes


def evaluate(
    config: Config,
    folder: Path,
    team: Team,
    progress: Progress,
    say: Callable[[str], None],
    live: Mapping[str, Any],
) -> list[Row]:
    """Run or resume an evaluation in `folder`, and return its summary. The leader has its `say`.

    `live` has the custom estimators that were passed as objects.
    """
    store = Store(folder)
    with ExitStack() as stack:

        def report_stored() -> list[Row]:
            sweep = Sweep(**store.manifest()["sweep"])
            stack.enter_context(store.lock())
            return report(store, sweep)

        if config.report_only:
            return team.decide(report_stored)

        options_for(config, "mtcpd")
        device = choose_device(config.device)
        kernels.select(config.backend, device)
        source = open_source(config)
        sweep = _plan(config, source)
        bench = Bench(config, source, store, device)
        bench.options("auto").check_antennas(source.shape[0])
        setting = custom.Setting(config, bench.options("auto"), folder, device)
        bench.customs = stack.enter_context(custom.prepare(live, setting))

        def claim() -> None:
            stack.enter_context(store.lock())
            for note in _claim(bench, sweep):
                say(note)

        team.restart_count()
        team.decide(claim)
        total = sweep.realizations * len(sweep.snr_db) * (_FIRST_PASS + 1)

        def work(estimators: dict[float, list[str]], weight: int) -> None:
            own = sweep.shards[team.rank :: team.size]
            for indices, computed in _complete(bench, own, estimators):
                progress(team.count(weight * len(indices)) / total, computed)

        progress(0.0, False)
        work(dict.fromkeys(sweep.snr_db, sweep.estimators), _FIRST_PASS)
        averaged = [name for name in sweep.estimators if name in AVERAGED]
        chosen = team.decide(
            lambda: {
                s: [sweep.stored_as(store, s, name) for name in averaged] for s in sweep.snr_db
            }
        )
        work(chosen, 1)
        team.decide(lambda: progress(1.0, False))
        return team.decide(lambda: report(store, sweep))
