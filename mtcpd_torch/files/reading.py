"""Finding the arrays in .npy, .npz, .mat, HDF5 and .pt files. Nothing is unpickled."""

from __future__ import annotations

import math
import pickle
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
import torch

from mtcpd_torch.files.formats import FORMATS, format_of, refuse_foreign
from mtcpd_torch.files.matlab5 import check_structure
from mtcpd_torch.files.variables import Array, Box, Variable, numeric, pairs

MAX_ENTRIES = 2**40
MAX_ENTRIES_IN_MEMORY = 2**32
"""For the formats that cannot be read in parts."""

_SIGNATURES = {
    b"\x93NUMPY": ("npy",),
    b"PK\x03\x04": ("npz", "pt"),
    b"\x89HDF": ("hdf5",),
    b"MATLAB": ("mat", "hdf5"),
}

_DEEPEST = 16
"""Structs and groups are searched to this depth."""


class Refusal(ValueError):
    """An error that already names the cause and the fix."""


class _Skipped(UserWarning):
    """The only warning that reading a file lets through."""


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(128)


def is_matlab_hdf5(path: Path) -> bool:
    """Whether this is a MATLAB v7.3 file, which stores its axes reversed."""
    head = _head(path)
    return head.startswith(b"MATLAB") and head[124:] in (b"\x00\x02IM", b"\x02\x00MI")


def _damaged(path: Path, detail: str) -> Refusal:
    return Refusal(
        f"{path} is truncated, damaged or no {path.suffix} file ({detail}); save or copy it again"
    )


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            warnings.simplefilter("always", _Skipped)
            yield
    except (Refusal, PermissionError, MemoryError):
        raise
    except Exception as error:  # the libraries raise every kind for a damaged file
        raise _damaged(path, str(error).partition("\n")[0][:100] or type(error).__name__) from error


def _check_size(path: Path, shape: Sequence[int], limit: int) -> None:
    if math.prod(map(int, shape)) > limit:
        raise Refusal(
            f"{path} declares an array {list(shape)}, above this format's limit of "
            f"2^{limit.bit_length() - 1} entries; split it into smaller .npy or HDF5 files"
        )


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _npy(path: Path) -> Iterator[Variable]:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
        data_bytes = path.stat().st_size - file.tell()
    _check_size(path, shape, MAX_ENTRIES)
    if dtype.hasobject:
        raise Refusal(f"{path} holds pickled objects, which are never loaded; save a numeric array")
    if data_bytes < math.prod(shape) * dtype.itemsize:
        raise _damaged(path, f"too short for an array {list(shape)}")
    # A fresh map for each read, so that the pages already read do not stay resident.
    yield Variable("", shape, dtype, lambda box: np.array(np.load(path, mmap_mode="r")[box]))


def _npz(path: Path) -> Iterator[Variable]:
    def load(name: str) -> Array:
        with np.load(path, allow_pickle=False) as archive:
            return np.asarray(archive[name])

    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = _npy_header(file)
                _check_size(path, shape, MAX_ENTRIES_IN_MEMORY)
                yield _lazy(member.removesuffix(".npy"), shape, dtype, partial(load, member))


@lru_cache(maxsize=2)  # the two parts of a complex array, however many files there are
def _loaded(load: Callable[[], Any]) -> Any:
    return load()


def _lazy(name: str, shape: Sequence[int], dtype: Any, load: Callable[[], Array]) -> Variable:
    return Variable(name, tuple(shape), np.dtype(dtype), lambda box: _loaded(load)[box])


def _leaves(value: Any, name: str, depth: int = 0) -> Iterator[tuple[str, Array]]:
    """The arrays inside dicts, lists, structs and cells, named as their own language would."""
    if isinstance(value, torch.Tensor):
        if value.layout != torch.strided or value.is_quantized or value.is_nested or value.is_meta:
            return
        tensor = value.detach().resolve_conj().resolve_neg()
        if tensor.element_size() < (8 if tensor.is_complex() else 4 * tensor.is_floating_point()):
            tensor = tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)
        value = tensor.numpy()
    children: list[tuple[str, Any]] = []
    if isinstance(value, Mapping):
        children = [(f"{name}.{key}".removeprefix("."), item) for key, item in value.items()]
    elif isinstance(value, list | tuple):
        children = [(f"{name}[{i}]", item) for i, item in enumerate(value)]
    elif isinstance(value, np.ndarray) and value.dtype.hasobject:
        for i, item in enumerate(value.ravel(order="F"), 1):
            if value.dtype.names:
                stem = f"{name}({i})" if value.size > 1 else name
                children += [(f"{stem}.{field}", item[field]) for field in value.dtype.names]
            else:
                children.append((f"{name}{{{i}}}", item))
    elif isinstance(value, np.ndarray):
        yield name, value
    for child, item in children if depth < _DEEPEST else ():
        yield from _leaves(item, child, depth + 1)


def _in_memory(path: Path, parse: Callable[[], Any]) -> Iterator[Variable]:
    def load() -> dict[str, Array]:
        return dict(_leaves(parse(), ""))

    def read(name: str, box: Box) -> Array:
        return np.asarray(_loaded(load)[name][box])

    for name, array in _loaded(load).items():
        _check_size(path, array.shape, MAX_ENTRIES_IN_MEMORY)
        yield Variable(name, array.shape, array.dtype, partial(read, name))


def _mat(path: Path) -> Iterator[Variable]:
    dense = []
    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        # A sparse variable of logicals is listed as one of logicals.
        if kind not in ("sparse", "logical"):
            _check_size(path, shape, MAX_ENTRIES_IN_MEMORY)
            dense.append(name)
    if scipy.io.matlab.matfile_version(path, appendmat=False)[0] == 1:
        check_structure(path)
    return _in_memory(path, lambda: scipy.io.loadmat(path, appendmat=False, variable_names=dense))


def _pt(path: Path) -> Iterator[Variable]:
    def parse() -> Any:
        try:
            return torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
        except pickle.UnpicklingError:
            raise Refusal(
                f"{path} is damaged or holds pickled objects, which are never loaded; "
                "save a tensor, or a dict of tensors"
            ) from None

    return _in_memory(path, parse)


def _datasets(node: Any, name: str, matlab: bool, depth: int = 0) -> Iterator[tuple[str, Any]]:
    children = []
    if isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs:
        for key in node:
            link = node.get(key, getlink=True)
            child = f"{name}{'.' if matlab else '/'}{key}" if name else key
            if isinstance(link, h5py.ExternalLink):
                yield child, link
            elif not (matlab and key.startswith("#")) and node.get(key) is not None:
                children.append((child, node[key]))
    elif isinstance(node, h5py.Dataset) and node.shape is not None:
        if matlab and h5py.check_ref_dtype(node.dtype):
            stem, _, field = name.rpartition(".")
            cell = "MATLAB_class" in node.attrs  # otherwise, one field of a struct array
            for i, reference in enumerate(node[...].ravel(), 1):
                child = f"{name}{{{i}}}" if cell else f"{stem}({i}).{field}"
                children.append((child, node.file[reference]))
        else:
            yield name, node
    for child, item in children if depth < _DEEPEST else ():
        yield from _datasets(item, child, matlab, depth + 1)


def _check_filters(path: Path, dataset: Any) -> None:
    settings = dataset.id.get_create_plist()
    for code, *_, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise Refusal(
                f"{path}: {dataset.name} is compressed by the HDF5 filter {code} "
                f"({name.decode(errors='replace')[:30] or 'unnamed'}), which needs a plugin; set "
                "HDF5_PLUGIN_PATH to that plugin's folder, or save the file with gzip"
            )


def _hdf5(path: Path) -> Iterator[Variable]:
    matlab = is_matlab_hdf5(path)
    step = -1 if matlab else 1

    def read(location: str, box: Box) -> Array:
        with h5py.File(path, "r") as file:
            _check_filters(path, file[location])
            block = np.asarray(file[location][box[::step]])
        return block.T if matlab else block

    with h5py.File(path, "r") as file:
        found = dict(_datasets(file, "", matlab))
        for name, dataset in found.items():
            if isinstance(dataset, h5py.ExternalLink):
                problem = (
                    f"{path}: {name} is an external link to {dataset.filename}, and links are not "
                    "followed; if it holds the channel, give that file"
                )
                if all(getattr(x, "ndim", 0) < 2 for x in found.values()):
                    raise Refusal(problem)
                warnings.warn(problem, _Skipped, stacklevel=1)
                continue
            _check_size(path, dataset.shape, MAX_ENTRIES)
            shape = (0, 0) if "MATLAB_empty" in dataset.attrs else dataset.shape[::step]
            yield Variable(name, shape, dataset.dtype, partial(read, dataset.name))


def _reader(path: Path) -> Callable[[Path], Iterator[Variable]]:
    if not path.is_file():
        raise ValueError(f"{path} does not exist or is no file; check the path")
    head = _head(path)
    refuse_foreign(path, head)
    kind = format_of(path)
    if not head:
        raise ValueError(f"{path} is empty; save or copy it again")
    for signature, kinds in _SIGNATURES.items():
        if head.startswith(signature) and kind not in kinds:
            suffix = next(suffix for suffix, name in FORMATS.items() if name == kinds[0])
            raise ValueError(f"{path} looks like a {suffix} file, not {path.suffix}; rename it")
    readers = {"npy": _npy, "npz": _npz, "mat": _mat, "hdf5": _hdf5, "pt": _pt}
    return _hdf5 if is_matlab_hdf5(path) else readers[kind]


def _guarded(path: Path, read: Callable[[Box], Array], box: Box) -> Array:
    with _parsing(path):
        return read(box)


def list_variables(paths: Sequence[Path]) -> list[list[Variable]]:
    """The numeric arrays of each file, and the complex ones that pairs of them form."""
    files = []
    for path in paths:
        reader = _reader(path)
        with _parsing(path):
            found = [v for raw in reader(path) for v in numeric(raw)]
        found = [replace(v, read=partial(_guarded, path, v.read)) for v in found]
        files.append([*found, *pairs(found)])
    return files
