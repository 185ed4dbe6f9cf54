"""Splitting a large batch into chunks that fit a memory budget."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd import forward_ad

from mtcpd_torch.numerics.threads import side_by_side, worker_count

T = TypeVar("T")

CPU_CHUNK_BYTES = 64 * 2**20
"""Input per chunk on a CPU: enough to spread the cost of each PyTorch call."""

_LIGHT_CHUNK_BYTES = 4 * 2**20
"""The same where there are many temporaries, which should fit in what the allocator keeps."""

_PIECE_BYTES = 2**20
"""Input per thread for a chain of light operations: about what a core's cache holds."""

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
    work: Callable[[slice], T], batch: Tensor, cpu_bytes: int = CPU_CHUNK_BYTES
) -> Iterator[tuple[slice, T]]:
    """Yield `rows, work(rows)` for consecutive ranges of the first axis of `batch`.

    A chunk that runs out of device memory is halved and tried again.
    """
    if len(batch) == 0:
        return
    fitting = memory_budget(batch.device, cpu_bytes) // (batch[0].numel() * batch.element_size())
    size, start = max(fitting, torch.get_num_threads()), 0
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


def is_tracked(x: Tensor) -> bool:
    """Whether autograd follows `x`, in either direction."""
    backward = x.requires_grad and torch.is_grad_enabled()
    return backward or forward_ad.unpack_dual(x).tangent is not None


def in_light_chunks(work: Callable[[slice], T], batch: Tensor) -> Iterator[tuple[slice, T]]:
    """`in_chunks` for work of many small operators.

    Unless `batch` carries a gradient, autograd keeps no books, so the caller must copy what it
    hands out. On a CPU, each thread then takes chunks of its own.
    """
    _keep_freed_memory()
    if is_tracked(batch):
        return in_chunks(work, batch, _LIGHT_CHUNK_BYTES)
    work, size = torch.inference_mode()(work), batch.numel() * batch.element_size()
    workers = min(worker_count(), len(batch), size // _PIECE_BYTES) if batch.is_cpu else 1
    if workers <= 1:
        return in_chunks(work, batch, _LIGHT_CHUNK_BYTES)
    count = min(workers * math.ceil(size / (workers * _LIGHT_CHUNK_BYTES)), len(batch))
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


def indices(mask: NDArray[Any], device: torch.device) -> Tensor:
    """Where the host's `mask[B]` holds, sent to `device` without waiting for it."""
    return torch.from_numpy(np.flatnonzero(mask)).to(device, non_blocking=True)


def marked(*masks: Tensor) -> list[Tensor]:
    """The indices where each of `masks[B]` holds, for one wait on the device."""
    return [indices(mask, masks[0].device) for mask in torch.stack(masks).cpu().numpy()]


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
