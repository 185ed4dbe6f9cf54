"""What `mtcpd-denoise` does with its flags."""

from __future__ import annotations

import argparse
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from mtcpd_torch import kernels
from mtcpd_torch.arrays import AntennaArray
from mtcpd_torch.calibration import learn
from mtcpd_torch.cli.preparing import check_outputs, options_of, request_of
from mtcpd_torch.estimator import run
from mtcpd_torch.files import diagnostics
from mtcpd_torch.files.atomic import atomic
from mtcpd_torch.files.channels import Channels
from mtcpd_torch.files.writing import channel_writer
from mtcpd_torch.numerics.device import choose_device
from mtcpd_torch.options import Options

_GPU_CHUNKS = 32
"""A GPU takes so many times more samples at once than a CPU."""

_MOST_TERMS = 1024
"""The cost of `auto` and `steering` grows as the cube of the rank."""


def _check_flags(
    args: argparse.Namespace, options: Options, plot: Path | None, paths: Path | None
) -> None:
    for flag in ("paths", "pilots", "time_axis") if options.slicewise else ():
        if getattr(args, flag):
            raise ValueError(
                f"--method {args.method} finds no paths and takes each sample whole; "
                f"use auto or steering with --{flag.replace('_', '-')}"
            )
    if options.slicewise and args.calibrate:
        raise ValueError(f"--method {args.method} needs an ideal panel; use auto with --calibrate")
    if (args.slot, args.frame, args.slots_per_frame) != (None, None, None):
        raise ValueError("--slot and the like are for SRS resources; add --sounding, or drop them")
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot {plot} must end in .png, .pdf or .svg")
    if paths and paths.suffix.lower() != ".csv":
        raise ValueError(f"--paths {paths} must end in .csv")
    if args.subcarriers is not None and args.subcarriers < 1:
        raise ValueError(f"--subcarriers must be at least 1, not {args.subcarriers}")


def _check_rank(options: Options, channels: Channels) -> None:
    antennas, _, subcarriers = channels.layout.sample_shape
    most = antennas * subcarriers if options.slicewise else min(antennas * subcarriers, _MOST_TERMS)
    if isinstance(options.rank, int) and options.rank > most:
        raise ValueError(
            f"--rank {options.rank} is too high for this data; give at most {most}, or drop it"
        )


def _missing(channels: Channels) -> str | None:
    """A line on the subcarriers that samples miss. This pass also finds NaN before any work."""
    counts = torch.cat(
        [~torch.from_numpy(samples.any((1, 2))) for _, samples in channels.chunks()]
    ).sum(1)
    subcarriers = channels.layout.sample_shape[2]
    counts = counts[counts < subcarriers]
    if len(counts) == 0:
        raise ValueError(
            f"{channels.paths[0]}: {channels.variable} is all zeros or NaN; check the export"
        )
    if not counts.any():
        return None
    some = f"{counts.min()} to {counts.max()}" if counts.min() < counts.max() else f"{counts[0]}"
    return (
        f"{some} of {subcarriers} subcarriers are zero everywhere in a sample, NaN or outside "
        "--pilots: they count as missing pilots, and are filled in"
    )


class _Indexed:
    """The samples of files, as `calibration.learn` reads an array."""

    def __init__(self, channels: Channels, device: torch.device) -> None:
        self._channels, self._device = channels, device
        self.shape = (len(channels), *channels.layout.sample_shape)

    def __getitem__(self, index: tuple[Any]) -> torch.Tensor:
        samples = np.concatenate([self._channels.read(i, i + 1) for i in index[0].tolist()])
        return torch.from_numpy(samples).to(self._device)


def denoise_files(args: argparse.Namespace) -> None:
    options, inputs = options_of(args)
    array = options.array
    device = choose_device(args.device)
    plot = args.output.with_suffix(".png") if args.plot is True else args.plot
    paths = args.output.with_suffix(".csv") if args.paths is True else args.paths
    gains = args.calibrate
    gains = args.output.with_name(f"{args.output.stem}-array.npz") if gains is True else gains
    _check_flags(args, options, plot, paths)
    request = request_of(args, options)
    channels = Channels(args.inputs, request)
    if args.bandwidth and isinstance(array, AntennaArray) and array.panel is None:
        spacing = args.bandwidth / channels.layout.sample_shape[2]
        options = replace(options, array=replace(array, subcarrier_spacing=spacing))
    elif args.bandwidth and not (paths or plot or channels.from_paths):
        raise request.unused(
            "bandwidth", "there are no paths in the file, no --paths and no --plot"
        )
    _check_rank(options, channels)
    outputs = [path for path in (args.output, plot, paths, gains) if path]
    check_outputs(outputs, [*channels.paths, *inputs], args.force)

    with ExitStack() as stack:
        plot_file, paths_file, gains_file = (
            stack.enter_context(atomic(p)) if p else None for p in (plot, paths, gains)
        )
        write = stack.enter_context(channel_writer(args.output, channels))
        missing = _missing(channels)
        if options.slicewise and missing:
            raise ValueError("some subcarriers are zero or NaN; use --method auto or steering")
        if options.slicewise or args.backend != "auto":
            kernels.select(args.backend, device)
        print(channels.describe(inferred_variable=not args.variable, inferred_axes=not args.axes))
        if missing:
            print(missing)
        if gains_file:
            source = _Indexed(channels, device)
            everywhere = np.broadcast_to(True, (len(channels), source.shape[3]))
            learnt = learn(source, options, everywhere)
            learnt.save(gains_file)
            options = replace(options, array=learnt)

        tally = diagnostics.Tally()
        snapshots = channels.layout.size(args.time_axis or "")
        times = list(range(snapshots)) if args.time_axis else None
        bar = stack.enter_context(tqdm(total=len(channels), unit="sample", delay=0.5))
        for start, samples in channels.chunks(_GPU_CHUNKS if device.type == "cuda" else 1):
            y = torch.from_numpy(samples).to(device)
            result, causes = run(
                y.unflatten(0, (-1, snapshots)) if times else y,
                options,
                args.noise_var,
                times=times,
            )
            channel = result.channel.reshape(y.shape)
            write(start, channel.numpy(force=True))
            tally.add(result, causes)
            if paths_file and result.paths:
                spacing = args.bandwidth / y.shape[-1] if args.bandwidth else None
                diagnostics.append_paths(paths_file, result.paths, start // snapshots, spacing)
            if plot and plot_file and start == 0:
                figure = diagnostics.angle_delay_map(y[0], channel[0], options, args.bandwidth)
                figure.savefig(plot_file, format=plot.suffix[1:].lower(), dpi=130)
            bar.update(len(samples))
    print(f"{tally}\nWrote {', '.join(map(str, outputs))}")
