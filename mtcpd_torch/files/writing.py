"""Writing arrays, in parts, in the format that a file's suffix names."""

from __future__ import annotations

import math
import re
import shutil
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import torch

from mtcpd_torch.files.atomic import atomic
from mtcpd_torch.files.axes import AxisLayout
from mtcpd_torch.files.channels import Channels
from mtcpd_torch.files.formats import format_of
from mtcpd_torch.files.reading import MAX_ENTRIES_IN_MEMORY, is_matlab_hdf5
from mtcpd_torch.files.variables import Array, Box, complex_dtype

Put = Callable[[str, Box, Array], None]
Shapes = Mapping[str, tuple[int, ...]]

_MAT5_BYTES = 2**31 - 2**12
_MAT73_HEADER = b"MATLAB 7.3 MAT-file, Created by: mtcpd-torch, HDF5 schema 1.00 .".ljust(116)


@contextmanager
def _npy(path: Path, shapes: Shapes, dtype: np.dtype[Any]) -> Iterator[Put]:
    """A memory map would be shorter, but it kills the process when the disk fills."""
    (shape,) = shapes.values()

    def put(_: str, box: Box, block: Array) -> None:
        # From the last axis that the block holds only in part, it is contiguous in the file.
        cut = max((i for i, size in enumerate(shape) if block.shape[i] < size), default=0)
        runs = np.ascontiguousarray(block, dtype).reshape(math.prod(block.shape[:cut]), -1)
        corners = np.indices((*block.shape[:cut], *[1] * (len(shape) - cut))).reshape(
            len(shape), -1
        )
        places = np.ravel_multi_index(tuple(corners + [[x.start or 0] for x in box]), shape)
        for place, run in zip(places.tolist(), runs, strict=True):
            file.seek(start + place * dtype.itemsize)
            file.write(run.data)

    with path.open("wb") as file:
        header = {"descr": dtype.str, "fortran_order": False, "shape": tuple(map(int, shape))}
        np.lib.format.write_array_header_1_0(file, header)
        start = file.tell()
        yield put


@contextmanager
def _hdf5(path: Path, shapes: Shapes, dtype: np.dtype[Any]) -> Iterator[Put]:
    def put(name: str, box: Box, block: Array) -> None:
        file.require_dataset(name, shapes[name], dtype)[box] = block

    with h5py.File(path, "w") as file:
        yield put


@contextmanager
def _mat73(path: Path, shapes: Shapes, dtype: np.dtype[Any]) -> Iterator[Put]:
    real = np.finfo(dtype).dtype
    stored = np.dtype([("real", real), ("imag", real)]) if dtype.kind == "c" else dtype

    def put(name: str, box: Box, block: Array) -> None:
        dataset = file.require_dataset(name, shapes[name][::-1], stored)
        dataset.attrs["MATLAB_class"] = np.bytes_("single" if real.itemsize == 4 else "double")
        dataset[box[::-1]] = np.ascontiguousarray(block.T, dtype).view(stored)

    with h5py.File(path, "w", userblock_size=512) as file:
        yield put
    with path.open("rb+") as raw:
        raw.write(_MAT73_HEADER + bytes(8) + b"\x00\x02IM")


@contextmanager
def _whole(path: Path, shapes: Shapes, dtype: np.dtype[Any], kind: str) -> Iterator[Put]:
    arrays: dict[str, Any] = {}

    def put(name: str, box: Box, block: Array) -> None:
        if name not in arrays:
            arrays[name] = np.empty(shapes[name], dtype)
        arrays[name][box] = block

    yield put
    with path.open("wb") as file:
        if kind == "npz":  # `np.savez` would take some names for its own arguments
            with zipfile.ZipFile(file, "w") as archive:
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, array)
        elif kind == "mat":
            scipy.io.savemat(file, arrays)
        else:
            tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
            torch.save(tensors.get("", tensors), file)


def _names(like: Channels, kind: str) -> list[str]:
    """The input's variable names, as far as the format allows them."""
    names = list(like.variable.parts or [like.variable.name])
    if kind == "npy" or (kind == "pt" and names == [""]):
        return [""]
    if kind != "hdf5":
        names = [re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_") for name in names]
    usable = all(re.match("[A-Za-z]", name) for name in names)
    two = ["H_amplitude", "H_phase"] if like.variable.polar else ["H_r", "H_i"]
    return names if usable else ["H"] if len(names) == 1 else two


@contextmanager
def _writer(path: Path, shapes: Shapes, dtype: np.dtype[Any], like: Channels) -> Iterator[Put]:
    """The file appears when the block ends without an error."""
    kind, entries = format_of(path), sum(map(math.prod, shapes.values()))
    size = entries * dtype.itemsize
    if kind in ("npz", "pt") and max(map(math.prod, shapes.values())) > MAX_ENTRIES_IN_MEMORY:
        raise ValueError(
            f"{path} would have to be built in memory; write .npy, .h5 or .mat instead"
        )
    with atomic(path) as partial:
        if shutil.disk_usage(partial).free < size:
            raise ValueError(
                f"{path} needs {size / 1e9:.1f} GB; free that much, or write elsewhere"
            )
        opened: AbstractContextManager[Put]
        if kind == "mat" and (size > _MAT5_BYTES or is_matlab_hdf5(like.paths[0])):
            opened = _mat73(partial, shapes, dtype)
        elif kind in ("npy", "hdf5"):
            opened = (_npy if kind == "npy" else _hdf5)(partial, shapes, dtype)
        else:
            opened = _whole(partial, shapes, dtype, kind)
        with opened as put:
            yield put


def _blocks(layout: AxisLayout, start: int, samples: Array) -> Iterator[tuple[Box, Array]]:
    """The parts of the stored array that the `samples[B, M, N, K]` from `start` on fill."""
    for box in layout.boxes(start, start + len(samples)):
        count = math.prod(box[axis].stop - box[axis].start for axis in layout.batch_axes)
        yield box, layout.from_samples(samples[:count], box)
        samples = samples[count:]


@contextmanager
def channel_writer(path: Path, like: Channels) -> Iterator[Callable[[int, Array], None]]:
    """Yield `write(start, samples)`, which stores `[B, M, N, K]` as `like` has them."""
    shape, names, dtype = (
        like.stored_shape,
        _names(like, format_of(path)),
        complex_dtype(like.dtype),
    )
    if len(names) == 2 or "ri" in like.layout.names:
        dtype = np.finfo(dtype).dtype

    def write(start: int, samples: Array) -> None:
        for box, block in _blocks(like.layout, start, samples):
            block = block.reshape(block.shape[: len(shape)])
            parts = (block,) if len(names) == 1 else like.variable.split(block)
            for name, part in zip(names, parts, strict=True):
                put(name, box[: len(shape)], part)

    with _writer(path, dict.fromkeys(names, shape), dtype, like) as put:
        yield write


def _with_ports(grid: AxisLayout, ports: int) -> AxisLayout:
    """That of a complex channel, with its ports in place of the symbols, or else before sc."""
    axes = [axis for axis in zip(grid.names, grid.shape, strict=True) if axis[0] != "ri"]
    if "ue" not in grid.names:
        axes.insert([name for name, _ in axes].index("sc"), ("ue", 1))
    names, shape = zip(*((name, ports if name == "ue" else n) for name, n in axes), strict=True)
    return replace(grid, names=names, shape=shape)


@contextmanager
def users_writer(
    path: Path, grid: Channels, ports: Sequence[int]
) -> Iterator[Callable[[int, Sequence[Array]], None]]:
    """As `channel_writer`, for one variable per user. A .npy has the users on a first axis."""
    layouts, stacked = [_with_ports(grid.layout, n) for n in ports], format_of(path) == "npy"
    if stacked and len(set(ports)) > 1:
        raise ValueError(
            f"{path} holds one array, and the users differ in their ports; write .npz, .mat or .h5"
        )
    shapes = {f"user{user}": layout.shape for user, layout in enumerate(layouts)}
    shapes = {"": (len(ports), *layouts[0].shape)} if stacked else shapes

    def write(start: int, users: Sequence[Array]) -> None:
        for user, (layout, samples) in enumerate(zip(layouts, users, strict=True)):
            for box, block in _blocks(layout, start, samples):
                if stacked:
                    put("", (slice(user, user + 1), *box), block[None])
                else:
                    put(f"user{user}", box, block)

    with _writer(path, shapes, complex_dtype(grid.dtype), grid) as put:
        yield write
