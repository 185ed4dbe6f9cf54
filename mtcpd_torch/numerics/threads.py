"""Whole pieces of work side by side on a CPU, where single operators are too small to share."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch

A = TypeVar("A")
T = TypeVar("T")

_MOST_WORKERS = 4
"""More would queue for the interpreter. Further threads work inside the operators."""


@cache
def _counts_are_per_thread() -> bool:
    return "backend: OpenMP" in torch.__config__.parallel_info()


def worker_count() -> int:
    """How many workers `side_by_side` should be given."""
    return min(torch.get_num_threads(), _MOST_WORKERS) if _counts_are_per_thread() else 1


def side_by_side(
    work: Callable[[A], T], items: Iterable[A], workers: int, ahead: int
) -> Iterator[T]:
    """`map(work, items)` on `workers` threads, which divide the caller's share of the CPU.

    They work up to `ahead` items ahead, and inherit none of torch's modes.
    """
    total, ready = torch.get_num_threads(), threading.Barrier(workers + 1)

    def take_share() -> None:
        torch.get_num_threads()  # a thread's first call would undo the next one
        torch.set_num_threads(total // workers)
        ready.wait()

    pool, waiting = ThreadPoolExecutor(workers), deque[Future[T]]()
    try:
        for _ in range(workers):
            pool.submit(take_share)
        ready.wait()
        torch.set_num_threads(total)  # the workers also changed what a new thread starts with
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > ahead:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        ready.abort()
        pool.shutdown(cancel_futures=True)
