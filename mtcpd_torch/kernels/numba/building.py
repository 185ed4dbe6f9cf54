"""Compile the kernels that the cache lacks, side by side.

Numba compiles one function at a time, so further cores need processes of their own. They run this
module, and hand their kernels over through the cache.
"""

from __future__ import annotations

import gc
import math
import os
import subprocess
import sys
import threading
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import cache

from filelock import FileLock

from mtcpd_torch.kernels.numba.cache import remove_stale, writable_folder
from mtcpd_torch.kernels.numba.signatures import KINDS, signatures

Job = tuple[str, str]
"""One of the `KINDS`, and a complex dtype."""

_DTYPES = ("complex64", "complex128")
_BUILDING = threading.Lock()


def _missing(kinds: Sequence[str]) -> list[Job]:
    return [
        (kind, dtype)
        for kind in kinds
        for dtype in _DTYPES
        if not all(
            types in kernel.overloads or kernel._cache.read(types)
            for kernel, types in signatures(kind, dtype)
        )
    ]


def _compile(jobs: Sequence[Job]) -> None:
    """Collecting garbage meanwhile would take a fifth of the time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        for job in jobs:
            for kernel, types in signatures(*job):
                kernel.compile(types)
    finally:
        if collecting:
            gc.enable()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _announce(jobs: Sequence[Job], workers: int) -> None:
    kinds = [KINDS[kind] for kind in dict.fromkeys(kind for kind, _ in jobs)]
    seconds = math.ceil(len(jobs) / workers) * sum(KINDS[k].seconds for k, _ in jobs) // len(jobs)
    what = ", ".join(kind.description for kind in kinds)
    print(
        f"mtcpd-torch: compiling the CPU kernels of {what}; this takes about {seconds} s",
        file=sys.stderr,
        flush=True,
    )


def _side_by_side(jobs: Sequence[Job], workers: int) -> None:
    """This process takes the first share. What another one fails at is left missing."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with ExitStack() as stack:
        helpers = []
        for first in range(1, workers):
            command = [sys.executable, "-m", __name__, *map(":".join, jobs[first::workers])]
            with suppress(OSError):
                helper = subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL)
                helpers.append(stack.enter_context(helper))
                stack.callback(helper.kill)
        _compile(jobs[::workers])
        for helper in helpers:
            helper.wait()


@cache
def build(*kinds: str) -> None:
    """Have the kernels of these `KINDS` ready in both precisions, as strong samples need double."""
    with _BUILDING, ExitStack() as stack:
        if not _missing(kinds):
            return
        folder = writable_folder()
        if folder is None:
            warnings.warn(
                "the compiled kernels cannot be stored, so each process compiles them again; "
                "set NUMBA_CACHE_DIR to a writable folder, or ship them with mtcpd_torch.compile()",
                stacklevel=2,
            )
        else:
            with suppress(OSError, NotImplementedError):  # some file systems have no locks
                stack.enter_context(FileLock(folder / "kernels.lock"))
        if jobs := _missing(kinds):  # unless another process has built them meanwhile
            workers = min(_cores(), len(jobs)) if folder else 1
            _announce(jobs, workers)
            remove_stale()
            _side_by_side(jobs, workers)
            _compile(_missing(kinds))


if __name__ == "__main__":
    _compile([(job.partition(":")[0], job.partition(":")[2]) for job in sys.argv[1:]])
