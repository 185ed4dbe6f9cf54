"""Channel files as one batch of samples: which variable to read, and what its axes mean."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from einops import rearrange

from mtcpd_torch.files.axes import PRESETS, Layout, fit_axes, parse_axes, readings
from mtcpd_torch.files.multipath import PathFile
from mtcpd_torch.files.reading import FORMATS, format_of, is_matlab_hdf5, list_variables
from mtcpd_torch.files.variables import Array, Box, Variable, pair

MAX_SAMPLE_ENTRIES = 2**28
_CHUNK_ENTRIES = 2**21
_LISTED = 8


@dataclass(frozen=True)
class Request:
    """What the user said about the files. `option` formats the name of a setting for errors."""

    array: Sequence[int]
    polarization: str | None = None
    variable: str | None = None
    axes: str | None = None
    fft_order: bool = False
    bandwidth: float | None = None
    subcarriers: int | None = None
    option: str = "--{} "

    @property
    def antennas(self) -> int:
        return math.prod(self.array) * (2 if self.polarization else 1)

    def setting(self, name: str, value: object) -> str:
        return f"{self.option.format(name)}{value}"

    def antenna_order(self) -> tuple[int, ...] | None:
        """DeepMIMO's panels run along X first."""
        if (self.axes or "").strip().lower() != "deepmimo" or len(self.array) == 1:
            return None
        pattern = "({} p)" if self.polarization == "interleaved" else "(p {})"
        change = f"{pattern.format('y x')} -> {pattern.format('x y')}"
        return tuple(rearrange(np.arange(self.antennas), change, x=self.array[0], y=self.array[1]))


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


def _listing(items: Sequence[object], joint: str = ", ") -> str:
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return joint.join(map(str, items[:_LISTED])) + more if items else "no numeric array"


def _choose(path: Path, variables: list[Variable], request: Request) -> Variable:
    """The variable asked for, or the only one that can be the channel."""
    if request.variable is not None:
        by_name = {variable.name: variable for variable in variables}
        name = request.variable.removeprefix("/")
        if name in by_name:
            return by_name[name]
        real, _, imaginary = (part.strip() for part in name.partition(","))
        if real in by_name and imaginary in by_name:
            return pair(by_name[real], by_name[imaginary], "H")
        raise ValueError(f"{path} has no variable {name!r}; it holds {_listing(variables)}")

    split = request.axes is not None and "ri" in parse_axes(request.axes)
    kind = [v for v in variables if v.is_complex != split and len(v.shape) >= 2]
    fitting = [v for v in kind if request.antennas in v.shape] or kind or variables
    if len(fitting) == 1:
        return fitting[0]
    fix = f"choose the channel with {request.setting('variable', 'NAME')}"
    raise ValueError(f"{path} holds {_listing(fitting)}; {fix if fitting else 'check the file'}")


def _name_axes(path: Path, variable: Variable, request: Request) -> tuple[str, ...]:
    """The axes asked for, or the only plausible ones."""
    what, shape = f"{path}: {variable}", variable.shape
    names = None if request.axes is None else parse_axes(request.axes)
    if 0 in shape:
        raise ValueError(f"{what} is empty; save the data again")
    if variable.is_complex and "ri" in (names or ()):
        raise ValueError(f"{what} is complex already; drop ri from the axes")
    if not variable.is_complex and "ri" not in (names or ()):
        raise ValueError(
            f"{what} is real-valued, but channels are complex; name its real/imaginary axis, as in "
            f"""{request.setting("axes", "'bs sc ri'")}, or two variables, as in """
            f"{request.setting('variable', 'H_r,H_i')}"
        )
    array = "x".join(map(str, request.array))
    needs = f"the {array} array has {request.antennas} antennas"
    fix = "correct the array or the axes, or give the polarization of a dual-polarised array"
    if names is None:
        if request.antennas not in shape:
            raise ValueError(f"{what} has no antenna axis, as {needs}; {fix}")
        options = readings(shape, request.antennas)
        if len(options) != 1:
            texts = [repr(" ".join(option)) for option in options]
            hint = f"it can be read as {_listing(texts, ' or ')}" if options else "no reading fits"
            example = request.setting("axes", texts[0] if texts else "'bs ue sc'")
            raise ValueError(
                f"{what}: {hint}; name the axes, as in {example} (n is a batch axis), "
                f"or a preset: {', '.join(PRESETS)}"
            )
        return options[0]

    fitted = fit_axes(names, shape, format_of(path) == "mat" or is_matlab_hdf5(path))
    if fitted is None:
        raise ValueError(f"{what} has {len(shape)} axes, not {' '.join(names)!r}; name each once")
    if shape[fitted.index("bs")] != request.antennas:
        raise ValueError(f"{what} has {shape[fitted.index('bs')]} along bs, but {needs}; {fix}")
    if "ri" in fitted and shape[fitted.index("ri")] != 2:
        raise ValueError(f"{what} has {shape[fitted.index('ri')]} along ri, not 2; check the axes")
    return fitted


@dataclass(frozen=True)
class _Part:
    path: Path
    variable: Variable
    layout: Layout

    @classmethod
    def open(cls, path: Path, variables: list[Variable], request: Request) -> _Part:
        if PathFile.find(variables) and request.variable is None:
            if request.bandwidth and request.subcarriers:
                links = PathFile(variables, request.bandwidth / request.subcarriers, path)
                variables = [links.as_variable(request.subcarriers)]
                request = replace(request, axes="quadriga", fft_order=False)
            elif len([v for v in variables if v.is_complex]) == 1:
                raise ValueError(
                    f"{path} holds paths (coeff, delay), not a frequency response; add for example "
                    f"{request.setting('bandwidth', '100e6')} {request.setting('subcarriers', 512)}"
                )
        variable = _choose(path, variables, request)
        names = _name_axes(path, variable, request)
        shape = variable.shape + (1,) * (len(names) - len(variable.shape))
        layout = Layout(names, shape, request.fft_order, request.antenna_order())
        if math.prod(layout.sample_shape) > MAX_SAMPLE_ENTRIES:
            raise ValueError(
                f"{path}: a sample {list(layout.sample_shape)} is above the limit of "
                f"2^{MAX_SAMPLE_ENTRIES.bit_length() - 1} entries; check the axes or split the band"
            )
        return cls(path, variable, layout)

    def read(self, box: Box) -> Array:
        stored = box[: len(self.variable.shape)]
        block = self.variable.read(stored)
        if not np.isfinite(block).all():
            offset = np.unravel_index(np.isfinite(block).argmin(), block.shape)
            index = [int(i) + cut.start for i, cut in zip(offset, stored, strict=True)]
            raise ValueError(
                f"{self.path}: {self.variable} holds NaN or infinity at index {index}, counting "
                "from 0; replace it, or zero that subcarrier everywhere to have it filled in"
            )
        return self.layout.to_samples(block.reshape(block.shape + (1,) * (len(box) - block.ndim)))


class Channels:
    """The samples `[M, N, K]` of one or more files, read on demand.

    Files are joined along their first batch axis, or along a new first axis if they have none.
    """

    def __init__(self, inputs: Sequence[Path], request: Request) -> None:
        self.paths = expand(inputs)
        files = zip(self.paths, list_variables(self.paths), strict=True)
        self._parts = [_Part.open(path, variables, request) for path, variables in files]
        self._starts = [0, *itertools.accumulate(part.layout.samples for part in self._parts)]
        self.variable = self._parts[0].variable
        self.layout = self._joint_layout()
        self.dtype = np.result_type(*(part.variable.dtype for part in self._parts), np.complex64)

    def _joint_layout(self) -> Layout:
        first = self._parts[0]
        axis = next(iter(first.layout.batch_axes), None)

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
        variable = (
            f"{self.variable}{' (inferred)' * (inferred_variable and bool(self.variable.name))}"
        )
        axes = f"{' '.join(first.names)!r}{' (inferred)' * inferred_axes}"
        files = f" from each of {len(self.paths)} files" * (len(self.paths) > 1)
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
        for index in range(
            int(np.searchsorted(self._starts, start, "right")) - 1, len(self._parts)
        ):
            part, first = self._parts[index], self._starts[index]
            if first >= stop:
                break
            boxes = part.layout.boxes(max(start - first, 0), min(stop - first, part.layout.samples))
            blocks += [part.read(box) for box in boxes]
        return np.concatenate(blocks)

    def chunks(self, scale: int = 1) -> Iterator[tuple[int, Array]]:
        """All samples, a bounded number at a time, with the index of the first."""
        size = max(scale * _CHUNK_ENTRIES // math.prod(self.layout.sample_shape), 1)
        for start in range(0, len(self), size):
            yield start, self.read(start, min(start + size, len(self)))
