"""Files that appear whole or not at all."""

from __future__ import annotations

import os
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL = ".partial"


def _stem(path: Path) -> str:
    """The name itself could make that of a partial file too long."""
    return f".{zlib.crc32(os.fsencode(path.name)):08x}-"


def remove_leftovers(path: Path) -> None:
    """Delete what a killed writer of `path` left. No other may be at work."""
    for partial in path.parent.glob(f"{_stem(path)}*{PARTIAL}"):
        partial.unlink(missing_ok=True)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield an empty file beside `path`, which takes its place if the block succeeds."""
    partial = path.with_name(f"{_stem(path)}{uuid.uuid4().hex}{PARTIAL}")
    try:
        partial.touch(exist_ok=False)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
