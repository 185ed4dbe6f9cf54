"""Some of the samples of a batch, and the nested results that belong to them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.numerics.batching import is_tracked
from mtcpd_torch.numerics.small import cached

A = TypeVar("A")
T = TypeVar("T")

_GROUP_BYTES = {"cpu": 2**22, "cuda": 2**29}
"""The size of the largest temporary of a group of samples: on a CPU, about that of the cache."""


def map_tensors(function: Callable[..., Any], first: T, *others: T) -> T:
    """Apply `function` to the corresponding tensors of nested results.

    An object with a method `select` counts as a tensor.
    """
    kind: Any = type(first)
    if kind is Tensor or hasattr(kind, "select"):
        return function(first, *others)
    apply: Any = partial(map_tensors, function)
    items: list[Any] = [first, *others]
    if isinstance(first, tuple):
        parts = [apply(*part) for part in zip(*items, strict=True)]
        return kind._make(parts) if hasattr(kind, "_make") else kind(parts)
    if kind is not dict and not hasattr(kind, "__dataclass_fields__"):
        return first
    fields: list[Any] = items if kind is dict else list(map(vars, items))
    if not others:
        return kind(**{key: apply(value) for key, value in fields[0].items()})
    return kind(**{key: apply(*[own[key] for own in fields]) for key in fields[0]})


def padded_cat(*chunks: Tensor) -> Tensor:
    """Join chunks along the batch axis, padding a second axis that differs with zeros."""
    if len(chunks) == 1:
        return chunks[0]
    if len({chunk.shape[1:] for chunk in chunks}) == 1:
        return torch.cat(chunks)
    width = max(chunk.shape[1] for chunk in chunks)
    joined = chunks[0].new_zeros(sum(map(len, chunks)), width, *chunks[0].shape[2:])
    for start, chunk in zip(np.cumsum([0, *map(len, chunks)]).tolist(), chunks, strict=False):
        joined[start : start + len(chunk), : chunk.shape[1]] = chunk
    return joined


def send(array: NDArray[Any], device: torch.device) -> Tensor:
    """The host's `array` on `device`, without waiting for it."""
    return torch.from_numpy(array).to(device, non_blocking=True)


class Rows:
    """The samples where the host's `mask[B]` holds. If that is all of them, nothing is copied."""

    def __init__(self, mask: NDArray[Any], device: torch.device) -> None:
        self._mask, self.host, self.device = mask, mask.nonzero()[0], device
        self.whole = len(self.host) == len(mask)

    def __len__(self) -> int:
        return len(self.host)

    @cached
    def index(self) -> Tensor:
        with torch.inference_mode(False):
            return send(self.host, self.device)

    def others(self) -> Rows:
        return Rows(self._mask == 0, self.device)

    def without(self, some: Rows) -> Rows:
        """These samples, less `some` of the same batch."""
        return Rows((self._mask != 0) & (some._mask == 0), self.device)

    def among(self, some: Rows) -> Rows:
        """The samples of the whole batch that are `some` of these."""
        if some.whole:
            return self
        mask = np.zeros(len(self._mask), bool)
        mask[self.host[some.host]] = True
        return Rows(mask, self.device)

    def take(self, x: T) -> T:
        """These samples of nested results. An object that occurs twice stays one object."""
        if self.whole:
            return x
        selected: dict[int, Any] = {}

        def chosen(x: Any) -> Any:
            if isinstance(x, Tensor):
                alike = x.stride(0) == 0 or x.numel() == 0  # then any rows will do
                return x[: len(self)] if alike else x.index_select(0, self.index)
            if id(x) not in selected:
                selected[id(x)] = x.select(self)
            return selected[id(x)]

        return map_tensors(chosen, x)

    def write(self, whole: Tensor, part: Tensor) -> Tensor:
        """Copy `part` into these rows of `whole`. On a CPU, NumPy does that five times as fast.

        Dtypes that differ raise on every device, where NumPy would convert them.
        """
        if not whole.is_cpu or whole.dtype != part.dtype or is_tracked(whole) or is_tracked(part):
            return whole.index_copy_(0, self.index, part)
        whole.numpy()[self.host] = part.numpy(force=True)
        return whole

    def put(self, whole: T, part: T) -> T:
        """Nested results with these samples replaced by `part`."""

        def replaced(old: Tensor, new: Tensor) -> Tensor:
            if old.shape[1:] != new.shape[1:]:
                old, new = padded_cat(old, new).split([len(old), len(new)])
            return self.write(old.resolve_conj().clone(memory_format=torch.contiguous_format), new)

        return part if self.whole else map_tensors(replaced, whole, part)


def marked(*masks: Tensor) -> list[Rows]:
    """The samples where each of `masks[B]` is not zero, for one wait on the device."""
    device = masks[0].device
    host = masks if masks[0].is_cpu else torch.stack(masks).cpu()
    return [Rows(mask.numpy(), device) for mask in host]


@lru_cache(maxsize=16)
def all_rows(count: int, device: torch.device) -> Rows:
    return Rows(np.ones(count, bool), device)


def grouped(labels: Sequence[Any], device: torch.device) -> Iterator[tuple[Any, Rows]]:
    """Each of the distinct `labels`, with the samples that have it."""
    if labels.count(labels[0]) == len(labels):
        yield labels[0], all_rows(len(labels), device)
        return
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    each = np.array([numbers[label] for label in labels])
    for label, number in numbers.items():
        yield label, Rows(each == number, device)


def in_order(parts: list[tuple[Rows, T]]) -> T:
    """Join the nested results of groups of samples. A second axis that differs is padded."""
    if len(parts) == 1:
        return parts[0][1]

    def joined(*pieces: Tensor) -> Tensor:
        shape = [max(sizes) for sizes in zip(*(piece.shape[1:] for piece in pieces), strict=True)]
        even = all(piece.shape[1:] == pieces[0].shape[1:] for piece in pieces)
        new = pieces[0].new_empty if even else pieces[0].new_zeros
        whole = new(sum(map(len, pieces)), *shape)
        for (rows, _), piece in zip(parts, pieces, strict=True):
            if piece.numel():
                rows.write(whole if even else whole[:, : piece.shape[1]], piece)
        return whole

    return map_tensors(joined, *(part for _, part in parts))


def _group_size(cost: int, device: torch.device) -> int:
    return max(_GROUP_BYTES.get(device.type, _GROUP_BYTES["cuda"]) // cost, 1)


def by_size(work: Callable[[Rows, int], T], sizes: Tensor, cost: Callable[[int], int]) -> T:
    """`work(rows, size)` on groups of samples with similar `sizes[B]`, joined again.

    A group is padded to its largest size, which is at least 1. It has as many samples as fit a
    budget, if each takes `cost(size)` bytes.
    """
    host = sizes.cpu().numpy()
    waiting, parts = np.argsort(-host, kind="stable"), []
    while len(waiting):
        size, mask = max(int(host[waiting[0]]), 1), np.zeros(len(host), bool)
        count = _group_size(cost(size), sizes.device)
        mask[waiting[:count]], waiting = True, waiting[count:]
        rows = Rows(mask, sizes.device)
        parts.append((rows, work(rows, size)))
    return in_order(parts)


def in_groups(work: Callable[[Rows], T], count: int, cost: int, device: torch.device) -> T:
    """`work(rows)` on groups of `count` samples that take `cost` bytes each, joined again."""
    labels = np.arange(count) // _group_size(cost, device)
    return in_order([(rows, work(rows)) for _, rows in grouped(labels.tolist(), device)])


def until_done(
    step: Callable[[A, T, int], tuple[T, Tensor | None]], data: A, state: T, count: int, most: int
) -> T:
    """Repeat `state, done = step(data, state, turn)` on the samples that are not yet `done[B]`.

    There are `count` samples and at `most` turns. None stands for no sample being done.
    """
    parts: list[tuple[Rows, T]] = []
    going = np.ones(count, bool)
    for turn in range(most):
        state, done = step(data, state, turn)
        if turn == most - 1 or done is None:
            continue
        (ended,) = marked(done)
        if ended.whole:
            break
        if ended:
            parts.append((Rows(going, done.device).among(ended), ended.take(state)))
            going = going.copy()
            going[parts[-1][0].host] = False
            data, state = ended.others().take((data, state))
    return in_order([*parts, (Rows(going, parts[0][0].device), state)]) if parts else state


def originals(rows: NDArray[Any]) -> list[int]:
    """The first of the `rows[n, :]` that equals each."""
    first: dict[bytes, int] = {}
    return [first.setdefault(row.tobytes(), i) for i, row in enumerate(rows)]
