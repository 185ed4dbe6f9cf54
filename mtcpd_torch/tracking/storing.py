"""All that a tracker remembers, and its flat form for `torch.save`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.auto.prior import Motion, Prior
from mtcpd_torch.numerics.rows import map_tensors
from mtcpd_torch.tracking.steps import Model, State
from mtcpd_torch.tracking.still import Mean
from mtcpd_torch.tracking.window import Window

FORMAT_VERSION = 1
"""The keys are the paths of the fields below, so renaming one of those needs a new version."""

_NESTED = {
    "state": State,
    "window": Window,
    "model": Model,
    "mean": Mean,
    "prior": Prior,
    "motion": Motion,
}


class Memory(NamedTuple):
    shape: tuple[int, ...]  # of a sounding
    numpy: bool  # whether the last one was a NumPy array
    origin: float  # the time of the first
    times: tuple[float, ...]  # those in the window, from the origin
    step: float  # the usual time between two
    known: Tensor  # [B, Q, 4]: the paths that are surely each user's; see `GivenNoise.paths`
    state: State


def _leaves(x: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in x._asdict().items():
        if name in _NESTED:
            yield from _leaves(value, f"{path}{name}.")
        else:
            yield path + name, value


def flattened(memory: Memory | None) -> dict[str, Any]:
    """Copies of its tensors and numbers, by name."""
    leaves = {} if memory is None else dict(_leaves(map_tensors(torch.clone, memory)))
    for name, dtype in (("shape", torch.int64), ("times", torch.float64)) if leaves else ():
        leaves[name] = torch.tensor(leaves[name], dtype=dtype, device="cpu")
    return {"format_version": FORMAT_VERSION, **leaves}


def restored(state: Any) -> Memory | None:
    """Undo `flattened`."""
    foreign = "this is no state of a Tracker, or not all of one; save it with Tracker.state_dict"
    if not isinstance(state, dict) or "format_version" not in state:
        raise ValueError(foreign)
    if state["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"the state has format version {state['format_version']}, and this release reads "
            f"version {FORMAT_VERSION}; upgrade mtcpd-torch"
        )

    def built(kind: Any, path: str) -> Any:
        return kind._make(
            built(_NESTED[name], f"{path}{name}.") if name in _NESTED else state[path + name]
            for name in kind._fields
        )

    if len(state) == 1:
        return None
    try:
        memory = map_tensors(torch.clone, built(Memory, ""))
    except KeyError:
        raise ValueError(foreign) from None
    return memory._replace(shape=tuple(memory.shape.tolist()), times=tuple(memory.times.tolist()))


def are_alike(first: State, second: State) -> bool:
    """Whether two states have the same shapes, apart from their numbers of soundings and paths."""
    pairs = zip(_leaves(first), _leaves(second), strict=True)
    return all(a.shape[2:] == b.shape[2:] for (_, a), (_, b) in pairs)


def moved(memory: Memory, like: Tensor) -> Memory:
    """On the device of a new sounding, which must have the precision of the earlier ones."""
    if (dtype := memory.state.window.y.dtype) != like.dtype:
        raise TypeError(f"y is {like.dtype}, but the tracker follows {dtype}; convert it")
    return map_tensors(lambda x: x.to(like.device), memory)
