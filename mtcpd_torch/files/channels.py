"""Channel files as one batch of samples."""

from __future__ import annotations

import itertools
import math
import re
import warnings
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mtcpd_torch.files.axes import SAMPLE_AXES, AxisLayout
from mtcpd_torch.files.choosing import choose, path_form
from mtcpd_torch.files.formats import FORMATS, format_of
from mtcpd_torch.files.naming import name_axes
from mtcpd_torch.files.probe import Probe
from mtcpd_torch.files.reading import is_matlab_hdf5, list_variables
from mtcpd_torch.files.request import Request
from mtcpd_torch.files.variables import Array, Box, Variable

MAX_SAMPLE_ENTRIES = 2**28
_CHUNK_ENTRIES = 2**21


def expand(inputs: Sequence[Path]) -> list[Path]:
    """The files named, with each folder replaced by its channel files in natural order."""

    def natural(path: Path) -> list[int | str]:
        return [int(p) if i % 2 else p for i, p in enumerate(re.split(r"([0-9]+)", path.name))]

    paths = []
    for path in inputs:
        if not path.is_dir():
            paths.append(path)
            continue
        inside = [p for p in path.iterdir() if p.suffix.lower() in FORMATS and p.name[0] != "."]
        if not inside:
            raise ValueError(f"the folder {path} holds no file that ends in {', '.join(FORMATS)}")
        paths += sorted(inside, key=natural)
    return paths


@dataclass(frozen=True)
class _Part:
    """One stored array. `pilots[K]` is in the file's order."""

    path: Path
    variable: Variable
    layout: AxisLayout
    pilots: Array

    @classmethod
    def open(cls, path: Path, variable: Variable, request: Request) -> _Part:
        matlab = format_of(path) == "mat" or is_matlab_hdf5(path)
        names = name_axes(f"{path}: {variable}", variable, request, matlab)
        shape = variable.shape + (1,) * (len(names) - len(variable.shape))
        time = request.time_axis
        if time is not None and (names.count(time) != 1 or time in SAMPLE_AXES):
            raise ValueError(
                f"{request.setting('time_axis', time)} must name one batch axis, but the axes are "
                f"{' '.join(names)!r}; give it a name of its own in {request.setting('axes')}"
            )
        taps = request.domain == "delay"
        layout = AxisLayout(names, shape, request.fft_order, request.antenna_order(), taps, time)
        if math.prod(layout.sample_shape) > MAX_SAMPLE_ENTRIES:
            raise ValueError(
                f"{path}: a sample {list(layout.sample_shape)} is above the limit of "
                f"2^{MAX_SAMPLE_ENTRIES.bit_length() - 1} entries; check the axes or split the band"
            )
        return cls(path, variable, layout, request.pilot_mask(layout.size("sc")))

    def read(self, box: Box) -> Array:
        """The samples in a box, with zeros on the subcarriers that they miss."""
        stored, names = box[: len(self.variable.shape)], self.layout.names
        block = self.variable.read(stored)
        block = block.reshape(block.shape + (1,) * (len(box) - block.ndim))
        if not self.pilots.all():
            block = np.where(self.pilots.reshape([-1 if n == "sc" else 1 for n in names]), block, 0)
        bad = ~np.isfinite(block)
        if bad.any():
            if "ri" in names:
                bad = np.broadcast_to(bad.any(names.index("ri"), keepdims=True), bad.shape)
            inner = tuple(axis for axis, name in enumerate(names) if name in ("bs", "ue", "ri"))
            lone = bad & (self.layout.taps | ~(bad | (block == 0)).all(inner, keepdims=True))
            if lone.any():
                offset = np.unravel_index((lone & ~np.isfinite(block)).argmax(), block.shape)
                index = [int(i) + cut.start for i, cut in zip(offset, stored, strict=False)]
                raise ValueError(
                    f"{self.path}: {self.variable} holds NaN or infinity at index {index}, "
                    "counting from 0; replace it, or mark that subcarrier on all antennas to have "
                    "it filled in"
                )
            block = np.where(bad, 0, block)
        return self.layout.to_samples(block)


def _parts(path: Path, variables: list[Variable], request: Request) -> list[_Part]:
    """The channels of one file."""
    responses = path_form(path, variables, request)
    if not responses:
        if request.subcarriers is not None:
            raise request.unused("subcarriers", f"{path} holds no paths (coeff, delay)")
        return [
            _Part.open(path, variable, request) for variable in choose(path, variables, request)
        ]
    named = (request.axes or "quadriga").lower().replace(",", " ").split()
    given = {"fft_order": request.fft_order, "domain": request.domain, "pilots": request.pilots}
    given["axes"] = named != ["quadriga"] and named[:3] != ["ue", "bs", "sc"]
    for name in (name for name, value in given.items() if value):
        raise request.unused(name, f"{path} holds paths, which become 'ue bs sc ...'")
    return [
        _Part.open(path, v, replace(request, axes=request.axes or "quadriga")) for v in responses
    ]


class Channels:
    """The samples `[M, N, K]` of one or more files, read on demand.

    Files and cells are joined along their first batch axis other than time, or along a new first
    axis if they have none. If `probed`, data that does not look like a channel gives a warning.
    """

    def __init__(self, inputs: Sequence[Path], request: Request, probed: bool = True) -> None:
        self.paths = expand(inputs)
        files = zip(self.paths, list_variables(self.paths), strict=True)
        self._parts = [part for path, found in files for part in _parts(path, found, request)]
        first = self._parts[0]
        probe, names = Probe(first.variable), first.layout.names
        self.from_paths = request.subcarriers is not None
        objection = probed and not self.from_paths and probe.objection(names, request)
        if objection:
            warnings.warn(f"{first.path}: {objection}", stacklevel=2)
        if first.layout.taps:
            shifted = "ri" in names or probe.starts_at_dc(names.index("sc"))
            self._parts = [
                replace(p, layout=replace(p.layout, fft_order=shifted)) for p in self._parts
            ]
        self._starts = [0, *itertools.accumulate(part.layout.samples for part in self._parts)]
        self.variable = self._parts[0].variable
        self.layout = self._joint_layout()
        self.dtype = np.result_type(*(part.variable.dtype for part in self._parts), np.complex64)

    def _joint_layout(self) -> AxisLayout:
        first = self._parts[0]
        joinable = (
            a for a in first.layout.batch_axes if first.layout.names[a] != first.layout.time_axis
        )
        axis = next(joinable, None)

        def fixed(part: _Part) -> list[tuple[str, int]]:
            axes = zip(part.layout.names, part.layout.shape, strict=True)
            return [(name, 0 if i == axis else size) for i, (name, size) in enumerate(axes)]

        for part in self._parts:
            if fixed(part) != fixed(first):
                raise ValueError(
                    f"{part.path} holds {part.variable}, but {first.path} holds {first.variable}; "
                    "files of one batch need the same axes, so give them separately"
                )
        names, shape = first.layout.names, list(first.layout.shape)
        if axis is not None:
            shape[axis] = sum(part.layout.shape[axis] for part in self._parts)
        elif len(self._parts) > 1:
            names, shape = ("file", *names), [len(self._parts), *shape]
        return replace(first.layout, names=names, shape=tuple(shape))

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """The shape of the joined array, without the trailing axes that MATLAB dropped."""
        return self.variable.shape if len(self._parts) == 1 else self.layout.shape

    def describe(self, inferred_variable: bool, inferred_axes: bool) -> str:
        """One line on what is being read, and how."""
        first = self._parts[0].layout
        variable, axes = str(self.variable), repr(" ".join(first.names))
        if inferred_variable and self.variable.name:
            variable += " (inferred)"
        if inferred_axes:
            axes += " (inferred)"
        kind = "files" if len(self._parts) == len(self.paths) else "arrays"
        files = f" from each of {len(self._parts)} {kind}" if len(self._parts) > 1 else ""
        antennas, ue_antennas, subcarriers = first.sample_shape
        return (
            f"Reading {variable}{files} with axes {axes}: {len(self)} sample(s) of {antennas} "
            f"antennas, {ue_antennas} UE antenna(s) and {subcarriers} subcarriers"
        )

    def __len__(self) -> int:
        return self._starts[-1]

    def read(self, start: int, stop: int) -> Array:
        """The samples `[stop - start, M, N, K]`. Batch axes are counted in C order."""
        blocks = []
        for index in range(bisect_right(self._starts, start) - 1, len(self._parts)):
            part, first = self._parts[index], self._starts[index]
            if first >= stop:
                break
            boxes = part.layout.boxes(max(start - first, 0), min(stop - first, part.layout.samples))
            blocks += [part.read(box) for box in boxes]
        return np.concatenate(blocks)

    def chunks(self, scale: int = 1) -> Iterator[tuple[int, Array]]:
        """All samples, a few whole sequences at a time, with the index of the first."""
        snapshots = self.layout.size(self.layout.time_axis or "")
        entries = snapshots * math.prod(self.layout.sample_shape)
        size = snapshots * max(scale * _CHUNK_ENTRIES // entries, 1)
        for start in range(0, len(self), size):
            yield start, self.read(start, min(start + size, len(self)))
