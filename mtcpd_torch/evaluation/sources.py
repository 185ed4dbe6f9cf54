"""Data sets. A link depends only on its index, and for drawn ones on the seed."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from einops import einsum, rearrange
from torch import Tensor

from mtcpd_torch.evaluation.tr38901 import draw_links
from mtcpd_torch.files.axes import ranges
from mtcpd_torch.files.channels import Channels
from mtcpd_torch.files.multipath import Multipath, PathFile
from mtcpd_torch.files.reading import list_variables
from mtcpd_torch.files.request import Request, listing

SAMPLE = Path(__file__).with_name("sample.npz")

_BLOCK = 16
"""Sionna draws this many links under one seed."""

_CHANNEL, _NOISE = 0, 1


class Links(NamedTuple):
    channel: Tensor  # [B, M, N, K], or [B, T, M, N, K] for moving links
    paths: Multipath | None = None


@dataclass(frozen=True)
class Source:
    """`read(start, stop)` gives links. `length` is None if there are as many as one likes."""

    read: Callable[[int, int], Links]
    shape: tuple[int, int, int]
    length: int | None = None
    files: Sequence[Path] = ()
    has_paths: bool = True
    blocked: int = 0
    """The links that were left out because they are all zeros."""
    snapshots: int = 1


def seed_of(*keys: int) -> int:
    return int(np.random.SeedSequence(keys).generate_state(1)[0])


def bits(number: float) -> int:
    """A number as a key for `seed_of`."""
    return int(np.float64(number + 0.0).view(np.uint64))


def _of_paths(read: Callable[[int, int], Multipath], shape: tuple[int, int, int]) -> Source:
    def links(start: int, stop: int) -> Links:
        paths = read(start, stop)
        return Links(paths.response(shape[2]), paths)

    return Source(links, shape)


def path_file(path: Path, bandwidth: float, subcarriers: int) -> Source:
    """The links of a file in path form."""
    variables = list_variables([path])[0]
    files = PathFile.all_in(variables)
    if not files or len({(file.coeff.shape[:2], file.common_delays) for file in files}) > 1:
        raise ValueError(
            f"{path} needs a complex 'coeff' [ue, bs, path, link] with a 'delay' [path, link] or "
            f"of its shape, all for one array; it holds {listing(variables)}"
        )
    shape = (files[0].coeff.shape[1], files[0].coeff.shape[0], subcarriers)
    sizes = [math.prod(file.batch_shape) for file in files]
    has_paths = len(files) == 1 and files[0].common_delays

    def read(start: int, stop: int) -> Links:
        parts = [
            file.read(box, bandwidth / subcarriers)
            for file, size, end in zip(files, sizes, accumulate(sizes), strict=True)
            for box in ranges(
                file.batch_shape, max(start - end + size, 0), min(stop - end + size, size)
            )
        ]
        paths = Multipath(*map(torch.cat, zip(*parts, strict=True))) if has_paths else None
        return Links(torch.cat([part.response(subcarriers) for part in parts]), paths)

    return Source(read, shape, sum(sizes), [path], has_paths)


def channel_files(path: Path, request: Request) -> Source:
    """The frequency responses in a file, or in a folder of files."""
    channels = Channels([path], request)
    if request.bandwidth is not None and not channels.from_paths:
        raise request.unused("bandwidth", f"{path} holds no paths (coeff, delay)")

    count = channels.layout.size(request.time_axis or "")
    shape = channels.layout.sample_shape

    def read(start: int, stop: int) -> Links:
        samples = torch.from_numpy(channels.read(start * count, stop * count))
        return Links(samples.view(-1, count, *shape) if request.time_axis else samples)

    return Source(read, shape, len(channels) // count, channels.paths, False, snapshots=count)


def unblocked(source: Source) -> Source:
    """A finite source without its all-zero links, such as a ray tracer's blocked users.

    A sequence is left out if any of its snapshots is all zeros.
    """
    assert source.length is not None
    spans = (
        (start, min(start + _BLOCK, source.length)) for start in range(0, source.length, _BLOCK)
    )
    snapshots = (source.read(*span).channel.flatten(-3).ne(0).any(-1) for span in spans)
    live = torch.cat([nonzero.view(len(nonzero), -1).all(1) for nonzero in snapshots])
    kept = live.nonzero()[:, 0]
    if len(kept) == 0:
        raise ValueError(f"{source.files[0]} holds only zeros; check the export")

    def read(start: int, stop: int) -> Links:
        runs = kept[start:stop].tensor_split(
            ((kept[start:stop].diff() > 1).nonzero()[:, 0] + 1).tolist()
        )
        parts = [source.read(int(run[0]), int(run[-1]) + 1) for run in runs]
        paths = [part.paths for part in parts if part.paths is not None]
        joined = Multipath(*map(torch.cat, zip(*paths, strict=True))) if paths else None
        return Links(torch.cat([part.channel for part in parts]), joined)

    return replace(source, read=read, length=len(kept), blocked=source.length - len(kept))


def tr38901(seed: int, bandwidth: float, shape: tuple[int, int, int], **scenario: Any) -> Source:
    """Links of 3GPP TR 38.901. `scenario` holds the arguments of `draw_links`."""

    def read(start: int, stop: int) -> Multipath:
        blocks = range(start // _BLOCK, math.ceil(stop / _BLOCK))
        seeds = (seed_of(seed, _CHANNEL, block) for block in blocks)
        drawn = [draw_links(_BLOCK, s, ue_antennas=shape[1], **scenario) for s in seeds]
        rows = slice(start % _BLOCK, start % _BLOCK + stop - start)
        coeff, delay = (torch.cat(parts)[rows] for parts in zip(*drawn, strict=True))
        return Multipath(coeff, delay * bandwidth / shape[2])

    return _of_paths(read, shape)


def moving(
    seed: int, bandwidth: float, shape: tuple[int, int, int], steps: int, **scenario: Any
) -> Source:
    """As `tr38901`, for links that are seen at `steps` times."""
    stacked = tr38901(seed, bandwidth, shape, steps=steps, **scenario)

    def read(start: int, stop: int) -> Links:
        return Links(stacked.read(start, stop).channel.unflatten(1, (steps, -1)))

    return Source(read, shape, has_paths=False, snapshots=steps)


def plane_waves(seed: int, panel: Sequence[int], shape: tuple[int, int, int], paths: int) -> Source:
    """The paper's model: paths with Gaussian gains, and uniform directions and delays."""

    def link(index: int) -> tuple[Any, Any]:
        random = np.random.default_rng([seed, _CHANNEL, index])
        *directions, delay = random.uniform(-0.5, 0.5, (4, paths))
        x, y, ue = (
            np.exp(2j * np.pi * np.outer(np.arange(size), frequency))
            for size, frequency in zip((*panel, shape[1]), directions, strict=True)
        )
        gain = random.standard_normal(2 * paths).view(complex)
        coeff = einsum(x, y, ue, gain, "x l, y l, n l, l -> x y n l")
        return rearrange(coeff, "x y n l -> (x y) n l"), delay

    def read(start: int, stop: int) -> Multipath:
        parts = zip(*map(link, range(start, stop)), strict=True)
        return Multipath(*(torch.from_numpy(np.stack(part)) for part in parts))

    return _of_paths(read, shape)


def draw_noise(shape: Sequence[int], seed: int, start: int, snr_db: float) -> tuple[Tensor, float]:
    """Unit noise `[B, M, N, K]` for the links from `start` on, and its variance on unit-norm links.

    It is drawn on the host, and depends only on the seed, each link's index and the SNR.
    """
    noise = torch.empty(*shape, dtype=torch.complex64, device="cpu")
    for index, out in enumerate(noise, start):
        generator = torch.Generator("cpu").manual_seed(seed_of(seed, _NOISE, index, bits(snr_db)))
        out.normal_(generator=generator)
    return noise, 10 ** (-snr_db / 10) / math.prod(shape[1:])


def add_noise(channel: Tensor, seed: int, start: int, snr_db: float) -> tuple[Tensor, float]:
    """Noisy copies of unit-norm links `[B, M, N, K]`, and the variance; see `draw_noise`."""
    noise, variance = draw_noise(channel.shape, seed, start, snr_db)
    return channel.add(noise.to(channel.device), alpha=math.sqrt(variance)), variance
