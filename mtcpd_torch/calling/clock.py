"""The times of the snapshots and those wanted, from what callers pass in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.calling.names import check_limit

Times = NDArray[np.float64]
Clock = tuple[tuple[float, ...], tuple[float, ...] | None]


def _array(values: Any, name: str) -> NDArray[Any]:
    """`values[..., n]` as real numbers, dates or durations."""
    given = np.asarray(values.numpy(force=True) if isinstance(values, Tensor) else values)
    if given.dtype == object and given.size and hasattr(given.flat[0], "timestamp"):
        given = given.astype("datetime64[ns]")
    if given.ndim == 0 or given.shape[-1] == 0 or given.dtype.kind not in "iufmM":
        raise ValueError(
            f"{name} must be a list of at least one real number or datetime64, not {given.dtype} "
            f"{list(given.shape)}"
        )
    if not np.isfinite(given).all():
        raise ValueError(f"{name} holds NaN or infinity; remove those times")
    return given


def _since(values: NDArray[Any], origin: NDArray[Any]) -> Times:
    """`values - origin`, which loses no digit of a large whole number. Dates give seconds."""
    kinds = {values.dtype.kind, origin.dtype.kind}
    if kinds <= set("iu"):
        return (values.astype(np.int64) - origin.astype(np.int64)).astype(float)
    if kinds <= set("iuf"):
        return values.astype(float) - origin.astype(float)
    if len(kinds) > 1:
        raise ValueError(f"times is {origin.dtype} but at is {values.dtype}; give both alike")
    return (values - origin) / np.timedelta64(1, "s")


def _advice(times: NDArray[Any], steps: Times) -> str:
    """How to make the `times[T]` of one sample rise, given their `steps[T - 1]`."""
    if (steps >= 0).all():
        if times.dtype.kind == "f" and times.dtype.itemsize < 8:
            return f"{times.dtype} may have rounded them, so keep them in float64 from the start"
        return (
            "keep one snapshot for each time: times, kept = np.unique(times, return_index=True); "
            "y = y[..., kept, :, :, :]"
        )
    if times.dtype.kind in "iuf" and times.min() >= 0:
        # A counter falls by nearly its whole range, which is a power of two.
        period = 2 ** int(times.max()).bit_length()
        if period >= 256 and (steps[steps < 0] < -0.75 * period).all():
            return f"if the clock wraps, give np.unwrap(np.array(times, float), period={period})"
    return "sort the snapshots: order = np.argsort(times); times[order] and y[..., order, :, :, :]"


def _per_sample(values: NDArray[Any], batch: tuple[int, ...], name: str) -> None:
    sizes = zip(values.shape[-2::-1], batch[::-1], strict=False)
    if values.ndim > len(batch) + 1 or any(size not in (1, whole) for size, whole in sizes):
        raise ValueError(
            f"{name} has shape {list(values.shape)}; give a list for all samples, or one per "
            f"sample: {[*batch, values.shape[-1]]}"
        )


def clocks(times: Any, at: Any, shape: tuple[int, ...]) -> Sequence[Clock]:
    """The checked times and wanted times for a `y` of `shape`, counted from each first snapshot.

    There is one pair if the samples share them, and otherwise one per sample.
    """
    given = _array(times, "times")
    count, batch = given.shape[-1], tuple(shape[:-4])
    if len(shape) < 4 or shape[-4] != count:
        raise ValueError(
            f"with {count} times, y must have shape [..., {count}, M, N, K], not {list(shape)}"
        )
    _per_sample(given, batch, "times")
    parts = [_since(given, given[..., :1])]
    steps = np.diff(parts[0])
    if (steps <= 0).any():
        *sample, place = np.argwhere(steps <= 0)[0].tolist()
        later, earlier = (", ".join(map(str, [*sample, place + n])) for n in (1, 0))
        raise ValueError(
            f"times must rise, but times[{later}] is not after times[{earlier}]; "
            f"{_advice(given[tuple(sample)], steps[tuple(sample)])}"
        )
    if at is not None:
        wanted = _array(at, "at")
        check_limit("wanted times", wanted.shape[-1], "at", "ask for them in several calls")
        _per_sample(wanted, batch, "at")
        parts.append(_since(wanted, given[..., :1]))
    if any(part.ndim > 1 for part in parts) and 0 not in batch:
        parts = [np.broadcast_to(part, (*batch, part.shape[-1])) for part in parts]
    elif 0 in batch:
        parts = [np.arange(part.shape[-1], dtype=float) for part in parts]
    rows = [list(map(tuple, part.reshape(-1, part.shape[-1]).tolist())) for part in parts]
    return [(own, None) for own in rows[0]] if at is None else list(zip(*rows, strict=True))
