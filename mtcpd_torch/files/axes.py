"""What the axes of a stored array mean."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mtcpd_torch.files.variables import Array, Box, complex_dtype, join

PRESETS = {
    "quadriga": "ue bs sc ...",
    "sionna": "batch rx bs tx ue symbol sc",
    "sionna-downlink": "batch rx ue tx bs symbol sc",
    "deepmimo": "... ue bs sc",
}
_SAMPLE_AXES = ("bs", "ue", "sc", "ri")

_FEWEST_SUBCARRIERS, _MOST_UE_ANTENNAS = 12, 16
"""What inference takes as possible. Named axes may have any size."""


def parse_axes(text: str) -> tuple[str, ...]:
    """The names in a preset, or in a text such as "ue bs sc n"."""
    names = tuple(PRESETS.get(text.strip().lower(), text).lower().replace(",", " ").split())
    counts = [names.count(name) for name in (*_SAMPLE_AXES, "...")]
    if "bs" not in names or "sc" not in names or max(counts) > 1:
        raise ValueError(
            f"axes {text!r} must name bs and sc once each, and ue and ri at most once, as in "
            f"'ue bs sc n'; or use a preset: {', '.join(PRESETS)}"
        )
    return names


def fit_axes(names: Sequence[str], shape: Sequence[int], matlab: bool) -> tuple[str, ...] | None:
    """One name per axis, or None. For MATLAB, names may be left for the axes that it dropped."""
    names = list(names)
    if "..." in names:
        at = names.index("...")
        names[at : at + 1] = ["n"] * (len(shape) - len(names) + 1)
    dropped = names[len(shape) :]
    if len(names) < len(shape) or (dropped and not matlab) or {"bs", "sc", "ri"} & set(dropped):
        return None
    return tuple(names)


def readings(shape: Sequence[int], antennas: int) -> list[tuple[str, ...]]:
    """The plausible names for the axes of a complex array."""
    found = []
    for bs, sc in itertools.permutations(range(len(shape)), 2):
        if shape[bs] != antennas or shape[sc] < _FEWEST_SUBCARRIERS:
            continue
        others = [axis for axis, size in enumerate(shape) if size > 1 and axis not in (bs, sc)]
        choices: list[int | None] = [axis for axis in others if shape[axis] <= _MOST_UE_ANTENNAS]
        between = [axis for axis in others if min(bs, sc) < axis < max(bs, sc)]
        # A lone small axis inside a sample belongs to it.
        choices = [*between] if len(between) == 1 and between[0] in choices else [*choices, None]
        for ue in choices:
            roles = {bs: "bs", sc: "sc", ue: "ue"}
            found.append(tuple(roles.get(axis, "n") for axis in range(len(shape))))
    return sorted(found, key=lambda names: -shape[names.index("sc")])


def _ranges(shape: Sequence[int], start: int, stop: int) -> Iterator[Box]:
    """Boxes that cover the entries `start` to `stop` of an array, counted in C order."""
    if not shape:
        yield ()
        return
    inner = math.prod(shape[1:])
    while start < stop:
        row, offset = divmod(start, inner)
        whole = 0 if offset else (stop - start) // inner
        if whole:
            yield (slice(row, row + whole), *(slice(0, size) for size in shape[1:]))
            start += whole * inner
        else:
            end = min(inner, offset + stop - start)
            yield from ((slice(row, row + 1), *box) for box in _ranges(shape[1:], offset, end))
            start += end - offset


@dataclass(frozen=True)
class Layout:
    """The way between a stored array and samples `[B, M, N, K]`."""

    names: tuple[str, ...]
    shape: tuple[int, ...]
    fft_order: bool = False
    antenna_order: tuple[int, ...] | None = None
    """The stored index of each antenna, if it is not its own."""

    def size(self, name: str) -> int:
        return self.shape[self.names.index(name)] if name in self.names else 1

    @property
    def batch_axes(self) -> list[int]:
        return [axis for axis, name in enumerate(self.names) if name not in _SAMPLE_AXES]

    @property
    def samples(self) -> int:
        return math.prod(self.shape[axis] for axis in self.batch_axes)

    @property
    def sample_shape(self) -> tuple[int, int, int]:
        return self.size("bs"), self.size("ue"), self.size("sc")

    @property
    def _order(self) -> list[int]:
        return self.batch_axes + [self.names.index(n) for n in _SAMPLE_AXES if n in self.names]

    def boxes(self, start: int, stop: int) -> Iterator[Box]:
        """The parts of the array that hold the samples `start` to `stop`, in order."""
        for box in _ranges([self.shape[axis] for axis in self.batch_axes], start, stop):
            cuts = dict(zip(self.batch_axes, box, strict=True))
            yield tuple(cuts.get(axis, slice(0, size)) for axis, size in enumerate(self.shape))

    def to_samples(self, block: Array) -> Array:
        """The samples in a box of the array."""
        block = block.transpose(self._order)
        if "ri" in self.names:
            block = join(block[..., 0], block[..., 1])
        samples = block.astype(complex_dtype(block.dtype), "C").reshape(-1, *self.sample_shape)
        if self.antenna_order:
            samples = samples[:, self.antenna_order]
        return np.fft.fftshift(samples, -1) if self.fft_order else samples

    def from_samples(self, samples: Array, box: Box) -> Array:
        """Undo `to_samples`."""
        if self.fft_order:
            samples = np.fft.ifftshift(samples, -1)
        if self.antenna_order:
            samples = samples[:, np.argsort(self.antenna_order)]
        if "ri" in self.names:
            samples = np.stack([samples.real, samples.imag], -1)
        sizes = [box[axis].stop - box[axis].start for axis in self._order]
        return samples.reshape(sizes).transpose(np.argsort(self._order))
