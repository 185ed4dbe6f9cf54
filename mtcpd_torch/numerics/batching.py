"""Splitting a large batch into chunks that fit a memory budget."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from mtcpd_torch.numerics.threads import side_by_side, worker_count

T = TypeVar("T")

CPU_CHUNK_BYTES = 64 * 2**20
"""Input per chunk on a CPU: enough to spread the cost of each PyTorch call."""

_CPU_WORKING_BYTES, _THREAD_BYTES = 160 * 2**20, 80 * 2**20
"""The working memory of all threads together, where the work has many small operators, and of
one. Beyond that, the allocator would give memory back after each chunk."""

_PIECE_BYTES = 2**20
"""Input per thread for a chain of light operations: about what a core's cache holds."""

_HUGE_BYTES = 2**22
"""From this size on, NumPy asks for huge pages."""

_WORKING_COPIES = 12
"""A bound on the memory that the work on a chunk takes, in multiples of its input."""


def memory_budget(device: torch.device, on_cpu: int = CPU_CHUNK_BYTES) -> int:
    """The bytes of input that a device can work on at once."""
    if device.type != "cuda":
        return on_cpu
    free, _ = torch.cuda.mem_get_info(device)
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return (free + cached) // _WORKING_COPIES


def in_chunks(
    work: Callable[[slice], T], batch: Tensor, size: int | None = None
) -> Iterator[tuple[slice, T]]:
    """Yield `rows, work(rows)` for consecutive ranges of the first axis of `batch`.

    A chunk has `size` samples, or as many as `memory_budget` allows. One that runs out of device
    memory is halved and tried again.
    """
    if len(batch) == 0:
        return
    if size is None:
        size = max(memory_budget(batch.device) // batch[0].nbytes, torch.get_num_threads())
    start = 0
    while start < len(batch):
        rows = slice(start, min(start + size, len(batch)))
        try:
            result = work(rows)
        except torch.OutOfMemoryError:
            size = (rows.stop - start) // 2
            if size == 0:
                raise
            continue
        yield rows, result
        start = rows.stop


@cache
def _keep_freed_memory() -> None:
    """Have glibc keep a chunk's temporaries, as paging them in anew takes a fifth of the time.

    It keeps twice the largest block, of up to 32 MB, that was ever freed, even one never touched.
    """
    np.empty(31 * 2**20, np.uint8)


def new_result(like: Tensor, *shape: int) -> Tensor:
    """`like.new_empty(shape)`. On a CPU, a large one is NumPy's, which pages in sooner."""
    if not like.is_cpu or math.prod(shape) * like.element_size() < _HUGE_BYTES:
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(shape, like.new_empty(0).numpy().dtype))


def is_tracked(x: Tensor) -> bool:
    """Whether autograd follows `x`, in either direction."""
    backward = x.requires_grad and torch.is_grad_enabled()
    return backward or forward_ad.unpack_dual(x).tangent is not None


def with_gradient_of(value: Tensor, other: Tensor) -> Tensor:
    """`value`, with the gradient of `other`, which is the same number but for rounding."""
    return value + (other - other.detach())


def _without_autograd(work: Callable[[slice], T], rows: slice) -> T:
    with torch.inference_mode():
        return work(rows)


def in_light_chunks(
    work: Callable[[slice], T], batch: Tensor, sample_bytes: int
) -> Iterator[tuple[slice, T]]:
    """`in_chunks` for work of many small operators, with `sample_bytes` of working memory each.

    Unless `batch` carries a gradient, autograd keeps no books, so the caller must copy what it
    hands out. On a CPU, each thread then takes chunks of its own.
    """
    _keep_freed_memory()
    budget = _WORKING_COPIES * memory_budget(batch.device, _CPU_WORKING_BYTES // _WORKING_COPIES)
    total, workers = len(batch) * sample_bytes, 1
    if not is_tracked(batch):
        work = partial(_without_autograd, work)
        workers = (
            min(worker_count(), len(batch), total // (4 * _PIECE_BYTES)) if batch.is_cpu else 1
        )
    if batch.is_cpu:
        budget = min(budget, max(workers, 1) * _THREAD_BYTES)
    if workers <= 1:
        return in_chunks(work, batch, max(budget // sample_bytes, 1))
    count = min(workers * math.ceil(total / budget), len(batch))
    chunks = [slice(i * len(batch) // count, (i + 1) * len(batch) // count) for i in range(count)]
    return side_by_side(lambda rows: (rows, work(rows)), chunks, workers, 2 * workers)


def rows_per_piece(batch: Tensor) -> int:
    """As many rows as stay in a CPU's cache; on another device, all."""
    if not batch.is_cpu:
        return max(len(batch), 1)
    rows = max(_PIECE_BYTES // (batch[0].numel() * batch.element_size()), 1)
    return rows * torch.get_num_threads()


def in_pieces(function: Callable[..., Tensor], batch: Tensor, *others: Tensor) -> Tensor:
    """`function(batch, *others)`, for `rows_per_piece` at a time."""
    size = rows_per_piece(batch)
    if size >= len(batch):
        return function(batch, *others)
    return torch.cat(list(map(function, *(tensor.split(size) for tensor in (batch, *others)))))


def drop_rows(large: Tensor, done: Tensor) -> tuple[Tensor, Tensor]:
    """Remove the rows `done[B]` in place, by moving the last rows into their places.

    Returns the shortened view, and the old index of each of its rows.
    """
    live = (~done).nonzero()[:, 0]
    holes = done[: len(live)].nonzero()[:, 0]
    movers = live[len(live) - len(holes) :]
    large.index_copy_(0, holes, large.index_select(0, movers))
    order = torch.arange(len(live), device=done.device).index_copy_(0, holes, movers)
    return large[: len(live)], order
