"""Lower overhead for the bookkeeping on a few numbers per sample, which bounds a call's latency."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import lru_cache, wraps
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")

Numbers = Any
"""A tensor or a NumPy array, inside a `bookkeeping` function."""


class _OnHost:
    """A named tuple whose tensors are read as arrays."""

    def __init__(self, fields: Any) -> None:
        self._fields = fields

    def __getattr__(self, name: str) -> Any:
        return _on_host(getattr(self._fields, name))

    def __iter__(self) -> Iterator[Any]:
        return map(_on_host, self._fields)


def _on_host(x: Any) -> Any:
    return x.numpy() if isinstance(x, Tensor) else _OnHost(x) if isinstance(x, tuple) else x


def bookkeeping(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run `function(xp, first, ...)` on tensors without gradients, with NumPy as `xp` on a CPU.

    A call of NumPy costs a third of one of PyTorch. The function may use only what both spell
    alike. It is called without `xp`, and returns a tuple of tensors, the real ones like `first`.
    The other arguments may be tuples of tensors.
    """

    on_host = np.errstate(all="ignore")(function)

    @wraps(function)
    def run(first: Tensor, *others: Any) -> tuple[Tensor, ...]:
        if not first.is_cpu:
            results = function(torch, first, *others)
            return tuple(
                x.to(first.dtype.to_real()) if x.is_floating_point() else x for x in results
            )
        arrays = list(map(_on_host, (first, *others)))
        results, real = on_host(np, *arrays), arrays[0].real.dtype
        results = [
            x.astype(real) if x.dtype.kind == "f" and x.dtype != real else x for x in results
        ]
        return tuple(map(torch.from_numpy, results))

    return run


def host_matmul(a: Numbers, b: Numbers) -> Numbers:
    """`a @ b` of NumPy arrays. NumPy's own would wake threads that then compete with PyTorch's."""
    dtype = np.promote_types(a.dtype, b.dtype)
    return torch.matmul(*(torch.from_numpy(x.astype(dtype, copy=False)) for x in (a, b))).numpy()


def ordered(x: Numbers, axis: int = -1) -> Numbers:
    """`x` sorted along `axis`. On a CPU, NumPy does that ten times as fast."""
    if not isinstance(x, Tensor):
        return np.sort(x, axis)
    return torch.from_numpy(np.sort(x.numpy(), axis)) if x.is_cpu else x.sort(axis).values


def remembered(size: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`lru_cache`, but not across inference mode, whose tensors serve no gradient."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        recent = lru_cache(size)(lambda _, *arguments: function(*arguments))
        return lambda *arguments: recent(torch.is_inference_mode_enabled(), *arguments)

    return decorate


class cached(Generic[T]):
    """`functools.cached_property` without Python 3.11's lock, which all instances share."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, _: Any = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._compute.__name__] = self._compute(instance)
        return value
