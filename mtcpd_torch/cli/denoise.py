"""`mtcpd-denoise`: denoise channel files."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from mtcpd_torch import __version__
from mtcpd_torch.calling.names import BACKENDS, METHODS, PRESETS
from mtcpd_torch.cli.errors import plain_errors


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see --help")


def _array(text: str) -> tuple[int, ...] | Path:
    if re.fullmatch(r"\s*[1-9][0-9]*\s*([x\u00d7,]\s*[1-9][0-9]*\s*)?", text.lower()):
        return tuple(map(int, re.findall("[0-9]+", text)))
    if not Path(text).expanduser().is_file():
        raise argparse.ArgumentTypeError(
            f"write a panel as 8x8 or a line as 64, or name a file that exists, not {text!r}"
        )
    return Path(text).expanduser()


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
        "--array",
        type=_array,
        required=True,
        help="a panel 8x8, second size fastest; a line 64; or a file with positions in metres, "
        "as text or as saved by --calibrate",
    )
    add("--carrier-frequency", type=_positive, metavar="HZ", help="for positions as text")
    add(
        "--axes",
        help="a name per axis, in the order your own tool shows: bs (twice for rows and columns), "
        "ue, sc, ri (real/imaginary), "
        f"and any other for a batch axis; or a preset: {', '.join(PRESETS)}",
    )
    add("--variable", metavar="NAME", help="such as H, s.H, c{2}, or two parts: H_r,H_i")
    add("--polarization", choices=("blocks", "interleaved"), help="of a dual-polarised array")
    add("--fft-order", action="store_true", help="the subcarriers start at DC")
    add(
        "--bandwidth",
        type=_positive,
        metavar="HZ",
        help="for path form, for delays in seconds, and for the beam squint of an array file",
    )
    add("--domain", choices=("frequency", "delay"), help="delay if sc holds the taps of a response")
    add("--pilots", metavar="RANGES", help="the observed subcarriers, such as 6:32,33:59 or 0::4")
    add(
        "--time-axis",
        metavar="NAME",
        type=str.lower,
        help="the axis in --axes of successive snapshots",
    )
    add("--subcarriers", type=int, metavar="K", help="for a file in path form (coeff, delay)")

    add = parser.add_argument_group("several users on a received grid").add_argument
    add(
        "--sounding",
        type=Path,
        metavar="FILE",
        help="the users' pilots, or a YAML list of SRS resources. IN then has an axis named "
        "symbol in place of ue, and a .csv beside OUT gets each user's SNR, timing and detection",
    )
    add("--slot", type=int, help="that of the grid, for SRS resources; 0 by default")
    add("--frame", type=int, help="0 by default")
    add("--slots-per-frame", type=int, metavar="N", help="20 by default, as at 30 kHz")

    add = parser.add_argument_group("the estimator").add_argument
    add("--method", choices=METHODS, default="auto")
    add("--rank", type=_rank, help="a number of terms, or noise, pcm or pcm-stop")
    add("--noise-var", type=_positive, metavar="VAR", help="per entry; estimated by default")
    add(
        "--calibrate",
        type=Path,
        nargs="?",
        const=True,
        metavar="NPZ",
        help="learn the antennas' gains from IN, use them, and save them for --array",
    )
    add("--backend", choices=BACKENDS, default="auto")
    add("--device", choices=("auto", "cpu", "cuda"), default="auto")

    add = parser.add_argument_group("the output").add_argument
    add("--plot", type=Path, nargs="?", const=True, metavar="PNG", help="the angle-delay map")
    add("--paths", type=Path, nargs="?", const=True, metavar="CSV", help="the paths found")
    add("--force", action="store_true", help="replace existing files")
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    saving = "convert the input to .npy or HDF5, which are read in parts, or split the band"
    with plain_errors("mtcpd-denoise", "nothing was written", saving):
        args = _parser().parse_args(argv)
        from mtcpd_torch.cli import denoising, receiving  # with torch, which takes seconds

        (receiving.receive_files if args.sounding else denoising.denoise_files)(args)
