"""A check of a MAT file's structure (v5 to v7), because SciPy's reader crashes on a wrong tag."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_SPARSE, _PLAIN_CLASSES = 5, range(4, 16)
_COMPLEX_FLAG = 0x800


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while data:
        kind, size = struct.unpack_from(f"{order}II", data)
        start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # up to four bytes, packed into the tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        if start + size > min(end, len(data)):
            raise ValueError("an element is cut short")
        yield kind, data[start : start + size]
        data = data[end:]


def _check(kind: int, body: memoryview, order: str) -> None:
    if kind in _PLAIN_TYPES:
        return
    if kind not in (_MATRIX, _COMPRESSED):
        raise ValueError(f"unknown element type {kind}")
    parts = list(_elements(body if kind == _MATRIX else memoryview(zlib.decompress(body)), order))
    if kind == _MATRIX and parts:
        (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
        expected = 4 + bool(flags & _COMPLEX_FLAG) + 2 * (flags & 0xFF == _SPARSE)
        plain = len(parts) == expected and all(kind in _PLAIN_TYPES for kind, _ in parts)
        if len(parts[0][1]) != 8 or (flags & 0xFF in _PLAIN_CLASSES and not plain):
            raise ValueError("an array does not match its flags")
    for part in parts:
        _check(*part, order)


def check_structure(path: Path) -> None:
    """Raise unless every element has a known type, and every array the parts it declares."""
    data = memoryview(path.read_bytes())
    order = "<" if bytes(data[126:128]) == b"IM" else ">"
    for element in _elements(data[128:], order):
        _check(*element, order)
