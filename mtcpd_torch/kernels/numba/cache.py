"""Compiled kernels on disk, one file per function and signature.

Numba's own cache is stamped with the entry point's file alone, so it would keep old kernels after a
change to a helper. A file here is named after all of the source. It is read from any of the
`folders`, even a read-only one, and counts as missing if its checksum is wrong.
"""

from __future__ import annotations

import gzip
import hashlib
import os
import pickle
import sys
import tempfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.serialize import dumps

from mtcpd_torch.files.atomic import atomic

_PACKAGE = Path(__file__).parent
_SUFFIX = ".kernel"


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def source_stamp() -> str:
    """It changes with any file that the kernels take code or constants from."""
    files = [*_PACKAGE.parent.glob("*.py"), *_PACKAGE.rglob("*.py")]
    return _digest(*(file.read_bytes() for file in sorted(files)))


def folders() -> list[Path]:
    """`NUMBA_CACHE_DIR` if it is set, the package's own folder, and the user's cache."""
    named = [Path(numba.config.CACHE_DIR, "mtcpd-torch")] if numba.config.CACHE_DIR else []
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return [*named, _PACKAGE / "__pycache__", Path(home, "mtcpd-torch")]


def writable_folder() -> Path | None:
    """The first of the `folders` that can be written to."""
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def remove_stale() -> None:
    """Delete the package's kernels of other sources. The other folders may serve other installs."""
    for file in (_PACKAGE / "__pycache__").glob(f"*{_SUFFIX}"):
        if source_stamp() not in file.name:
            with suppress(OSError):
                file.unlink()


class KernelCache(NullCache):  # type: ignore[misc]
    """The cache of the function `name`, in the form that Numba's dispatcher calls."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _file_name(self, signature: Any) -> str:
        machine = cpu_target.target_context.codegen().magic_tuple()
        build = _digest(str(signature), machine, numba.__version__, sys.implementation.cache_tag)
        return f"{self._name}-{source_stamp()}-{build}{_SUFFIX}"

    def read(self, signature: Any) -> bytes | None:
        """The stored kernel, or None if there is no sound one."""
        for folder in folders():
            with suppress(OSError, EOFError, zlib.error):
                if stored := gzip.decompress((folder / self._file_name(signature)).read_bytes()):
                    return stored
        return None

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        stored = self.read(signature)
        return stored and CompileResult._rebuild(context, *pickle.loads(stored))

    def save_overload(self, signature: Any, result: Any) -> None:
        if folder := writable_folder():
            # On a full disk, the kernel still serves this process.
            with suppress(OSError), atomic(folder / self._file_name(signature)) as partial:
                partial.write_bytes(gzip.compress(dumps(result._reduce()), 1))
