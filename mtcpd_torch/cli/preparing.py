"""What both modes of `mtcpd-denoise` make of their flags before any work."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from mtcpd_torch.arrays import AntennaArray
from mtcpd_torch.files.atomic import remove_leftovers
from mtcpd_torch.files.positions import read_array, size_of
from mtcpd_torch.files.request import Request
from mtcpd_torch.options import Options


def options_of(args: argparse.Namespace) -> tuple[Options, list[Path]]:
    """The estimator's options, and the files that were read for them."""
    array = args.array
    inputs = [array] if isinstance(array, Path) else []
    if inputs:
        array = read_array(array, args.carrier_frequency, "--carrier-frequency")
        print(f"{args.array}: {size_of(array)}")
    elif args.carrier_frequency:
        raise ValueError("--carrier-frequency has no effect, as --array is no file; drop it")
    return Options(array, args.method, args.rank, args.backend, args.polarization), inputs


def request_of(args: argparse.Namespace, options: Options) -> Request:
    fields = {k: v for k, v in vars(args).items() if k in Request.__dataclass_fields__}
    if isinstance(options.array, AntennaArray):
        panel = options.array.panel
        whole = panel is None or (options.polarizations > 1 and not args.polarization)
        fields |= (
            {"array": (options.antennas,), "polarization": None} if whole else {"array": panel}
        )
    return Request(**fields)


def check_outputs(outputs: Sequence[Path], inputs: Sequence[Path], force: bool) -> None:
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("two outputs have the same name; give each its own")
    for path in outputs:
        if path.is_dir():
            raise ValueError(f"{path} is a folder; name a file, such as {path / 'denoised.npy'}")
        if path.exists() and any(map(path.samefile, inputs)):
            raise ValueError(f"{path} is also an input, and would be lost; choose another name")
        if path.exists() and not force:
            raise ValueError(f"{path} exists; add --force to replace it")
        remove_leftovers(path)
