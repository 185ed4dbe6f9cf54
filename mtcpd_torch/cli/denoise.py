"""`mtcpd-denoise`: denoise channel files."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NoReturn

import numpy as np
import torch
from tqdm import tqdm

from mtcpd_torch import __version__, kernels
from mtcpd_torch.cli.errors import plain_errors
from mtcpd_torch.estimator import run
from mtcpd_torch.files import diagnostics
from mtcpd_torch.files.atomic import atomic
from mtcpd_torch.files.axes import PRESETS
from mtcpd_torch.files.channels import Channels, Request
from mtcpd_torch.files.writing import channel_writer
from mtcpd_torch.numerics.device import choose_device
from mtcpd_torch.options import METHODS, Options

_GPU_CHUNKS = 32


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see --help")


def _array(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\s*[1-9][0-9]*\s*([x\u00d7,]\s*[1-9][0-9]*\s*)?", text.lower()):
        raise argparse.ArgumentTypeError(f"write a panel as 8x8 or a line as 64, not {text!r}")
    return tuple(map(int, re.findall("[0-9]+", text)))


def _positive(text: str) -> float:
    if not re.fullmatch(r"[0-9.]+(e[-+]?[0-9]+)?", text.lower()) or not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"give a positive number, not {text!r}")
    return float(text)


def _rank(text: str) -> int | str:
    return int(text) if re.fullmatch("[0-9]+", text) else text


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mtcpd-denoise",
        description="Denoise MIMO-OFDM channel estimates in .npy, .npz, .mat, HDF5 or .pt files.",
        epilog='Example: mtcpd-denoise H.mat clean.mat --array 8x8 --axes "ue bs sc n"',
        allow_abbrev=False,
    )
    parser.add_argument("inputs", metavar="IN", type=Path, nargs="+", help="files or folders")
    parser.add_argument("output", metavar="OUT", type=Path, help="its suffix names the format")
    parser.add_argument("--version", action="version", version=__version__)

    add = parser.add_argument_group("the data").add_argument
    add(
        "--array", type=_array, required=True, help="a panel 8x8, second size fastest, or a line 64"
    )
    add(
        "--axes",
        help="a name per axis, in the order your own tool shows: bs, ue, sc, ri (real/imaginary), "
        f"and any other for a batch axis; or a preset: {', '.join(PRESETS)}",
    )
    add("--variable", metavar="NAME", help="such as H, s.H, c{2}, or two parts: H_r,H_i")
    add("--polarization", choices=("blocks", "interleaved"), help="of a dual-polarised array")
    add("--fft-order", action="store_true", help="the subcarriers start at DC")
    add(
        "--bandwidth", type=_positive, metavar="HZ", help="for path form, and for delays in seconds"
    )
    add("--subcarriers", type=int, metavar="K", help="for a file in path form (coeff, delay)")

    add = parser.add_argument_group("the estimator").add_argument
    add("--method", choices=METHODS, default="auto")
    add("--rank", type=_rank, help="a number of terms, or noise, pcm or pcm-stop")
    add("--noise-var", type=_positive, metavar="VAR", help="per entry; estimated by default")
    add("--backend", choices=kernels.BACKENDS, default="auto")
    add("--device", choices=("auto", "cpu", "cuda"), default="auto")

    add = parser.add_argument_group("the output").add_argument
    add("--plot", type=Path, nargs="?", const=True, metavar="PNG", help="the angle-delay map")
    add("--paths", type=Path, nargs="?", const=True, metavar="CSV", help="the paths found")
    add("--force", action="store_true", help="replace existing files")
    return parser


def _check_outputs(outputs: Sequence[Path], inputs: Sequence[Path], force: bool) -> None:
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("two outputs have the same name; give each its own")
    for path in outputs:
        if path.is_dir():
            raise ValueError(f"{path} is a folder; name a file, such as {path / 'denoised.npy'}")
        if path.exists() and any(map(path.samefile, inputs)):
            raise ValueError(f"{path} is also an input, and would be lost; choose another name")
        if path.exists() and not force:
            raise ValueError(f"{path} exists; add --force to replace it")


def _observed(channels: Channels) -> np.ndarray:
    """The subcarriers that are not zero everywhere. This pass also finds NaN before any work."""
    observed = np.zeros(channels.layout.sample_shape[2], bool)
    for _, samples in channels.chunks():
        observed |= samples.any((0, 1, 2))
    if not observed.any():
        raise ValueError(f"{channels.paths[0]}: {channels.variable} is all zeros; check the export")
    return observed


def _denoise(args: argparse.Namespace) -> None:
    options = Options(args.array, args.method, args.rank, args.backend, args.polarization)
    device = choose_device(args.device)
    plot = args.output.with_suffix(".png") if args.plot is True else args.plot
    paths = args.output.with_suffix(".csv") if args.paths is True else args.paths
    if paths and options.slicewise:
        raise ValueError(
            f"--method {args.method} finds no paths; use auto or steering with --paths"
        )
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot {plot} must end in .png, .pdf or .svg")
    if paths and paths.suffix.lower() != ".csv":
        raise ValueError(f"--paths {paths} must end in .csv")
    if args.subcarriers is not None and args.subcarriers < 1:
        raise ValueError(f"--subcarriers must be at least 1, not {args.subcarriers}")

    told = (args.variable, args.axes, args.fft_order, args.bandwidth, args.subcarriers)
    channels = Channels(args.inputs, Request(args.array, args.polarization, *told))
    _check_outputs([p for p in (args.output, plot, paths) if p], channels.paths, args.force)
    with ExitStack() as stack:
        plot_file, paths_file = (p and stack.enter_context(atomic(p)) for p in (plot, paths))
        write = stack.enter_context(channel_writer(args.output, channels))
        observed = _observed(channels)
        if options.slicewise and not observed.all():
            raise ValueError("some subcarriers are zero everywhere; use --method auto or steering")
        kernels.select(args.backend, device)
        print(channels.describe(inferred_variable=not args.variable, inferred_axes=not args.axes))
        if not observed.all():
            missing = f"{(~observed).sum()} of {len(observed)} subcarriers are zero everywhere"
            print(f"{missing}: they count as missing pilots, and are filled in")

        tally = diagnostics.Tally()
        bar = stack.enter_context(tqdm(total=len(channels), unit="sample", delay=0.5))
        for start, samples in channels.chunks(_GPU_CHUNKS if device.type == "cuda" else 1):
            y = torch.from_numpy(samples).to(device)
            result, _ = run(y, options, args.noise_var, observed)
            write(start, result.channel.numpy(force=True))
            tally.add(result)
            if paths_file and result.paths:
                spacing = args.bandwidth and args.bandwidth / len(observed)
                diagnostics.append_paths(paths_file, result.paths, start, spacing)
            if plot_file and start == 0:
                figure = diagnostics.angle_delay_map(y[0], result.channel[0], options)
                figure.savefig(plot_file, format=plot.suffix[1:].lower(), dpi=130)
            bar.update(len(samples))
    print(f"{tally}\nWrote {', '.join(str(p) for p in (args.output, plot, paths) if p)}")


def main(argv: Sequence[str] | None = None) -> None:
    with plain_errors("mtcpd-denoise", "nothing was written"):
        _denoise(_parser().parse_args(argv))
