"""What `mtcpd-denoise --sounding` does: from received grids to each user's channel."""

from __future__ import annotations

import argparse
import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from mtcpd_torch.arrays import AntennaArray
from mtcpd_torch.cli.preparing import check_outputs, options_of, request_of
from mtcpd_torch.files import pilots
from mtcpd_torch.files.atomic import atomic
from mtcpd_torch.files.channels import Channels
from mtcpd_torch.files.variables import Array
from mtcpd_torch.files.writing import users_writer
from mtcpd_torch.numerics.device import choose_device
from mtcpd_torch.receiver import receive
from mtcpd_torch.result import Estimate

_COLUMNS = "sample user detected reliable snr_db timing_offset timing_offset_s noise_var error_var"
_UNUSED = ("pilots", "time_axis", "subcarriers", "rank", "calibrate", "plot", "paths")


def _sent(args: argparse.Namespace, symbols: int, subcarriers: int) -> list[Array]:
    names = ("slot", "frame", "slots_per_frame")
    when = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    if args.sounding.suffix.lower() in pilots.YAML:
        return pilots.from_resources(args.sounding, symbols, subcarriers, **when)
    if when:
        raise ValueError(f"{args.sounding} holds the pilots themselves; drop --slot and the like")
    users = pilots.from_arrays(args.sounding, symbols, subcarriers)
    return [np.fft.fftshift(x, -1) for x in users] if args.fft_order else users


def _rows(users: Sequence[Estimate], start: int, spacing: float | None) -> Iterator[list[Any]]:
    for sample in range(len(users[0].channel)):
        for user, e in enumerate(users):
            assert e.snr is not None
            figures = (e.detected, e.reliable, 10 * e.snr.log10(), e.timing_offset)
            detected, reliable, snr_db, timing, *variances = (
                x[sample].item() for x in (*figures, e.noise_var, e.error_var) if x is not None
            )
            timings = (timing, timing / spacing if spacing else None) if detected else (None, None)
            numbers = ("" if x is None else f"{x:.6g}" for x in (snr_db, *timings, *variances))
            yield [start + sample, user, int(detected), int(reliable), *numbers]


def receive_files(args: argparse.Namespace) -> None:
    options, inputs = options_of(args)
    request = request_of(args, options)
    for name in (name for name in _UNUSED if getattr(args, name)):
        raise request.unused(name, "--sounding takes a received grid")
    if args.domain == "delay":
        raise request.unused("domain", "a received grid has subcarriers")
    # The symbols of a grid take the place that the ports have in a channel.
    axes = args.axes and re.sub(r"\b(symbols?|time|t)\b", "ue", args.axes.lower())
    grid = Channels(args.inputs, replace(request, axes=axes), probed=False)
    antennas, symbols, subcarriers = grid.layout.sample_shape
    sent = _sent(args, symbols, subcarriers)
    spacing = args.bandwidth and args.bandwidth / subcarriers
    array, device = options.array, choose_device(args.device)
    if spacing and isinstance(array, AntennaArray) and array.panel is None:
        array = replace(array, subcarrier_spacing=spacing)
    table_path = args.output.with_suffix(".csv")
    check_outputs([args.output, table_path], [*grid.paths, *inputs, args.sounding], args.force)
    names = " ".join("symbol" if name == "ue" else name for name in grid.layout.names)
    print(
        f"Reading {grid.variable} with axes {names!r}: {len(grid)} grid(s) of {antennas} antennas, "
        f"{symbols} symbol(s) and {subcarriers} subcarriers, with {len(sent)} user(s)"
    )

    settings = {name: getattr(args, name) for name in ("noise_var", "method", "polarization")}
    with ExitStack() as stack:
        file = stack.enter_context(atomic(table_path)).open("w", newline="")
        write = stack.enter_context(users_writer(args.output, grid, list(map(len, sent))))
        table, detected = csv.writer(stack.enter_context(file)), 0
        table.writerow(_COLUMNS.split())
        bar = stack.enter_context(tqdm(total=len(grid), unit="grid", delay=0.5))
        for start, samples in grid.chunks():
            y = torch.from_numpy(samples).to(device)
            users = receive(y, sent, array, backend=args.backend, **settings)
            write(start, [user.channel.numpy(force=True) for user in users])
            rows = list(_rows(users, start, spacing))
            table.writerows(rows)
            detected += sum(row[2] for row in rows)
            bar.update(len(samples))
    print(f"Detected {detected} of {len(grid) * len(sent)} user(s)")
    print(f"Wrote {args.output}, {table_path}")
