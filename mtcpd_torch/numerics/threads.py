"""Whole pieces of work side by side on a CPU, where single operators are too small to share.

These are plain threads, because Python's executors refuse work once the main thread has ended.
"""

from __future__ import annotations

import ctypes
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from functools import cache
from queue import SimpleQueue
from typing import TypeVar

import torch

A = TypeVar("A")
T = TypeVar("T")

_MOST_WORKERS = 4
"""More would queue for the interpreter. Further threads work inside the operators and kernels."""


@cache
def _thread_limits() -> list[Callable[[int], object]]:
    """The functions of torch's libraries that set the calling thread's count alone, if it has any.

    `torch.set_num_threads` would also change the count that every new thread starts with.
    """
    names = ["omp_set_num_threads"]
    if torch.backends.mkl.is_available():
        names.append("MKL_Set_Num_Threads_Local")
    if "backend: OpenMP" not in torch.__config__.parallel_info():
        return []
    try:
        library = ctypes.CDLL(torch._C.__file__)
        return [getattr(library, name) for name in names]
    except (OSError, AttributeError):
        return []


def worker_count() -> int:
    """How many workers `side_by_side` should be given for PyTorch's operators."""
    return min(torch.get_num_threads(), _MOST_WORKERS) if _thread_limits() else 1


def started(thread: threading.Thread) -> bool:
    """Start `thread` unless Python refuses, as some versions do after the main thread's end."""
    try:
        thread.start()
    except RuntimeError:
        return False
    return True


def side_by_side(
    work: Callable[[A], T], items: Iterable[A], workers: int, ahead: int
) -> Iterator[T]:
    """`map(work, items)` on `workers` threads, which divide the caller's share of the CPU.

    They work up to `ahead` items ahead, and inherit none of torch's modes.
    """
    share = max(torch.get_num_threads() // workers, 1)
    tasks = SimpleQueue[tuple[Future[T], A] | None]()
    waiting = deque[Future[T]]()

    def serve() -> None:
        torch.get_num_threads()  # a thread's first call would undo the limit
        for limit in _thread_limits():
            limit(share)
        for future, item in iter(tasks.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work(item))
                except BaseException as error:
                    future.set_exception(error)
            del future, item

    threads = list(
        filter(started, (threading.Thread(target=serve, daemon=True) for _ in range(workers)))
    )
    try:
        for item in items:
            if not threads:
                yield work(item)
                continue
            waiting.append(Future())
            tasks.put((waiting[-1], item))
            if len(waiting) > ahead:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()
        for _ in threads:
            tasks.put(None)
        for thread in threads:
            thread.join()
