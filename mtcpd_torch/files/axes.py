"""The way between a stored array with named axes and samples."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mtcpd_torch.files.variables import Array, Box, complex_dtype, join

Names = tuple[str, ...]

SAMPLE_AXES = ("bs", "ue", "sc", "ri")


def ranges(shape: Sequence[int], start: int, stop: int) -> Iterator[Box]:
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
            yield from ((slice(row, row + 1), *box) for box in ranges(shape[1:], offset, end))
            start += end - offset


@dataclass(frozen=True)
class AxisLayout:
    """The way between a stored array and samples `[B, M, N, K]`."""

    names: Names
    shape: tuple[int, ...]
    fft_order: bool = False
    antenna_order: tuple[int, ...] | None = None
    """The stored index of each antenna, if it is not its own."""
    taps: bool = False
    """Whether sc holds delay taps. `fft_order` then speaks of their DFT."""
    time_axis: str | None = None
    """The batch axis that is counted fastest, so that a sequence's snapshots follow each other."""

    def size(self, name: str) -> int:
        return math.prod(n for n, own in zip(self.shape, self.names, strict=True) if own == name)

    @property
    def batch_axes(self) -> list[int]:
        axes = [axis for axis, name in enumerate(self.names) if name not in SAMPLE_AXES]
        return sorted(axes, key=lambda axis: self.names[axis] == self.time_axis)

    @property
    def samples(self) -> int:
        return math.prod(self.shape[axis] for axis in self.batch_axes)

    @property
    def sample_shape(self) -> tuple[int, int, int]:
        return self.size("bs"), self.size("ue"), self.size("sc")

    @property
    def _order(self) -> list[int]:
        return self.batch_axes + [
            a for n in SAMPLE_AXES for a, own in enumerate(self.names) if own == n
        ]

    def boxes(self, start: int, stop: int) -> Iterator[Box]:
        """The parts of the array that hold the samples `start` to `stop`, in order."""
        for box in ranges([self.shape[axis] for axis in self.batch_axes], start, stop):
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
        if self.taps:
            samples = np.fft.fft(samples, norm="ortho")
        return np.fft.fftshift(samples, -1) if self.fft_order else samples

    def from_samples(self, samples: Array, box: Box) -> Array:
        """Undo `to_samples`."""
        if self.fft_order:
            samples = np.fft.ifftshift(samples, -1)
        if self.taps:
            samples = np.fft.ifft(samples, norm="ortho")
        if self.antenna_order:
            samples = samples[:, np.argsort(self.antenna_order)]
        if "ri" in self.names:
            samples = np.stack([samples.real, samples.imag], -1)
        sizes = [box[axis].stop - box[axis].start for axis in self._order]
        return samples.reshape(sizes).transpose(np.argsort(self._order))
